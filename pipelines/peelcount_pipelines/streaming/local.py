"""Following on one machine: a pipeline on the embedded runner for each batch of new files.

Between batches the open windows are on disk, not in memory. Every batch therefore starts as a
restart does, and one commit holds the counts together with the files that they came from.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from peelcount.build.accumulator import routing_for
from peelcount.errors import PeelcountError
from peelcount.keys.hashing import HashedKeys
from peelcount.results.partitioning import PartitionInfo
from peelcount.results.writing import join_shards, write_shard
from peelcount.store.manifest import MANIFEST, Entry, damaged, get
from peelcount.store.output import Output
from peelcount.store.stored import Span, span_of
from peelcount.times import iso_time
from peelcount_pipelines.inputs.chunks import BadRecord, Chunk, InputFile
from peelcount_pipelines.inputs.feed import Feed
from peelcount_pipelines.inputs.panes import check_window_count
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.jobs.progress import Progress
from peelcount_pipelines.streaming.intake import Intake
from peelcount_pipelines.streaming.ledger import Ledger, check_own
from peelcount_pipelines.streaming.open_window import OpenWindow
from peelcount_pipelines.streaming.options import Follow
from peelcount_pipelines.streaming.resuming import check_resumable, fixed_settings

_HELD_BAD_RECORDS = 100_000
_NAP_SECONDS = 0.1


@dataclass
class Carried:
    saved: Entry
    published: bool  # Whether the result holds all that the window does.


class Follower:
    def __init__(
        self,
        job: CountJob,
        follow: Follow,
        output: Output,
        state: dict[str, Any] | None = None,
        say: Callable[[str], None] = lambda _: None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._job, self._follow, self._output, self._say = job, follow, output, say
        self._carried: dict[Span, Carried] = {}
        self._touched: dict[Span, OpenWindow] = {}
        self._late, self._committed, self._warned = 0, state is not None, list[str]()
        self._reported: list[str] = []
        self._written: list[Span] = []  # Since the last commit, as are the obsolete saved windows.
        self._obsolete: set[str] = set()
        try:
            if state is not None:
                check_resumable(job, follow, state)
                self._late = int(state["late"])
                for row in state["open"]:
                    check_own(row["saved"]["file"])
                    self._carried[span_of(row)] = Carried(row["saved"], row["published"])
            self.intake = Intake(job, follow, state and state["intake"], clock)
            self._ledger = Ledger(job, follow, output, state)
        except PeelcountError:
            raise
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise damaged(job.folder, MANIFEST, f"names a state that is corrupt: {error}") from None
        if state is not None:
            self._ledger.sweep(self._saved_names())

    def run(self, stopping: Callable[[], bool]) -> None:
        while not stopping():
            if self.step(stopping):
                continue
            if self.intake.is_quiet_for(self._follow.idle_timeout):
                break
            waking = time.monotonic() + self._follow.poll
            while not stopping() and (left := waking - time.monotonic()) > 0:
                time.sleep(min(left, _NAP_SECONDS))
        self.end()

    def step(self, stopping: Callable[[], bool] = lambda: False) -> bool:
        """Look once, and count and publish what is due. Returns whether it read any file."""
        files = self.intake.poll()
        if files:
            self._count(files, stopping)
        round_over = self.intake.end_batch()
        window = self._job.window
        # A quiet folder does not move the watermark, so what comes after a stall is not late.
        flush = self.intake.is_quiet_for(window) if window else round_over
        changed = self._store_windows(flush and not (window and self._job.counts_kmers))
        if files or changed or self.intake.facts()["warnings"] != self._reported:
            self._commit()
        return bool(files)

    def end(self) -> None:
        """Publish every window as it stands. They stay open for a restart to go on with."""
        self._store_windows(flush=True)
        self._commit(ending=True)

    def _count(self, files: list[InputFile], stopping: Callable[[], bool]) -> None:
        with ExitStack() as stack:
            advance = stack.enter_context(Progress(files)).read
            feed = stack.enter_context(closing(Feed(self._chunks(files, stopping), advance)))
            with self._job.runner.pipeline() as pipeline:  # In here, importing Beam is quiet.
                from peelcount_pipelines.streaming.carrying import CarryWindows, receiving
                from peelcount_pipelines.transforms.read import ReadFeed

                token = stack.enter_context(receiving(self._add))
                pipeline | ReadFeed(feed) | CarryWindows(self._job, token)

    def _chunks(self, files: list[InputFile], stopping: Callable[[], bool]) -> Iterator[Chunk]:
        intake, bad_records = self.intake, list[BadRecord]()
        for file in files:
            if stopping():
                break
            for chunk in intake.read(file):
                self._late += intake.windowing.count_late(chunk.times, intake.watermark.time)
                bad_records += chunk.bad_records
                if len(bad_records) >= _HELD_BAD_RECORDS:
                    self._ledger.keep_bad_records(bad_records)
                    bad_records = []
                yield chunk
        self._ledger.keep_bad_records(bad_records)

    def _add(self, span: Span, batch: HashedKeys) -> None:
        if not self.intake.windowing.is_expired(span, self.intake.watermark.time):
            if span not in self._touched:
                check_window_count(len(self._touched) + 1)
                self._touched[span] = self._open(span)
            self._touched[span].add(batch)

    def _open(self, span: Span) -> OpenWindow:
        job, overlap = self._job, self.intake.windowing.overlap
        place = span, routing_for(job.settings), None, overlap
        info = PartitionInfo(job.settings, *place, temp_dir=job.strategy.temp_dir)
        if span not in self._carried:
            return OpenWindow(info)
        entry = self._carried[span].saved
        try:
            return OpenWindow(info, get(job.folder, entry))
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise damaged(job.folder, entry["file"], f"is corrupt: {error}") from None

    def _store_windows(self, flush: bool) -> bool:
        """Save the windows that may take more, and write those due. True if any changed."""
        windowing, watermark = self.intake.windowing, self.intake.watermark.time

        written, changed = [], False
        for span in sorted(
            self._touched.keys() | self._carried.keys(), key=lambda it: it or (0, 0)
        ):
            window, carried = self._touched.pop(span, None), self._carried.get(span)
            expired = windowing.is_expired(span, watermark)
            unpublished = window is not None or (carried is not None and not carried.published)
            due = unpublished and (flush or windowing.is_closed(span, watermark))
            if window is None and not due and not expired:
                continue
            changed, saved = True, carried and carried.saved
            if carried:
                self._obsolete.add(carried.saved["file"])
            if window is not None and not expired:
                saved = self._output.put_once(f"open{span[0] if span else ''}", window.save())
            if due:
                self._write(window or self._open(span))
                written.append(span)
            if expired or not saved:
                self._carried.pop(span, None)
            else:
                self._carried[span] = Carried(saved, due)
        self._written = written
        return changed

    def _write(self, window: OpenWindow) -> None:
        shard = write_shard(self._output, window.finish())
        self._ledger.enter(join_shards(self._output, [shard], self._job.reader.codec))

    def _commit(self, ending: bool = False) -> None:
        state = {
            "settings": fixed_settings(self._job, self._follow),
            "intake": self.intake.to_json(),
            "late": self._late,
            "open": [
                dict(zip(("start", "end"), span or (None, None), strict=True)) | vars(carried)
                for span, carried in self._carried.items()
            ],
        }
        facts = self.intake.facts(ending)
        warnings = self._ledger.commit(facts, self._late, self.intake.watermark.time, state)
        self._reported = facts["warnings"]
        if not self._committed:
            self._ledger.sweep(self._saved_names())
        self._committed = True
        for name in self._obsolete - self._saved_names():  # No reader opens these.
            self._job.folder.remove(name)
        self._obsolete.clear()
        if not ending:
            self._tell([warning for warning in warnings if warning not in self._warned])
        self._warned = warnings

    def _saved_names(self) -> set[str]:
        return {carried.saved["file"] for carried in self._carried.values()}

    def _tell(self, warnings: list[str]) -> None:
        for warning in warnings:
            self._say(f"warning: {warning}")
        spans = [span for span in self._written if span]
        if spans:
            count = f"{len(spans):,} windows" if len(spans) > 1 else "the window"
            self._say(f"wrote {count} from {iso_time(spans[0][0])} to {iso_time(spans[-1][1])}")
        elif self._written:
            self._say(f"wrote the counts of {self.intake.account.tally['records']:,} records")
