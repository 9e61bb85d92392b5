"""When windows close, and what is late."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peelcount.keys.kmers import KmerCodec
from peelcount.results.result import open_result
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.outputs.folders import folder_at
from peelcount_pipelines.reads.reader import KmerReader
from peelcount_pipelines.streaming import intake
from peelcount_pipelines.streaming.event_time import Windowing
from streaming.folders import NOW, START, Driven, drop, log, true_totals

DAY = 86400


def test_a_window_closes_takes_late_flows_and_then_counts_the_rest(following):
    job = following(lateness=120)
    job.take("a", (50, 1), (10, 2))
    assert job.totals == {}
    job.take("b", (70, 4), (59, 8))
    assert job.totals == {0: 11}
    job.take("c", (5, 16, 2), (179, 32), (179, 0))
    assert job.totals == {0: 27, 60: 4}
    assert open_result(job.out).query(["10.0.0.1", "10.0.0.2"], 0).tolist() == [11, 16]
    job.take("d", (180, 64))
    job.take("e", (59, 128), (0, 256), (60, 512))
    assert job.end() == {0: 27, 60: 516, 120: 32, 180: 64}
    assert job.report["input"]["late"] == 2
    assert job.report["input"]["records"] == 11
    assert any("too late" in line and "(2)" in line for line in job.said)
    assert {window["partials"] for window in job.report["windows"]} == {1}


def test_a_flow_too_late_for_one_sliding_window_still_counts_in_the_others(following):
    job = following(window=60, slide=30)
    job.take("a", (40, 1), (65, 2))
    job.take("b", (45, 4))
    assert job.end() == {0: 1, 30: 7, 60: 2}
    assert job.report["input"]["late"] == 1


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 9), st.integers(-50, 50))
def test_late_means_in_an_expired_window(size, slide, lateness, watermark):
    windowing = Windowing(max(size, slide), min(size, slide), lateness)
    for time in range(-60, 60):
        spans = windowing.spans_at(time)
        starts = [s for s in range(-100, 100) if s % windowing.slide == 0]
        assert sorted(s for s, _ in spans) == [s for s in starts if s <= time < s + windowing.size]
        late = any(end + lateness <= watermark for _, end in spans)
        assert windowing.count_late(np.array([time]), watermark) == late


@pytest.mark.parametrize("slide", [60, 25])
def test_nothing_in_a_backlog_is_late_over_batches_and_restarts(following, monkeypatch, slide):
    monkeypatch.setattr(intake, "BATCH_FILES", 2)
    job = following(slide=slide)
    files = [[(at + 70, at + 1), (at, 7)] for at in (500, 400, 0, 300, 100)]
    for number, flows in enumerate(files):
        drop(job.inbox, f"{number}", log(*flows))
    job.settle()
    job.restart()
    job.settle()
    job.wait(0)
    assert job.report["input"]["late"] == 0
    assert job.totals, "the watermark moves once the backlog is read"
    assert job.end() == true_totals([flow for flows in files for flow in flows], 60, slide)


def test_a_quiet_folder_publishes_its_windows_and_makes_nothing_late(following):
    job = following()
    job.take("a", (10, 1))
    job.wait(59)
    assert job.totals == {}
    job.wait(1)
    assert job.totals == {0: 1}
    job.wait(DAY)
    job.take("b", (20, 2), (61, 4))
    assert job.totals == {0: 3}


@pytest.mark.parametrize("wild", [7200, 300 * DAY, 500 * DAY])
def test_a_wild_row_is_counted_and_makes_nothing_late(following, wild):
    job = following()
    job.take("a", (10, 1), (wild, 2), (20, 4))
    job.take("b", (30, 8))
    assert job.end() == {0: 13, wild: 2}


def test_a_leap_is_believed_only_when_the_next_file_bears_it_out(following):
    job = following()
    for name, at in enumerate([10, 300 * DAY, 20, 500 * DAY, 30, 5 * DAY]):
        job.take(f"{name}", (at, 1))
    assert job.totals == {}
    job.take("last", (5 * DAY + 60, 1))
    assert job.totals == {0: 3, 5 * DAY: 1}


def test_the_watermark_is_never_ahead_of_the_clock(following):
    job, now = following(), NOW - START
    job.take("ahead", (now + 7200, 1))
    job.take("right", (now + 1, 2))
    assert job.end() == {now: 2, now + 7200: 1}


def test_without_windows_every_round_updates_the_one_result(following):
    job = following(window=None)
    job.take("a", (10, 1))
    assert job.totals == {None: 1}
    job.take("b", (0, 2))
    assert job.totals == {None: 3}


def test_reads_fall_into_the_window_of_their_arrival(tmp_path):
    (tmp_path / "in").mkdir()
    reader, now = KmerReader(KmerCodec(3, False)), NOW - START
    counting = CountJob((str(tmp_path / "in"),), folder_at(tmp_path / "out"), reader, window=60)
    job = Driven(counting, tmp_path)
    for name, read in (("a", "AAAAC"), ("b", "AAAT")):
        drop(job.inbox, name, f">r\n{read}\n")
        job.settle()
    assert job.totals == {}
    job.wait(58)
    assert job.totals == {now: 5}
    drop(job.inbox, "c", ">r\nAAA\n")
    job.settle()
    assert job.end() == {now: 5, now + 60: 1}
    assert open_result(job.out).query(["AAA", "AAC"], 0).tolist() == [3, 1]
