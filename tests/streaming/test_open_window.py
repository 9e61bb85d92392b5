import numpy as np
import pytest

from peelcount import builder
from peelcount.core.layout import Layout
from peelcount.core.settings import Settings
from peelcount.keys.hashing import HashedKeys
from peelcount_pipelines.streaming.open_window import OpenWindow

SIZINGS = [
    {},
    {"counters": 5000},
    {"counters": 10**6},
    {"memory": 20_000},
    {"load": 0.5},
    {"like": Layout((4800, 4800))},
    {"update": "regular", "counters": 5000},
    {"audit": "none", "top": 0},
    {"audit": "all"},
]


@pytest.mark.parametrize("sizing", SIZINGS, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_saving_between_batches_changes_no_counter(sizing, weighted, monkeypatch):
    monkeypatch.setattr(builder, "SPARSE_KEYS", 5000)
    monkeypatch.setattr(builder, "BUILD_COUNTERS", 1 << 18)
    random, settings = np.random.default_rng(1), Settings(**{"top": 5} | sizing)
    steady, stopped = OpenWindow(settings), OpenWindow(settings)
    for _ in range(5):
        weights = random.integers(1, 5000, 6000) if weighted else None
        batch = HashedKeys.of(random.zipf(1.1, 6000), weights)
        steady.add(batch)
        stopped.add(batch)
        stopped = OpenWindow(settings, stopped.save())
    expected, found = steady.finish(), stopped.finish()
    assert [part.data for part in found.parts] == [part.data for part in expected.parts]
    assert {part.partials for part in found.parts} == {1}
    assert (found.totalled, found.top) == (expected.totalled, expected.top)
    assert sorted(found.exact.sample.rows.counts) == sorted(expected.exact.sample.rows.counts)
    assert (found.estimates >= found.exact.sample.rows.counts).all()


def test_saved_totals_without_weights_each_count_once(monkeypatch):
    window, cells = OpenWindow(Settings()), OpenWindow._cells
    window.add(HashedKeys.of(np.arange(500)))
    expected = OpenWindow(Settings(), window.save()).finish()
    monkeypatch.setattr(
        OpenWindow, "_cells", lambda self: (dict(cells(self)) | {"totals_weights": b""}).items()
    )
    found = OpenWindow(Settings(), window.save()).finish()
    assert [part.data for part in found.parts] == [part.data for part in expected.parts]
