"""Counting a stream with state and timers: one open window for each window and partition.

Beam's own windows are not used. They drop what is too late without a trace, and a late pane either
repeats all of a window's keys or holds a sketch that would have to be summed. Here an element
carries the source's watermark, so no engine can find it late, and lateness is judged row by row.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder, PickleCoder
from apache_beam.metrics import Metrics
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import Timestamp

from peelcount.build.accumulator import routing_for
from peelcount.keys.hashing import HashedKeys
from peelcount.keys.routing import rows_by_bin
from peelcount.keys.weights import WeightSum
from peelcount.results.partitioning import PartitionInfo
from peelcount.results.writing import WrittenShard, write_shard
from peelcount.store.output import Output
from peelcount.store.stored import Span
from peelcount_pipelines.inputs.chunks import BadRecord, Chunk
from peelcount_pipelines.inputs.panes import PaneCutter
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.streaming.event_time import SECOND, Windowing
from peelcount_pipelines.streaming.open_window import OpenWindow
from peelcount_pipelines.streaming.source import TICK

BY_SHARD = tuple[int, Any]  # One type for both outputs: Flink cannot flatten different coders.
_BY_WINDOW_AND_SHARD = tuple[tuple[int, int], Any]
_WAITING_KEYS = 1 << 19  # So many make it worth loading and saving the open window.
_FACTS = "facts"


@dataclass(frozen=True)
class LeftOut:
    late: int
    bad_records: list[BadRecord]


@dataclass(frozen=True)
class ShardVersion:
    """Shards that have seen the same number of their window's rows belong together."""

    span: Span
    rows: int
    shard: WrittenShard


class CountStream(beam.PTransform):
    """Chunks, each stamped with the watermark -> `ShardVersion`s and `LeftOut`s, under one key.

    Whatever is not a chunk passes through.
    """

    def __init__(self, job: CountJob, windowing: Windowing, output: Output) -> None:
        super().__init__()
        self._route, self._count = _RouteFn(job, windowing), _CountFn(job, windowing, output)

    def expand(self, chunks: Any) -> Any:
        routed = chunks | "Route" >> beam.ParDo(self._route).with_outputs(_FACTS, main="keys")
        shards = (
            routed.keys
            | "Keyed" >> beam.Map(lambda keyed: keyed).with_output_types(_BY_WINDOW_AND_SHARD)
            | "Count" >> beam.ParDo(self._count).with_output_types(BY_SHARD)
        )
        facts = routed[_FACTS] | "Facts" >> beam.Map(lambda it: (0, it)).with_output_types(BY_SHARD)
        return (shards, facts) | beam.Flatten()


class _RouteFn(beam.DoFn):
    def __init__(self, job: CountJob, windowing: Windowing) -> None:
        self._settings, self._windowing = job.settings, windowing
        self._routing = routing_for(job.settings, job.strategy.partitions)

    def process(self, chunk: Any, stamp: Timestamp = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if not isinstance(chunk, Chunk):
            yield beam.pvalue.TaggedOutput(_FACTS, chunk)
            return
        windowing, watermark = self._windowing, stamp.micros
        late = windowing.count_late(chunk.times, watermark)
        if late or chunk.bad_records:
            Metrics.counter("peelcount", "late").inc(late)
            yield beam.pvalue.TaggedOutput(_FACTS, LeftOut(late, chunk.bad_records))
        for start, piece in self._panes(chunk):
            spans = windowing.spans_at(start * SECOND)
            if spans := [span for span in spans if not windowing.is_expired(span, watermark)]:
                batch = HashedKeys.of(piece.keys, piece.weights, self._settings.seed)
                WeightSum.of(
                    batch.weights, len(batch), self._settings.update, 1
                )  # Sums must not wrap.
                summed = batch.summed()
                # Even an empty share is sent, since a stored window needs all of its partitions.
                count = len(self._routing.splits)
                rows = rows_by_bin(self._routing.routed(summed.keys, summed.fingerprints), count)
                for index in range(count):
                    share = len(batch), summed.take(rows.get(index, np.empty(0, np.int64)))
                    yield from (((span[0] if span else 0, index), share) for span in spans)

    def _panes(self, chunk: Chunk) -> list[tuple[int, Chunk]]:
        windowing = self._windowing
        if not windowing.size:
            return [(0, chunk)] if len(chunk.keys) else []
        cutter = PaneCutter(math.gcd(windowing.size, windowing.slide) // SECOND)
        return [*cutter.add(chunk), *cutter.flush()]


@dataclass
class _Standing:
    rows: int = 0  # Of the whole window.
    waiting_keys: int = 0
    unpublished: bool = False


_STANDING = ReadModifyWriteStateSpec("standing", PickleCoder())
_SAVED = ReadModifyWriteStateSpec("saved", BytesCoder())
_WAITING = BagStateSpec("waiting", PickleCoder())
_DUE = TimerSpec("due", TimeDomain.WATERMARK)
_EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)
_STANDING_STATE, _SAVED_STATE, _WAITING_STATE = map(
    beam.DoFn.StateParam, (_STANDING, _SAVED, _WAITING)
)
_DUE_TIMER, _EXPIRY_TIMER = map(beam.DoFn.TimerParam, (_DUE, _EXPIRY))


class _CountFn(beam.DoFn):
    def __init__(self, job: CountJob, windowing: Windowing, output: Output) -> None:
        self._settings, self._temp_dir = job.settings, job.strategy.temp_dir
        self._routing = routing_for(job.settings, job.strategy.partitions)
        self._windowing, self._output = windowing, output

    def process(
        self,
        keyed: Any,
        stamp: Timestamp = beam.DoFn.TimestampParam,
        standing: Any = _STANDING_STATE,
        saved: Any = _SAVED_STATE,
        waiting: Any = _WAITING_STATE,
        due: Any = _DUE_TIMER,
        expiry: Any = _EXPIRY_TIMER,
    ) -> Iterable[Any]:
        key, (rows, batch) = keyed
        now, span = standing.read() or _Standing(), self._span(key)
        if not now.unpublished:  # Setting it again could put it off for ever.
            due.set(Timestamp(micros=max(span[1] - TICK, stamp.micros)) if span else stamp)
        if span and not now.rows:
            expiry.set(Timestamp(micros=span[1] + self._windowing.lateness))
        now = _Standing(now.rows + rows, now.waiting_keys + len(batch), True)
        if len(batch):
            waiting.add(batch)
        if now.waiting_keys >= _WAITING_KEYS:
            saved.write(self._caught_up(key, saved, waiting).save())
            now.waiting_keys = 0
        standing.write(now)
        return ()

    @on_timer(_DUE)
    def publish(
        self,
        key: Any = beam.DoFn.KeyParam,
        standing: Any = _STANDING_STATE,
        saved: Any = _SAVED_STATE,
        waiting: Any = _WAITING_STATE,
    ) -> Iterator[Any]:
        if (now := standing.read()) and now.unpublished:
            window = self._caught_up(key, saved, waiting)
            saved.write(window.save())
            standing.write(_Standing(now.rows))
            yield self._written(key, now.rows, window)

    @on_timer(_EXPIRY)
    def expire(
        self,
        key: Any = beam.DoFn.KeyParam,
        standing: Any = _STANDING_STATE,
        saved: Any = _SAVED_STATE,
        waiting: Any = _WAITING_STATE,
    ) -> Iterator[Any]:
        if (now := standing.read()) and now.unpublished:
            yield self._written(key, now.rows, self._caught_up(key, saved, waiting))
        for state in (standing, saved, waiting):
            state.clear()

    def _span(self, key: tuple[int, int]) -> Span:
        return (key[0], key[0] + self._windowing.size) if self._windowing.size else None

    def _caught_up(self, key: tuple[int, int], saved: Any, waiting: Any) -> OpenWindow:
        place = self._span(key), self._routing, key[1], self._windowing.overlap
        info = PartitionInfo(self._settings, *place, temp_dir=self._temp_dir)
        window = OpenWindow(info, saved.read())
        for batch in waiting.read():
            window.add(batch)
        waiting.clear()
        return window

    def _written(self, key: tuple[int, int], rows: int, window: OpenWindow) -> Any:
        span = self._span(key)
        shard = write_shard(self._output, window.finish())
        return 0, ShardVersion(span, rows, shard)
