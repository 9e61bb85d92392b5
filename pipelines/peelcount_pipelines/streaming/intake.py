"""From a folder that keeps changing to chunks, each record once, and to a watermark.

The watermark moves in rounds. A round is the files that were waiting when it began; all of them
are judged by the same watermark, so their order, and the order of their rows, does not matter.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from peelcount.errors import InputError
from peelcount_pipelines.inputs.chunks import COUNTS, Chunk, InputFile
from peelcount_pipelines.inputs.files import check_unchanged, name_of
from peelcount_pipelines.inputs.findings import Findings
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.streaming.counted import CountedFiles
from peelcount_pipelines.streaming.event_time import SECOND, Watermark, Windowing
from peelcount_pipelines.streaming.options import Follow
from peelcount_pipelines.streaming.reading import checked_chunks, uncounted
from peelcount_pipelines.streaming.watching import is_open_for_writing, list_present

BATCH_BYTES = 256 << 20
BATCH_FILES = 1000
_REMEMBER_SECONDS = 3600
_MOST_NAMED = 20


@dataclass
class Waiting:
    """A file that is not counted, as it was last seen."""

    since: float
    in_round: bool = False
    held_open: bool = False
    fault: str | None = None  # Why it is set aside until it changes.

    @property
    def is_stuck(self) -> bool:
        return self.held_open or self.fault is not None


@dataclass
class Account:
    """What became of the input so far."""

    tally: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))
    findings: dict[str, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # The latest warnings of things past.

    def note(self, *warnings: str) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *warnings]))[-_MOST_NAMED:]


class Intake:
    def __init__(
        self,
        job: CountJob,
        follow: Follow,
        state: dict[str, Any] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._job, self._follow, self._clock = job, follow, clock
        self.windowing = Windowing.in_seconds(job.window, job.slide, follow.lateness)
        state = state or {}
        self.watermark = Watermark(**state.get("watermark", {}))
        self.account = Account(**state.get("account", {}))
        self.counted = CountedFiles(state.get("counted", ()))
        self._waiting = {InputFile(*at): Waiting(**it) for at, it in state.get("waiting", ())}
        self._last_change: float = state.get("last_change") or clock()
        self._listing_fault: str | None = None

    def to_json(self, running: bool = False) -> dict[str, Any]:
        """Unless `running`, without what a restart must see afresh."""
        state = {
            "watermark": vars(self.watermark),
            "account": vars(self.account),
            "counted": self.counted.to_json(),
        }
        waiting = [[[f.path, f.size, f.modified], vars(it)] for f, it in self._waiting.items()]
        return state | {"waiting": waiting, "last_change": self._last_change} if running else state

    def poll(self) -> list[InputFile]:
        """The next batch of finished files, oldest first."""
        try:
            present = list_present(self._job.inputs, self._job.folder.path)
        except InputError as error:
            self._listing_fault = str(error)
            return []
        now, self._listing_fault = self._clock(), None
        self.counted.note_present(set(present), now)
        before = self._waiting
        self._waiting = {f: before.get(f) or Waiting(now) for f in present if f not in self.counted}
        if self._waiting.keys() - before.keys():
            self._last_change = now
        if not any(waiting.in_round for waiting in before.values()):
            for waiting in self._waiting.values():
                waiting.in_round = not waiting.is_stuck
        batch, size = list[InputFile](), 0
        for file, waiting in self._waiting.items():
            if size >= BATCH_BYTES or len(batch) == BATCH_FILES:
                break
            if not (waiting.in_round or waiting.held_open):
                continue
            # Only a second look can show that a file is unchanged.
            if file not in before or now - waiting.since < self._follow.settle:
                continue
            waiting.held_open = is_open_for_writing(file)
            if waiting.held_open:
                waiting.in_round = False
            else:
                batch.append(file)
                size += file.size or 0
        return batch

    def read(self, file: InputFile) -> Iterator[Chunk]:
        """The file's records that are not counted yet. A faulty file gives none."""
        try:
            yield from self._read(file)
            del self._waiting[file]
        except InputError as error:
            if _is_unchanged(file):
                self._waiting[file] = Waiting(self._clock(), fault=str(error))
            elif self.counted.is_partly_read(file):
                self.account.note(
                    f"{name_of(file)} changed or vanished while it was counted; the rest is "
                    "counted if it appears again, under any name"
                )
        self._last_change = self._clock()

    def _read(self, file: InputFile) -> Iterator[Chunk]:
        job, account = self._job, self.account
        counted, earlier = self.counted.identify(file)
        if counted.whole:
            assert earlier is not None
            if earlier.path != file.path and int(earlier.modified or 0) != int(file.modified or 0):
                account.note(
                    f"{name_of(file)} has the content of {name_of(earlier)}, "
                    "and is not counted again"
                )
            self.counted.enter(file, counted, earlier)
            return
        chunks = checked_chunks(job.reader, file, job.strategy.threads)
        if earlier and not job.counts_kmers and self.counted.was_cut(earlier, counted):
            account.note(
                f"{name_of(file)} grew after it was counted up to the middle of a line, whose last "
                "value may have been cut short; raise --settle"
            )
        elif not earlier and self.counted.had_other_content(file):
            account.note(
                f"{name_of(file)} was replaced; both its old and its new content are counted"
            )
        self.counted.enter(file, counted, earlier)
        account.names = list(dict.fromkeys([*account.names, file.path]))[:_MOST_NAMED]
        arrival, newest = max(self._now(), self.watermark.time), []
        for chunk in uncounted(chunks, counted):
            for name in COUNTS:
                account.tally[name] = account.tally.get(name, 0) + getattr(chunk.tally, name)
            account.findings = vars(Findings(**account.findings) + chunk.tally.findings)
            account.note(*chunk.tally.warnings)
            if job.window and job.counts_kmers:
                chunk = replace(chunk, times=np.broadcast_to(np.int64(arrival), len(chunk.keys)))
            elif chunk.times is not None and len(chunk.times):
                newest.append((len(chunk.times), self.windowing.newest_usual(chunk.times)))
            yield chunk
        if newest:  # A short last chunk is too few rows to know an outlier by.
            enough = max(rows for rows, _ in newest) / 2
            latest = max(moment for rows, moment in newest if rows >= enough)
            self.watermark.note_file(min(latest, self._now()), self.windowing)

    def end_batch(self) -> bool:
        """Moves the watermark if the round is over, and says whether it is."""
        over = not any(waiting.in_round for waiting in self._waiting.values())
        if self._job.counts_kmers:
            self.watermark.newest = self._now()
        if over or self._job.counts_kmers:
            self.watermark.advance()
        if over:
            remembered = max(_REMEMBER_SECONDS, 10 * (self._follow.settle + self._follow.poll))
            self.counted.forget_gone(self._clock() - remembered, {it.path for it in self._waiting})
        return over

    def is_quiet_for(self, seconds: float | None) -> bool:
        if seconds is None or not all(waiting.is_stuck for waiting in self._waiting.values()):
            return False
        return self._clock() - self._last_change >= seconds

    def faults(self) -> list[str]:
        """What keeps input from being counted just now."""
        faults = [
            f"set aside until it changes: {w.fault}" for w in self._waiting.values() if w.fault
        ]
        return faults + [f"cannot list the input: {self._listing_fault}"] * bool(
            self._listing_fault
        )

    def facts(self, ending: bool = False) -> dict[str, Any]:
        """For the report: its `input`, and its warnings."""
        faults = self.faults()
        findings = Findings(**self.account.findings)
        warnings = [*faults[-_MOST_NAMED:], *self.account.notes]
        warnings += findings.warnings(self.account.tally)
        unread = [file for file, waiting in self._waiting.items() if not waiting.fault]
        if ending and unread:
            more = f" and {len(unread) - 1:,} more" * (len(unread) > 1)
            warnings.append(
                f"not counted, since still being written or waiting when the job ended: "
                f"{name_of(unread[0])}{more}"
            )
        counts = self.account.tally | {"names": self.account.names, "set_aside": len(faults)}
        return {"input": counts | findings.report_fields(), "warnings": warnings}

    def _now(self) -> int:
        return int(self._clock() * SECOND)


def _is_unchanged(file: InputFile) -> bool:
    try:
        check_unchanged(file)
    except InputError:
        return False
    return True
