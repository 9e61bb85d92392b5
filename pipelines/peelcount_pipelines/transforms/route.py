"""Route and group: from batches in windows to the keys of each partition, packed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindow, GlobalWindows

from peelcount.results.partitioning import Partitioning, PartitionTask
from peelcount.shuffle.router import Routed, Router
from peelcount.store.stored import Span
from peelcount_pipelines.inputs.panes import check_window_count
from peelcount_pipelines.runtime.strategy import Strategy
from peelcount_pipelines.transforms.stage import KEYED, Key, Stage, in_window, key_of, span_in

_LOCAL_BYTES = 256 << 20  # With `local`, a bundle makes a sketch of each so many bytes of keys.


def span_of(window: Any) -> Span:
    return None if isinstance(window, GlobalWindow) else (window.start.micros, window.end.micros)


class _Routing(Stage):
    def partitioning(self, pipeline: Any) -> Partitioning:
        """References into a spool need no spreading, so there a window is one group."""
        strategy = self.strategy(pipeline)
        groups = 1 if strategy.spool else strategy.groups
        return Partitioning.of(self.settings, strategy.partitions, groups, strategy.temp_dir)

    def stays_local(self, pipeline: Any) -> bool:
        """Only sketches of one set size can be summed, so others always shuffle their totals."""
        has_set_size = bool(self.settings.counters or self.settings.like)
        return self.strategy(pipeline).combine == "local" and has_set_size


class Route(_Routing):
    """Batches -> (window and group, packed keys), in the global window."""

    def expand(self, batches: Any) -> Any:
        pipeline = batches.pipeline
        route = _RouteFn(
            self.partitioning(pipeline), self.strategy(pipeline), self.stays_local(pipeline)
        )
        packed = batches | "Pack" >> beam.ParDo(route).with_output_types(tuple[int, Any])
        if (
            batches.windowing.windowfn.is_merging()
        ):  # Only a grouping gives such windows their ends.
            packed = (
                packed
                | "MergeWindows" >> beam.GroupByKey()
                | "Ungroup" >> beam.FlatMapTuple(lambda group, them: [(group, it) for it in them])
            )

        def add_window(share: Any, window: Any = beam.DoFn.WindowParam) -> Any:
            return key_of(span_of(window), share[0]), share[1]

        keyed = packed | "AddWindow" >> beam.Map(add_window).with_output_types(KEYED)
        return keyed | beam.WindowInto(GlobalWindows())


class _RouteFn(beam.DoFn):
    def __init__(self, partitioning: Partitioning, strategy: Strategy, local: bool) -> None:
        self._partitioning, self._strategy = partitioning, strategy
        self._most_held = _LOCAL_BYTES if local else 0

    def start_bundle(self) -> None:
        strategy = self._strategy
        self._router = Router(self._partitioning.rules, strategy.threads, strategy.spool)
        self._held: dict[Any, Routed] = {}
        self._held_bytes, self._windows = 0, set[Any]()

    def process(self, batch: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        self._windows.add(window)
        check_window_count(len(self._windows))
        self._hold(self._router.add(window, batch))
        if self._held_bytes > self._most_held and not self._strategy.spool:
            yield from self._release()

    def finish_bundle(self) -> Iterator[Any]:
        self._hold(self._router.finish())
        yield from self._release()

    def _hold(self, packed: Iterable[tuple[Any, Routed]]) -> None:
        for window, routed in packed:
            if routed.keys:
                Metrics.counter("peelcount", "keys").inc(routed.keys)
                self._held.setdefault(window, Routed()).add(routed)
                self._held_bytes += sum(block.payload.size for block in routed.blocks)

    def _release(self) -> Iterator[Any]:
        held, self._held, self._held_bytes = self._held, {}, 0
        for window, routed in held.items():
            routed.windows = len(self._windows)
            yield from (in_window(share, window) for share in self._partitioning.cut(routed))


class Group(_Routing):
    """(window and group, packed keys) -> a task for each partition."""

    def expand(self, routed: Any) -> Any:
        partitioning, local = self.partitioning(routed.pipeline), self.stays_local(routed.pipeline)

        def divide(key: Key, shares: Iterable[Routed]) -> Iterator[PartitionTask]:
            whole = Routed()
            for share in shares:
                whole.add(share)
            for task in partitioning.divide(span_in(key), key[2], whole):
                yield replace(task, info=replace(task.info, total=None)) if local else task

        if local:
            grouped = routed | "InBundle" >> beam.MapTuple(lambda key, share: (key, [share]))
        else:
            grouped = routed | "Shuffle" >> beam.GroupByKey()
        return grouped | "Divide" >> beam.FlatMapTuple(divide).with_output_types(PartitionTask)


class Branch(Stage):
    """Takes the tasks that `Group` gives. Given batches, it routes and groups them for itself."""

    def tasks(self, source: Any) -> Any:
        if source.element_type is PartitionTask:
            return source
        shared = self.settings, self.strategy(source.pipeline)
        return source | Route.following(*shared) | Group.following(*shared)
