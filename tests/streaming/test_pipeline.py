"""The streaming pipeline, on Beam's BundleBasedDirectRunner, with a scripted watermark."""

from dataclasses import replace

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream

from peelcount.keys.hashing import HashedKeys
from peelcount.keys.routing import Routing
from peelcount.results.partitioning import PartitionInfo
from peelcount.results.result import open_result
from peelcount.results.writing import write_shard
from peelcount.store.output import Output
from peelcount_pipelines.inputs.chunks import Chunk, InputTally
from peelcount_pipelines.runtime.strategy import Strategy
from peelcount_pipelines.streaming import intake
from peelcount_pipelines.streaming.cluster import count_and_publish, for_streaming
from peelcount_pipelines.streaming.counting import BY_SHARD, ShardVersion
from peelcount_pipelines.streaming.ledger import Ledger
from peelcount_pipelines.streaming.open_window import OpenWindow
from peelcount_pipelines.streaming.options import Follow
from peelcount_pipelines.streaming.publishing import PublishStream
from peelcount_pipelines.streaming.source import WatchFiles
from streaming.folders import START, drop, flow_job, log, report, totals


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Runs a script of watermarks and lists of flows. Returns the totals at each commit."""
    commits, commit = [], Ledger.commit

    def watched(*arguments):
        commit(*arguments)
        commits.append(totals(tmp_path / "out"))

    monkeypatch.setattr(Ledger, "commit", watched)

    def run(script, lateness=0, partitions=1, **windows):
        job = replace(flow_job(tmp_path, **windows), strategy=Strategy(partitions=partitions))
        job, stream = for_streaming(job), Stream().advance_watermark_to(START)
        for event in script:
            if isinstance(event, int):
                stream.advance_watermark_to(START + event)
                continue
            times, sizes, hosts = np.array(event).T.copy()
            keys = job.reader.codec.encode([f"10.0.0.{host}" for host in hosts])
            stream.add_elements([Chunk(keys, InputTally(), sizes, (START + times) * 10**6)])
        options = PipelineOptions(["--streaming"])
        with beam.Pipeline("BundleBasedDirectRunner", options) as pipeline:
            chunks = pipeline | stream.advance_watermark_to_infinity()
            count_and_publish(chunks, job, Follow(lateness), Output(job.folder))
        return commits

    return run


@pytest.mark.parametrize("partitions", [1, 3])
def test_out_of_order_late_and_too_late_flows(play, tmp_path, partitions):
    script = [
        [(70, 1, 1), (50, 2, 1), (10, 4, 2)],
        30,
        [(5, 8, 3)],
        70,
        [(20, 16, 1)],  # Late.
        80,
        180,
        [(59, 32, 1), (0, 64, 1), (60, 128, 4)],  # Two are too late, and the third is late.
        190,
    ]
    commits = play(script, lateness=120, partitions=partitions)
    assert commits[:3] == [{0: 14}, {0: 30}, {0: 30, 60: 1}]
    assert commits[-1] == {0: 30, 60: 129}
    final = report(tmp_path / "out")
    assert final["input"]["late"] == 2
    assert "too late" in final["warnings"][0]
    assert {(w["partials"], w["partitions"]) for w in final["windows"]} == {(1, partitions)}
    keys = [f"10.0.0.{host}" for host in (1, 2, 3)]
    assert open_result(tmp_path / "out").query(keys, 0).tolist() == [18, 4, 8]


def test_sliding_windows(play, tmp_path):
    commits = play([[(40, 1, 1), (65, 2, 1)], 65, [(45, 4, 1)]], partitions=2, slide=30)
    assert (commits[0], commits[-1]) == ({0: 1}, {0: 1, 30: 7, 60: 2})
    assert report(tmp_path / "out")["input"]["late"] == 1


def test_one_window_of_all_input(play):
    assert play([[(0, 1, 1)], 1, [(0, 2, 2)], 2], window=None) == [{None: 1}, {None: 3}]


def test_only_whole_and_newer_versions_of_a_window_are_published(tmp_path):
    job = for_streaming(replace(flow_job(tmp_path), strategy=Strategy(partitions=2)))
    output, span = Output(job.folder), (START * 10**6, (START + 60) * 10**6)

    def version(rows, index):
        window = OpenWindow(PartitionInfo(job.settings, span, Routing.by_hash(2), index))
        window.add(HashedKeys.of(job.reader.codec.encode([f"10.0.0.{index}"] * rows)))
        return 0, ShardVersion(span, rows, write_shard(output, window.finish()))

    stream = Stream()
    # Version 5 comes in two steps, 2 again as after a restore, and 9 never becomes whole.
    for step, shards in enumerate([[(2, 0), (2, 1), (5, 1)], [(5, 0), (9, 0)], [(2, 0), (2, 1)]]):
        stream.advance_watermark_to(step).add_elements([version(*shard) for shard in shards])
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        news = pipeline | stream.advance_watermark_to_infinity()
        news | beam.Map(tuple).with_output_types(BY_SHARD) | PublishStream(job, Follow(), output)
    assert totals(tmp_path / "out") == {0: 10}
    open_result(tmp_path / "out").check_files(contents=True)


def test_the_source_carries_its_position_from_batch_to_batch(tmp_path, monkeypatch):
    """FnApiRunner runs the source, but fires timers without regard to its watermark."""
    monkeypatch.setattr(intake, "BATCH_FILES", 1)
    job = replace(flow_job(tmp_path, window=None), strategy=Strategy(partitions=2))
    job, follow = for_streaming(job), Follow(0, 0.01, 0, idle_timeout=0)
    for name, at in enumerate((130, 10, 70)):
        drop(tmp_path / "in", f"{name}", log((at, at), (0, 1)))
    output = Output(job.folder)
    with beam.Pipeline("FnApiRunner") as pipeline:
        count_and_publish(pipeline | WatchFiles(job, follow, output), job, follow, output)
    assert totals(tmp_path / "out") == {None: 213}
    assert [report(tmp_path / "out")["input"][name] for name in ("files", "records")] == [3, 6]
