"""The one step of a streaming pipeline that commits. It sees summaries, and never a sketch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.coders import BooleanCoder, PickleCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import Timestamp

from peelcount.results.writing import join_shards
from peelcount.store.manifest import RUN_FOLDER
from peelcount.store.output import Output
from peelcount.store.stored import Span
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.streaming.counting import LeftOut, ShardVersion
from peelcount_pipelines.streaming.intake import Intake
from peelcount_pipelines.streaming.ledger import Ledger, stored_state
from peelcount_pipelines.streaming.options import Follow
from peelcount_pipelines.streaming.source import Progress


class PublishStream(beam.PTransform):
    """What `CountStream` gives -> a commit each time that the watermark passes some of it."""

    def __init__(self, job: CountJob, follow: Follow, output: Output) -> None:
        super().__init__()
        self._publish = _PublishFn(job, follow, output)

    def expand(self, news: Any) -> Any:
        return news | "Commit" >> beam.ParDo(self._publish)


@dataclass
class _Books:
    """Kept by the engine, so that a retry adds nothing twice. Windows are kept in the result."""

    progress: Progress
    late: int = 0
    incomplete: list[ShardVersion] = field(default_factory=list)


_COMMIT = TimerSpec("commit", TimeDomain.WATERMARK)
_COMMIT_TIMER = beam.DoFn.TimerParam(_COMMIT)
_NEWS = beam.DoFn.StateParam(BagStateSpec("news", PickleCoder()))
_IS_SET = beam.DoFn.StateParam(ReadModifyWriteStateSpec("is_set", BooleanCoder()))
_BOOKS = beam.DoFn.StateParam(ReadModifyWriteStateSpec("books", PickleCoder()))


class _PublishFn(beam.DoFn):
    def __init__(self, job: CountJob, follow: Follow, output: Output) -> None:
        self._job, self._follow, self._output = job, follow, output

    def process(
        self,
        keyed: Any,
        stamp: Timestamp = beam.DoFn.TimestampParam,
        news: Any = _NEWS,
        is_set: Any = _IS_SET,
        commit: Any = _COMMIT_TIMER,
    ) -> Iterable[Any]:
        news.add(keyed[1])
        if not is_set.read():
            commit.set(stamp)
            is_set.write(True)
        return ()

    @on_timer(_COMMIT)
    def commit(self, news: Any = _NEWS, is_set: Any = _IS_SET, kept: Any = _BOOKS) -> None:
        job, follow, output = self._job, self._follow, self._output
        earlier: _Books | None = kept.read()
        ledger = Ledger(job, follow, output, stored_state(output.folder) if earlier else None)
        books = replace(earlier or _Books(Progress(0, Intake(job, follow).facts(), 0)))
        versions = list(books.incomplete)
        for item in news.read():
            if isinstance(item, ShardVersion):
                versions.append(item)
            elif isinstance(item, LeftOut):
                books.late += item.late
                ledger.keep_bad_records(item.bad_records)
            elif item.number > books.progress.number:
                books.progress = item
        books.incomplete = self._enter_whole_windows(ledger, versions)
        spared = [entry["file"] for it in books.incomplete for entry in it.shard.files]
        ledger.commit(books.progress.facts, books.late, books.progress.watermark, {}, spared)
        if earlier is None:  # The result that this one replaces.
            for name in output.folder.names():
                if RUN_FOLDER.fullmatch(name) and name != output.run:
                    output.folder.remove(name)
        kept.write(books)
        news.clear()
        is_set.clear()

    def _enter_whole_windows(
        self, ledger: Ledger, versions: list[ShardVersion]
    ) -> list[ShardVersion]:
        """Returns the shards that still wait for the others of their version."""
        job, incomplete = self._job, list[ShardVersion]()
        grouped: dict[tuple[int, Span], dict[int, ShardVersion]] = defaultdict(dict)
        for version in versions:
            grouped[version.rows, version.span][version.shard.info.index or 0] = version
        for (rows, span), group in sorted(grouped.items(), key=lambda pair: -pair[0][0]):
            shards = [version.shard for version in group.values()]
            if span in ledger.windows and ledger.windows[span].entry["rows"] >= rows:
                ledger.retire(entry for shard in shards for entry in shard.files)
            elif len(shards) == job.strategy.partitions:
                window = join_shards(self._output, shards, job.reader.codec)
                ledger.enter(replace(window, entry=window.entry | {"rows": rows}))
            else:
                incomplete += group.values()
        return incomplete
