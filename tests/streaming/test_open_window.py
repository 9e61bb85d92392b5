import numpy as np
import pytest

from peelcount.build.accumulator import routing_for
from peelcount.core.layout import Layout
from peelcount.core.settings import Settings
from peelcount.keys.hashing import HashedKeys
from peelcount.results.partitioning import PartitionInfo
from peelcount.shuffle import overflow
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


def window_for(settings, saved=None):
    return OpenWindow(PartitionInfo(settings, routing=routing_for(settings)), saved)


@pytest.mark.parametrize("sizing", SIZINGS, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_saving_between_batches_changes_no_counter(sizing, weighted, monkeypatch):
    monkeypatch.setattr(overflow, "MOST_KEYS", 5000)
    random, settings = np.random.default_rng(1), Settings(**{"top": 5} | sizing)
    steady, stopped = window_for(settings), window_for(settings)
    for _ in range(5):
        weights = random.integers(1, 5000, 6000) if weighted else None
        batch = HashedKeys.of(random.zipf(1.1, 6000), weights)
        steady.add(batch)
        stopped.add(batch)
        stopped = window_for(settings, stopped.save())
    shards = steady.finish(), stopped.finish()
    expected, found = ([it.packed().encode() for it in s.sketch.partitions] for s in shards)
    assert found == expected and {part.partials for part in shards[1].sketch.partitions} == {1}
    expected, found = (shard.comparison.get() for shard in shards)
    assert found.top(5)[0] == expected.top(5)[0]
    assert sorted(found.exact.sample.rows.counts) == sorted(expected.exact.sample.rows.counts)
    assert (found.estimates >= found.exact.sample.rows.counts).all()
