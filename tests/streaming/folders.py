"""Small flow logs with known contents, and a follower that is driven step by step."""

import json
from collections import Counter

import numpy as np

from peelcount.core.settings import Settings
from peelcount.keys.hashing import HashedKeys
from peelcount.results.result import open_result
from peelcount.store.output import Output
from peelcount.times import parse_time
from peelcount_pipelines.flows.reader import FlowReader
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.outputs.folders import folder_at
from peelcount_pipelines.streaming.ledger import stored_state
from peelcount_pipelines.streaming.local import Follower
from peelcount_pipelines.streaming.options import Follow

START = 1_709_251_200
NOW = START + 400 * 86400
HEADER = "srcaddr start bytes\n"
QUICKLY = ("--follow", "--poll", "20ms", "--settle", "0")


def lines(*flows):
    """A flow is (seconds after START, bytes), or has its source's last number as well."""
    return "".join(f"10.0.0.{(*host, 1)[0]} {START + at} {size}\n" for at, size, *host in flows)


def log(*flows):
    return HEADER + lines(*flows)


def drop(folder, name, text):
    (folder / f".{name}").write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / f".{name}").rename(folder / name)


def report(out):
    return json.loads(open_result(out).report_text)


def totals(out):
    """By each window's start, in seconds after START."""
    if not (out / "manifest.json").exists():
        return {}
    return {
        window["start"] and parse_time(window["start"]) // 10**6 - START: window["total"]
        for window in report(out)["windows"]
    }


def true_totals(flows, window, slide):
    expected = Counter()
    for at, size, *_ in flows:
        for start in range(at - at % slide, at - window, -slide):
            expected[start] += size
    return dict(expected)


def figures(out):
    names = ("start", "end", "total", "distinct", "partials")
    return [[window[name] for name in names] for window in report(out)["windows"]]


def flow_job(folder, window=60, slide=None, settings=None, **reading):
    (folder / "in").mkdir(exist_ok=True)
    reader = FlowReader(needs_time=window is not None, **reading)
    inputs, out = (str(folder / "in"),), folder_at(folder / "out")
    return CountJob(inputs, out, reader, settings or Settings(top=3), window=window, slide=slide)


def count_without_beam(follower, files, stopping):
    """Stands in for the pipeline of a batch, which takes Beam longer to build than to run."""
    windowing = follower.intake.windowing
    for chunk in follower._chunks(files, stopping):
        times = np.zeros(len(chunk.keys), int) if chunk.times is None else chunk.times
        batch = HashedKeys.of(chunk.keys, chunk.weights)
        for time in np.unique(times).tolist():
            for span in windowing.spans_at(time):
                follower._add(span, batch.take(np.flatnonzero(times == time)))


class Driven:
    """A follower whose clock moves only when the test says so."""

    def __init__(self, job, folder, **follow):
        self.job, self.follow = job, Follow(**{"settle": 1} | follow)
        self.inbox, self.out, self.now, self.said = folder / "in", folder / "out", NOW, []
        self.restart()

    def restart(self):
        state, output = stored_state(self.job.folder), Output(self.job.folder)
        self.follower = Follower(
            self.job, self.follow, output, state, self.said.append, lambda: self.now
        )

    def wait(self, seconds):
        self.now += seconds
        self.follower.step()

    def settle(self):
        self.wait(0)
        self.wait(self.follow.settle)

    def take(self, name, *flows):
        drop(self.inbox, name, log(*flows))
        self.settle()

    def end(self):
        self.follower.end()
        return self.totals

    @property
    def totals(self):
        return totals(self.out)

    @property
    def report(self):
        return report(self.out)
