"""A result that is committed again and again while people read it.

A commit writes only the report, the state and the manifest, and neither lists nor opens the files
of unchanged windows. A file that it replaces is retired: removed only some minutes later, since a
reader may have just opened the manifest that names it.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from peelcount.errors import ResultError
from peelcount.results.publish import describe
from peelcount.results.writing import WrittenWindow
from peelcount.store.folder import Folder
from peelcount.store.manifest import (
    MANIFEST,
    RUN_FOLDER,
    Entry,
    damaged,
    files_of,
    files_of_window,
    get,
    read_manifest,
)
from peelcount.store.output import Output, remove_unused
from peelcount.store.stored import Span, span_of
from peelcount.times import iso_time
from peelcount_pipelines.inputs.chunks import BadRecord
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.outputs.bad_rows import json_lines
from peelcount_pipelines.report.page import page
from peelcount_pipelines.streaming.event_time import SECOND
from peelcount_pipelines.streaming.options import Follow

GRACE_SECONDS = 300
STATE = "follow"  # The state file's role in the manifest.


def stored_state(folder: Folder) -> dict[str, Any] | None:
    """What the last commit of a following job stored, if the folder holds one."""
    if not folder.size(MANIFEST):
        return None
    try:
        entry = read_manifest(folder)["files"].get(STATE)
    except ResultError:
        if any(map(RUN_FOLDER.fullmatch, folder.names())):
            raise
        return None  # Someone else's manifest.
    if entry is None:
        return None
    try:
        return dict(json.loads(get(folder, entry)))
    except (ValueError, TypeError, RecursionError):
        raise damaged(folder, entry["file"], "is not the state of a following job") from None


def check_own(name: str) -> str:
    """A name from the state is read or removed only if it lies in a run's folder."""
    run, _, inner = name.partition("/")
    if not RUN_FOLDER.fullmatch(run) or "/" in inner or not inner.strip("."):
        raise ValueError(f"it names a file outside its folder: {name[:80]!r}")
    return name


class Ledger:
    """With `state`, goes on from the folder's last commit; without, replaces what is there."""

    def __init__(
        self, job: CountJob, follow: Follow, output: Output, state: dict[str, Any] | None = None
    ) -> None:
        self._job, self._follow, self.output = job, follow, output
        self.windows: dict[Span, WrittenWindow] = {}
        self._manifest: Entry | None = None
        self._bad_records: dict[str, Entry] = {}
        self._retired: dict[str, float] = {}
        self._charted: dict[str, Any] = {}
        if state is not None:
            self._manifest = manifest = read_manifest(output.folder)
            rows = json.loads(get(output.folder, manifest["files"]["report"]))["windows"]
            for entry, row in zip(manifest["windows"], rows, strict=True):
                self.windows[span_of(entry)] = WrittenWindow(entry, row)
            files = manifest["files"].items()
            self._bad_records = {role: it for role, it in files if role.startswith("bad_records")}
            self._retired = {check_own(name): float(at) for name, at in state["retired"].items()}

    def enter(self, window: WrittenWindow) -> None:
        span = span_of(window.entry)
        if span in self.windows:
            self._retire_window(span)
        self.windows[span] = window

    def retire(self, entries: Iterable[Entry]) -> None:
        self._retired.update(dict.fromkeys((entry["file"] for entry in entries), time.time()))

    def _retire_window(self, span: Span) -> None:
        self.retire(files_of_window(self.windows.pop(span).entry))

    def keep_bad_records(self, records: list[BadRecord]) -> None:
        if records:
            entry = self.output.put_once("bad-records", json_lines(records), "jsonl")
            if entry not in self._bad_records.values():
                self._bad_records[f"bad_records_{len(self._bad_records) + 1}"] = entry

    def sweep(self, spared: Iterable[str] = ()) -> None:
        """Remove what a killed job, or the result that this one replaces, left behind."""
        remove_unused(self.output.folder, self._manifest, [*self._retired, *spared])

    def commit(
        self,
        facts: dict[str, Any],
        late: int,
        watermark: int,
        state: dict[str, Any],
        spared: Iterable[str] = (),
    ) -> list[str]:
        """`facts` are the intake's. Returns the report's warnings."""
        self._drop_old_windows(watermark)
        if self._manifest:
            self.retire(self._manifest["files"][role] for role in ("report", STATE))
        over = time.time() - GRACE_SECONDS
        removable = {name for name, since in self._retired.items() if since <= over}
        self._retired = {name: at for name, at in self._retired.items() if name not in removable}
        text = json.dumps(state | {"retired": self._retired}).encode()

        base = self._job.facts([])
        watermark_time = iso_time(watermark) if watermark > SECOND * 86_400 else None
        run = replace(
            base,
            job=base.job | {"follow": True, "allowed_lateness": self._follow.lateness},
            input=facts["input"] | {"late": late, "watermark": watermark_time},
            warnings=(*self._warnings(late, facts["input"]["bad"]), *facts["warnings"]),
            files=self._bad_records | {STATE: self.output.put_once("follow", text, "json")},
        )
        manifest, report = describe(self.output, list(self.windows.values()), run, self._charted)
        self._manifest = self.output.swap(manifest, report, page(report))
        if removable:  # A name follows from its content, so a retired one can come into use again.
            removable -= {*spared, *(entry["file"] for entry in files_of(self._manifest))}
        for name in removable:
            self.output.folder.remove(name)
        return list(run.warnings)

    def _drop_old_windows(self, watermark: int) -> None:
        if self._follow.keep is not None:
            oldest = watermark - self._follow.keep * SECOND
            for span in [span for span in self.windows if span and span[1] <= oldest]:
                self._retire_window(span)

    def _warnings(self, late: int, bad: int) -> list[str]:
        warnings = []
        if late:
            warnings.append(
                f"flows came too late for their window, and are not in it ({late:,}); "
                "a longer --allowed-lateness would count such flows"
            )
        if bad:
            kept = f"{self.output.folder.path}/run-*/bad-records-*.jsonl"
            warnings.append(f"malformed rows were passed over ({bad:,}); they are in {kept}")
        return warnings
