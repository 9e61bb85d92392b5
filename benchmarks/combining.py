"""What each way of combining costs in error, shuffle and CPU. docs/scale.md has the figures.

The job's own transforms run on Beam's embedded engine, with the input cut into so many bundles.
The shuffle is the encoded bytes that the engine receives for grouping, in all steps together.
Errors are over all keys, against exact counts made apart from the job.

    python benchmarks/combining.py [bundles] [scale]
"""

import logging
import sys
import tempfile
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from peelcount.routing import parcels

from inputs import WORK, ecoli, flow_log
from measure import judge
from peelcount import Settings, open_result
from peelcount.keys.hashing import HashedKeys
from peelcount.keys.kmers import KmerCodec
from peelcount.keys.weights import UNIT_WEIGHTS
from peelcount_pipelines.flows.example import write_example_flows
from peelcount_pipelines.flows.reader import FlowReader
from peelcount_pipelines.inputs.chunks import Reader, Split
from peelcount_pipelines.inputs.files import list_inputs
from peelcount_pipelines.reads.example import write_example_reads
from peelcount_pipelines.reads.reader import KmerReader

BUNDLES = (1, 4, 16, 64)
KMERS = KmerReader(KmerCodec(21, True))
FLOWS = 10_000_000


@dataclass(frozen=True)
class Cost:
    shuffled: int
    cpu_seconds: float


def count(
    path: Path,
    out: Path,
    reader: Reader,
    settings: Settings,
    bundles: int,
    window: int | None = None,
    **strategy: object,
) -> Cost:
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner.execution import GroupingBuffer

    from peelcount_pipelines.transforms import CountKeys, WindowByTime, WriteResult

    (file,) = list_inputs([str(path)])
    splits = reader.split(file, -(-file.size // bundles))
    assert len(splits) == bundles
    sizes, append = [], GroupingBuffer.append

    def weigh(buffer: GroupingBuffer, encoded: bytes) -> None:
        sizes.append(len(encoded))
        append(buffer, encoded)

    began = time.process_time()
    options = PipelineOptions([f"--direct_num_workers={bundles}"])
    with (
        mock.patch.object(GroupingBuffer, "append", weigh),
        beam.Pipeline("FnApiRunner", options) as pipeline,
    ):
        keys = (
            pipeline
            | beam.Create(list(enumerate(splits)), reshuffle=False)
            | beam.GroupByKey()  # This engine deals groups to its workers in turn: one each.
            | beam.FlatMapTuple(lambda _, group: reader.read(group))
        )
        shards = (keys | WindowByTime(window) if window else keys) | CountKeys(settings, **strategy)
        shards | WriteResult(out, settings, keys=reader.codec, overwrite=True)
    return Cost(sum(sizes), time.process_time() - began)


def exact_counts(path: Path) -> HashedKeys:
    chunks = KMERS.read([Split(file) for file in list_inputs([str(path)])])
    batches = [HashedKeys.of(chunk.keys, None, 0).summed() for chunk in chunks]
    return HashedKeys.concat(batches).summed()


def error_against_bundles(out: Path) -> None:
    reads = ecoli(30)
    true = exact_counts(reads)
    total = int(true.counts.sum())
    print(f"\n{reads.name}: {total:,} 21-mers, {len(true):,} distinct")
    print("  way               bundles    counters  partials   error  bytes a k-mer  CPU ns")

    def row(name: str, settings: Settings, bundles: int, combine: str) -> float:
        cost = count(reads, out, KMERS, settings, bundles, combine=combine)
        sketch = open_result(out).sketch()
        excess = sketch.query_many(true.keys) - true.counts
        assert sketch.total == total and excess.min() >= 0
        print(
            f"  {name:<18}{bundles:>7}{sketch.counters:>12,}{sketch.partials:>10}"
            f"{excess.sum() / total:>8.2%}{cost.shuffled / total:>15.2f}"
            f"{cost.cpu_seconds / total * 1e9:>8.0f}",
            flush=True,
        )
        return cost.shuffled / total

    routed = [row("routed, default", Settings(), bundles, "routed") for bundles in BUNDLES]
    counters = open_result(out).layout().counters
    for name, update, combine in (
        ("routed", "conservative", "routed"),
        ("local", "conservative", "local"),
        ("regular, local", "regular", "local"),
    ):
        settings = Settings(counters=counters, update=update)
        costs = [row(name, settings, bundles, combine) for bundles in BUNDLES]
        routed += costs if combine == "routed" else []
    judge("most shuffled bytes a k-mer when routed", max(routed), 6)


def costs_at_scale(out: Path) -> None:
    print("\nBundles as in a large job, routed, at the default target")

    def row(name: str, cost: Cost, unit: str) -> None:
        windows = open_result(out).report["windows"]
        keys = FLOWS if unit == "flow" else windows[0]["total"]
        distinct = sum(window["distinct"] for window in windows)
        print(
            f"  {name:<44} a {unit}: {cost.shuffled / keys:5.2f} bytes,"
            f" {cost.cpu_seconds / keys * 1e9:4.0f} CPU ns; {distinct / keys:.0%} distinct,"
            f" {sum(window['bytes'] for window in windows) / distinct:.1f} sketch bytes each",
            flush=True,
        )

    # One split of a human genome's reads covers so little of it that hardly a k-mer repeats.
    thin = WORK / "thin.fq"
    if not thin.exists():
        write_example_reads(thin, genome_bases=300_000_000, coverage=0.1)
    for partitions in (16, 3000):
        cost = count(thin, out, KMERS, Settings(), 1, combine="routed", partitions=partitions)
        row(f"reads that hardly repeat, {partitions:,} partitions", cost, "k-mer")

    log = flow_log(FLOWS, 900)  # The rate of a billion flows a day.
    for key in ("src", "5tuple"):
        reader = FlowReader(key=key, needs_time=True)
        cost = count(log, out, reader, Settings(top=20), 16, 300, combine="routed", partitions=7)
        row(f"flows by {key}, 5m windows, 7 partitions", cost, "flow")
    print(f"  the log has {log.stat().st_size / FLOWS:.0f} bytes a flow")
    print(f"  building a partition peaks at {peak_of_building():.0f} bytes a distinct key")


def peak_of_building(keys: int = 1 << 23) -> float:
    from peelcount_pipelines.transforms.sketch import build_partition

    batches = np.split(np.random.default_rng(0).integers(0, 2**64, keys, np.uint64), 64)
    grouped = [parcels([(batch, UNIT_WEIGHTS)], 1)[0] for batch in batches]
    tracemalloc.start()
    build_partition(0, grouped, Settings(), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / keys


def main() -> None:
    logging.getLogger().addHandler(logging.NullHandler())
    parts = {"bundles": error_against_bundles, "scale": costs_at_scale}
    with tempfile.TemporaryDirectory() as scratch:
        reads, out = Path(scratch) / "warm.fq", Path(scratch) / "out"
        write_example_reads(reads)
        count(reads, out, KMERS, Settings(), 2, combine="routed")  # Compiles and loads the kernels.
        log = reads.with_name("warm.log")
        write_example_flows(log, 100_000, 900)
        count(log, out, FlowReader(needs_time=True), Settings(top=20), 1, 300, combine="routed")
        for name in sys.argv[1:] or parts:
            parts[name](out)


if __name__ == "__main__":
    main()
