"""Stored results as the material of a new one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from peelcount.result import Result
from peelcount.store.folder import Folder
from peelcount.store.manifest import Entry, damaged, get
from peelcount.store.output import BAD_RECORDS, Output
from peelcount.store.stored import StoredWindow

_PASSED_OVER = "malformed rows were passed over"
_MOST_LISTED = 20


@dataclass(frozen=True, eq=False)
class Piece:
    """A stored window beside its row of the report."""

    folder: Folder
    stored: StoredWindow
    row: dict[str, Any]
    has_candidates: bool

    @property
    def audited(self) -> bool:
        """Ask the report: without an audit, the stored sample is empty and looks complete."""
        return bool(self.row["audit"] and self.stored.entry["exact"])

    @property
    def complete(self) -> bool:
        return self.audited and self.row["audit"]["fraction"] == 1

    @property
    def floor(self) -> int:
        """No key but the candidates for the top list counts more than this."""
        return int(max(entry["floor"] for entry in self.stored.entry["exact"]))


class Source:
    def __init__(self, folder: Folder) -> None:
        result = Result(folder)
        result.check_files(contents=True)  # Also those that a rebuilt window has no need of.
        self.folder, self.manifest, self.codec = folder, result._manifest, result.codec
        self.report = result.report
        try:
            self.settings = dict(self.report["settings"])
            self.pieces = [
                Piece(folder, stored, row, bool(self.settings["top"] and stored.entry["exact"]))
                for stored, row in zip(result._windows, self.report["windows"], strict=True)
            ]
        except (KeyError, TypeError, ValueError):
            name = self.manifest["files"]["report"]["file"]
            raise damaged(folder, name, "does not describe this result") from None

    @property
    def length(self) -> int | None:
        """Of a window, in seconds; None if the whole input is one."""
        if self.pieces and (span := self.pieces[0].stored.span):
            return (span[1] - span[0]) // 1_000_000
        return self.settings.get("window")

    @property
    def slide(self) -> int | None:
        """None unless windows overlap."""
        slide = self.settings.get("slide")
        return None if slide == self.length else slide

    @property
    def has_set_size(self) -> bool:
        return bool(self.settings.get("counters") or self.settings.get("like"))


def summed_input(sources: list[Source]) -> dict[str, Any]:
    inputs = [source.report["input"] for source in sources]
    tallies = {name: 0 for tally in inputs for name in tally if type(tally[name]) is int}
    names = [name for tally in inputs for name in tally.get("names", ())]
    summed = {name: sum(tally.get(name) or 0 for tally in inputs) for name in tallies}
    return summed | {"names": names[:_MOST_LISTED]} | _how_read(inputs)


def _how_read(inputs: list[dict[str, Any]]) -> dict[str, Any]:
    """The filters, columns and files passed over of results of flow logs."""
    filters = list(dict.fromkeys(tuple(tally.get("where", ())) for tally in inputs))
    spelt = "; ".join(" and ".join(conditions) or "none" for conditions in filters)
    formats: dict[str, dict[str, list[str]]] = {}
    for name, roles in (pair for tally in inputs for pair in tally.get("formats", {}).items()):
        for role, columns in roles.items():
            known = formats.setdefault(name, {}).setdefault(role, [])
            known += [column for column in columns if column not in known]
    passed_over = [name for tally in inputs for name in tally.get("passed_over_names", ())]
    fields = {
        "where": list(filters[0]) if len(filters) == 1 else [f"differs among the parts: {spelt}"],
        "formats": formats,
        "passed_over_names": passed_over[:_MOST_LISTED],
    }
    return {name: value for name, value in fields.items() if value}


def carry_over(sources: list[Source], output: Output) -> tuple[dict[str, Entry], list[str]]:
    """The sources' malformed rows as one file, and those of their warnings that still hold."""
    empty = not any(piece.row["distinct"] for source in sources for piece in source.pieces)
    warnings = [
        warning
        for source in sources
        for warning in source.report["warnings"]
        if not warning.startswith(_PASSED_OVER) and (empty or "result is empty" not in warning)
    ]
    warnings = list(dict.fromkeys(warnings))[:_MOST_LISTED]
    with output.growing(BAD_RECORDS) as kept:
        for source in sources:
            for role, entry in source.manifest["files"].items():
                if role.startswith("bad_records"):  # A following job has several.
                    kept.write(get(source.folder, entry))
    if not kept.entry:
        return {}, warnings
    place = f"{output.folder.path}/{kept.entry['file']}"
    warnings.append(f"{_PASSED_OVER} ({summed_input(sources)['bad']:,}); they are in {place}")
    return {"bad_records": kept.entry}, warnings
