import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peelcount.builder import SketchBuilder

from peelcount import Settings, Sketch, UsageError, builder
from peelcount.core.layout import Layout
from peelcount.keys.hashing import HashedKeys
from peelcount.sizing.fitting import Totals
from reference import totals, weighted_error

SIZINGS = [
    {},
    {"target_error": 0.2, "update": "regular"},
    {"memory": 64},
    {"memory": 5000},
    {"counters": 40},
    {"counters": 5000},
    {"load": 0.7},
    {"like": Layout((10, 12), 2)},
]
streams = st.lists(st.tuples(st.integers(0, 60), st.sampled_from([0, 1, 300, 2**33])), max_size=60)


def feed(accumulator, keys, weights=None, batch=50_000):
    hashed = HashedKeys.of(keys, weights)
    for start in range(0, len(hashed), batch):
        piece = hashed.slice(start, start + batch)
        accumulator.add(piece.fingerprints, piece.weights)
    return accumulator


def error_of(sketch, keys):
    distinct, true = np.unique(keys, return_counts=True)
    return weighted_error(sketch.query_many(distinct), true.tolist())


@pytest.fixture(scope="module")
def skewed():
    return np.random.default_rng(3).zipf(1.12, 700_000)


@pytest.fixture
def small_builds(monkeypatch):
    monkeypatch.setattr(builder, "BUILD_COUNTERS", 1 << 18)
    monkeypatch.setattr(builder, "SPARSE_KEYS", 10_000)


@given(st.lists(streams, min_size=1, max_size=4), st.sampled_from(SIZINGS), st.data())
def test_no_undercount_however_accumulators_are_merged(parts, sizing, data):
    settings, accumulators = Settings(**sizing), []
    for part in parts:
        build = data.draw(st.sampled_from([None, 2000]))
        accumulator = SketchBuilder(settings, build=build)
        feed(accumulator, [k for k, _ in part], [w for _, w in part], batch=7)
        accumulators.append(pickle.loads(pickle.dumps(accumulator)))
    for other in accumulators[1:]:
        accumulators[0].absorb(other)
    built, true = accumulators[0].finish(), totals(pair for part in parts for pair in part)
    estimates = built.sketch.query_many(list(true))
    assert (estimates >= list(true.values())).all()
    assert built.sketch.total == sum(true.values())
    assert (built.distinct, built.excess) == (len(true), sum(estimates) - built.sketch.total)
    assert built.sketch.nbytes <= sizing.get("memory", 1e9)


@pytest.mark.parametrize("build", [None, 1 << 24])
@pytest.mark.parametrize("update", ["conservative", "regular"])
@pytest.mark.parametrize("target", [0.05, 0.01, 0.001])
def test_the_target_is_met_without_much_to_spare(skewed, build, update, target):
    settings = Settings(target_error=target, update=update)
    built = feed(SketchBuilder(settings, 2, build), skewed).finish()
    sketch = built.sketch
    false_positives = np.mean(sketch.query_many(-np.arange(1, 50_000)) > 0)
    shares = error_of(sketch, skewed) / target, false_positives / min(25 * target, 0.5)
    assert 0.4 < max(shares) <= 1


@pytest.mark.parametrize("tail", [1.1, 1.5, 3])
def test_the_first_size_tried_for_flows_meets_the_target_closely(tail, monkeypatch):
    tried, fill = [], Totals.fill
    monkeypatch.setattr(
        Totals, "fill", lambda self, sizes: tried.append(sizes) or fill(self, sizes)
    )
    weights = (500 * np.random.default_rng(0).pareto(tail, 50_000)).astype(int) + 40
    built = feed(SketchBuilder(Settings()), np.arange(50_000), weights).finish()
    assert len(tried) == 1 and 0.007 < built.excess / built.sketch.total < 0.01


def test_keys_that_all_count_once_are_still_told_from_unseen_keys():
    sketch = feed(SketchBuilder(Settings()), np.arange(50_000)).finish().sketch
    assert np.mean(sketch.query_many(np.arange(50_000, 99_000)) > 0) <= 0.25


@pytest.mark.parametrize("batch", [100, 50_000])
def test_a_set_size_gives_the_plain_sketch_in_input_order(skewed, batch):
    keys, plain = skewed[:60_000], Sketch(30_000)
    plain.add_many(keys)
    built = feed(SketchBuilder(Settings(counters=30_000)), keys, batch=batch).finish()
    assert np.array_equal(built.sketch.to_numpy(), plain.to_numpy())


def test_filling_from_totals_is_never_looser_than_cu(skewed):
    filled = feed(SketchBuilder(Settings(load=0.7)), skewed).finish().sketch
    plain = Sketch(filled.counters)
    plain.add_many(skewed)
    assert (filled.to_numpy() <= plain.to_numpy()).all()


def test_summed_partials_are_counted_and_cost_accuracy(skewed):
    settings = Settings(counters=100_000)
    whole = feed(SketchBuilder(settings), skewed).finish().sketch
    merged, *others = (feed(SketchBuilder(settings), part) for part in np.split(skewed, 8))
    for other in others:
        merged.absorb(other)
    summed = merged.finish().sketch
    assert (whole.partials, summed.partials) == (1, 8)
    assert error_of(summed, skewed) > 1.2 * error_of(whole, skewed)


def test_the_memory_cap_holds_while_counters_widen(skewed):
    accumulator = feed(SketchBuilder(Settings(memory=100_000)), skewed)
    feed(accumulator, skewed, np.full(len(skewed), 2**33))
    sketch = accumulator.finish().sketch
    assert 50_000 < sketch.nbytes <= 100_000
    distinct, true = np.unique(skewed, return_counts=True)
    assert (sketch.query_many(distinct) >= true * (2**33 + 1)).all()


def test_a_generous_cap_is_used_only_until_counts_are_exact(skewed):
    sketch = feed(SketchBuilder(Settings(memory=10**12)), skewed[:5000]).finish().sketch
    assert error_of(sketch, skewed[:5000]) == 0
    assert sketch.nbytes < 10**6


def test_a_stream_of_unknown_length_outgrows_its_first_build(skewed, small_builds):
    grown = feed(SketchBuilder(Settings()), skewed, batch=15_000).finish().sketch
    fixed = feed(SketchBuilder(Settings(), build=1 << 18), skewed).finish().sketch
    assert error_of(grown, skewed) < error_of(fixed, skewed) / 3


@pytest.mark.parametrize("sizing", [{"load": 0.5}, {"like": Layout((50_000, 40_000))}])
def test_a_dense_build_ends_at_the_size_asked_for(skewed, small_builds, sizing):
    built = feed(SketchBuilder(Settings(**sizing)), skewed).finish()
    wanted = 90_000 if "like" in sizing else len(np.unique(skewed)) / 0.5
    assert built.sketch.counters == pytest.approx(wanted, rel=0.02)
    assert built.error_bound == pytest.approx(error_of(built.sketch, skewed), rel=0.25)


@pytest.mark.parametrize(
    "bad",
    [
        {"memory": 1000, "load": 1},
        {"target_error": 0},
        {"target_error": float("nan")},
        {"memory": 3},
        {"hashes": 0},
        {"update": "max"},
        {"audit": "some"},
    ],
)
def test_impossible_settings_are_refused(bad):
    with pytest.raises(UsageError):
        Settings(**bad)
