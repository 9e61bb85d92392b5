"""The batch job's transforms, ending in windows that outlive the pipeline."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import apache_beam as beam

from peelcount.keys.hashing import HashedKeys
from peelcount.store.stored import Span
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.transforms import HashKeys, WindowByTime
from peelcount_pipelines.transforms.route import span_of

Receiver = Callable[[Span, HashedKeys], None]

# Beam pickles its steps, so a step finds its receiver in this process by a token, as with `Feed`.
_receivers: dict[str, Receiver] = {}


@contextmanager
def receiving(receiver: Receiver) -> Iterator[str]:
    token = uuid.uuid4().hex
    _receivers[token] = receiver
    try:
        yield token
    finally:
        del _receivers[token]


class CarryWindows(beam.PTransform):
    """Chunks -> nothing: each window's hashed batches go to the receiver that `token` names."""

    def __init__(self, job: CountJob, token: str) -> None:
        super().__init__()
        self._job, self._token = job, token

    def expand(self, chunks: Any) -> Any:
        job = self._job
        keys = chunks | WindowByTime(job.window, job.slide) if job.window else chunks
        batches = keys | HashKeys(job.settings, job.strategy.threads)
        return batches | "Carry" >> beam.ParDo(_CarryFn(self._token))


class _CarryFn(beam.DoFn):
    def __init__(self, token: str) -> None:
        self._token = token

    def process(self, batch: Any, window: Any = beam.DoFn.WindowParam) -> Iterable[Any]:
        _receivers[self._token](span_of(window), batch)
        return ()
