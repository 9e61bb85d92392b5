"""Which columns of one file give the key, the weight and the time that were asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from peelcount_pipelines.flows import formats
from peelcount_pipelines.flows.formats import Format, alternatives, plain
from peelcount_pipelines.flows.options import FlowOptions
from peelcount_pipelines.flows.parsed import Unreadable

_MOST_NAMES_SHOWN = 30


@dataclass(frozen=True, eq=False)
class ColumnRoles:
    """`sources` has the columns of each role in use, and of "gate" or "idle" if the file has one.

    A row whose "idle" column is null is no flow: so AWS's custom layouts show NODATA.
    """

    options: FlowOptions
    format: Format
    names: tuple[str, ...]
    sources: dict[str, tuple[str, ...]]

    @cached_property
    def places(self) -> dict[str, list[int]]:
        return {role: list(map(self.names.index, names)) for role, names in self.sources.items()}

    @cached_property
    def narrowed(self) -> ColumnRoles:
        """The same roles for rows that have only the columns in use."""
        used = dict.fromkeys(name for names in self.sources.values() for name in names)
        return replace(self, names=tuple(used))

    @property
    def may_have_small_times(self) -> bool:
        """In what a collector wrote, 1970 means unknown. In what people make up, it does not."""
        return self.format in (formats.GENERIC, formats.AWS)

    def may_lack(self, role: str) -> bool:
        return (
            role not in ("src", "dst", "bytes", "packets") or role in self.format.optional.split()
        )


@lru_cache(256)
def find_roles(names: tuple[str, ...], options: FlowOptions, sparse: bool = False) -> ColumnRoles:
    """`sparse` is for JSON, where `names` are only the fields that the first records had."""
    finder = _Finder(names, options, sparse)
    form = finder.format
    needed = [part.field for part in options.codec.parts]
    needed += [options.weight] * (options.weight != "flows") + ["time"] * options.needs_time
    sources = {role: finder.require(role) for role in needed}
    sources["sampling"] = finder.find("sampling")
    if options.weight == "flows":
        sources["flows"] = finder.find("flows")
    if form is formats.NFDUMP and "dport" in sources:
        sources["proto"] = finder.find("proto")  # It tells ICMP's type.code from a port.
    if form.gate:
        sources["gate"] = finder.match(form.gate.column, sparse)
    if form is formats.AWS and not finder.match("log-status"):
        sources["gate"], sources["idle"] = (), finder.match("packets bytes srcaddr dstaddr")
    if sparse and form.proof:
        sources["proof"] = finder.match(form.proof.replace(" ", "+"), True)
    sources = {role: found for role, found in sources.items() if found}
    used = [name for found in sources.values() for name in found]
    for name in used:
        if names.count(name) > 1:
            raise Unreadable(f"two columns are named {name!r}; rename one")
    return ColumnRoles(options, form, names + tuple(dict.fromkeys(set(used) - set(names))), sources)


def has_addresses(names: tuple[str, ...], options: FlowOptions) -> bool:
    finder = _Finder(names, options, False)
    return bool(options.columns or finder.find("src") or finder.find("dst"))


class _Finder:
    def __init__(self, names: tuple[str, ...], options: FlowOptions, sparse: bool) -> None:
        self.names, self.sparse = names, sparse
        self.chosen = dict(options.columns)
        self.spelling = {plain(name): name for name in reversed(names)}
        self.format = formats.FORMATS.get(options.format or "") or formats.recognise(names)
        is_unknown = self.format is formats.GENERIC and not options.format and not options.columns
        has_events = is_unknown and sparse and "event_type" in names
        if has_events and not (self.find("bytes") or self.find("packets")):
            self.format = formats.SURICATA  # Its first flow may come after many other events.

    def match(self, entry: str, on_trust: bool = False) -> tuple[str, ...]:
        """The file's columns for an entry of the table; `on_trust`, also ones not seen yet."""
        choices = alternatives(entry)
        found = [choice for choice in choices if plain(choice[0]) in self.spelling]
        found += [choice for choice in choices if any(plain(n) in self.spelling for n in choice)]
        for choice in found + choices * on_trust:
            kept = [name for name in choice if self.sparse or plain(name) in self.spelling]
            return tuple(self.spelling.get(plain(name), name) for name in kept)
        return ()

    def find(self, role: str) -> tuple[str, ...]:
        if role in self.chosen:
            return self._named(role, self.chosen[role])
        own = self.format.columns.get(role, "")
        on_trust = self.sparse and self.format.gate is not None and self.format is not formats.AWS
        return self.match(own, on_trust) or self.match(formats.GENERIC.columns.get(role, ""))

    def require(self, role: str) -> tuple[str, ...]:
        if found := self.find(role):
            return found
        self.chosen = {}
        has = [each for each in formats.ROLES if self.find(each) and each != "sampling"]
        log = "file" if self.format is formats.GENERIC else f"{self.format.name} log"
        otherwise = ", or leave out --window" if role == "time" else ""
        raise Unreadable(
            f"this {log} has no {role}; it has {', '.join(has) or 'no known column of a flow'} "
            f"(columns: {self._listed()}); name the column with --column {role}=NAME{otherwise}"
        )

    def _named(self, role: str, text: str) -> tuple[str, ...]:
        found = []
        for name in [text] if text in self.names else text.split("+", 1):
            if name not in self.names and plain(name) not in self.spelling:
                raise Unreadable(
                    f"--column {role}={text} names no column; there are {self._listed()}"
                )
            found.append(name if name in self.names else self.spelling[plain(name)])
        return tuple(found)

    def _listed(self) -> str:
        shown = [name[:40] for name in self.names[:_MOST_NAMES_SHOWN]]
        text = ", ".join(shown + ["..."] * (len(self.names) > len(shown)))
        return "".join(char if char.isprintable() else "?" for char in text)
