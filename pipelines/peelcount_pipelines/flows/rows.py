"""One row's cells to one flow, in plain Python.

This defines what a row means and words its faults. The kernels take the rows that are spelt in
the usual ways, and are held to this by the tests.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from peelcount.flowkeys import ABSENT, KeyPart, is_name
from peelcount_pipelines.flows import formats
from peelcount_pipelines.flows.parsed import Malformed, quoted, refuse_if_rounded
from peelcount_pipelines.flows.roles import ColumnRoles
from peelcount_pipelines.flows.times import Clock

MAX_WEIGHT = 2**63 - 1
NULLS = frozenset(["", "-", "(empty)", "null", "none", "nan", "na", "n/a", "\\n"])
SAMPLING_WARNING = (
    "some records have a sampling rate above 1 and were counted as logged; --apply-sampling "
    "multiplies by it"
)
SKIPDATA_WARNING = "the logs have SKIPDATA rows: AWS lost some flows, so the true totals are higher"

_GROUPS = re.compile(r"[1-9]\d{0,2}([,. '\xa0\u202f])\d{3}(?:\1\d{3}){0,6}(?:(?!\1)[.,]0+)?", re.A)
_DECIMAL = re.compile(r"[+-]?\d{1,40}(?:[.,]\d{0,40})?(?:[eE]\+?\d\d?)?", re.A)
_BARE_DATE = re.compile(r"\d{8}|\w{1,9}[ ./-]\w{1,9}[ ,./-]+\d{1,4}")
_TOTAL = re.compile(r"(?:grand |sub)?(?:total|sum)s?:?", re.I)
_ICMP = ("1", "58", "icmp", "icmp6")


class Flow(NamedTuple):
    key: bytes
    weight: int
    time: int


def parse_row(
    cells: Sequence[str], roles: ColumnRoles, clock: Clock, warnings: list[str]
) -> Flow | None:
    """None for a row that is no flow. A null cell is the empty string."""
    if not _is_flow(cells, roles, warnings):
        return None
    key = b"".join(_key_part(cells, roles, part) for part in roles.options.codec.parts)
    if not any(key) and any(_TOTAL.fullmatch(cell) for cell in cells):
        raise Malformed("this is a row of totals, not a flow")
    weight = _weight(cells, roles, warnings)
    time = _time(cells, roles, clock, warnings) if roles.options.needs_time else 0
    return Flow(key, weight, time)


def start_text(cells: Sequence[str], roles: ColumnRoles) -> tuple[str, str]:
    """The name and text of the cell with the start. Of two, the second stands in for a zero, or
    completes a date."""
    first, last = roles.places["time"][0], roles.places["time"][-1]
    place = last if cells[first] in ("", "0") else first
    if first != last and cells[last] and _BARE_DATE.fullmatch(cells[first]):
        is_time_of_day = re.match(r"\d\d?:", cells[last])
        return roles.names[last], f"{cells[first]} {cells[last]}" if is_time_of_day else cells[last]
    return roles.names[place], cells[place]


def _is_flow(cells: Sequence[str], roles: ColumnRoles, warnings: list[str]) -> bool:
    if "idle" in roles.places:
        return bool(cells[roles.places["idle"][0]])
    if "gate" not in roles.places or not roles.format.gate:
        return True
    value = cells[roles.places["gate"][0]]
    if not value or re.fullmatch(roles.format.gate.flow, value, re.I):
        return True
    if roles.format is formats.AWS and value.upper() != "NODATA":
        if value.upper() != "SKIPDATA":
            raise Malformed(f"log-status {quoted(value)} is not OK, NODATA or SKIPDATA")
        warnings.append(SKIPDATA_WARNING)
    return False


def _first(cells: Sequence[str], roles: ColumnRoles, role: str) -> tuple[str, str]:
    places = roles.places[role]
    place = places[0] if cells[places[0]] else places[-1]
    return roles.names[place], cells[place]


def _key_part(cells: Sequence[str], roles: ColumnRoles, part: KeyPart) -> bytes:
    name, text = _first(cells, roles, part.field)
    if not text:
        if not roles.may_lack(part.field):
            raise Malformed(f"{name} is missing")
        return ABSENT
    if roles.format is formats.NFDUMP and part.field == "dport" and "proto" in roles.places:
        icmp = re.fullmatch(r"([0-9]{1,3})\.([0-9]{1,3})", text)
        if icmp and _first(cells, roles, "proto")[1].lower() in _ICMP:
            text = str(256 * int(icmp[1]) + int(icmp[2]))  # As NetFlow itself packs them.
    try:
        return _encoded(part, text[:200], roles.format)
    except ValueError as cause:
        hint = " (Argus cut it short; widen the field)" if text.endswith("*") else ""
        raise Malformed(f"{name} {quoted(text)} {cause}{hint}") from None


@lru_cache(1 << 14)
def _encoded(part: KeyPart, text: str, form: formats.Format) -> bytes:
    is_port = part.field in ("sport", "dport")
    if (is_port or part.field == "proto") and (_GROUPS.fullmatch(text) or _DECIMAL.fullmatch(text)):
        text = str(_whole_number(text))
    encoded = part.encode(text)
    if is_name(encoded) and is_port and form is not formats.ARGUS:
        raise ValueError("is not a port")
    if is_name(encoded) and part.field == "proto" and form is formats.AWS:
        raise ValueError("is not a protocol")
    return encoded


def _weight(cells: Sequence[str], roles: ColumnRoles, warnings: list[str]) -> int:
    role = roles.options.weight
    counts = [_count(cells, roles, place) for place in roles.places.get(role, ()) if cells[place]]
    if role == "flows":
        weight = max(1, sum(counts))
    elif counts or roles.may_lack(role):
        weight = sum(counts)
        warnings += [f"some flows have no count of {role}; they add 0"] * (not counts)
    else:
        raise Malformed(f"{roles.sources[role][0]} is missing")
    if "sampling" in roles.places and cells[place := roles.places["sampling"][0]]:
        if roles.options.apply_sampling:
            weight *= max(1, _count(cells, roles, place))
        elif not re.fullmatch(r"0*1?(?:[.,]0*)?", cells[place]):
            warnings.append(SAMPLING_WARNING)
    if weight > MAX_WEIGHT:
        raise Malformed(f"{weight} {role} is more than a count can hold (2^63 - 1)")
    return weight


def _count(cells: Sequence[str], roles: ColumnRoles, place: int) -> int:
    try:
        return _whole_number(cells[place])
    except ValueError as cause:
        raise Malformed(f"{roles.names[place]} {quoted(cells[place])} {cause}") from None


def _whole_number(text: str) -> int:
    if groups := _GROUPS.fullmatch(text):
        if re.fullmatch(r"\d+\.\d{3}", text):
            raise ValueError("is ambiguous: the point may mark decimals or thousands")
        text = text.replace(groups[1], "")
    if not _DECIMAL.fullmatch(text):
        if re.fullmatch(r"[\d.]+ ?[KMGT]i?B?", text[:60], re.I):
            raise ValueError("is rounded (export plain numbers: nfdump -N, or ra without -H)")
        raise ValueError("is not a number")
    refuse_if_rounded(text)
    number = Decimal(text.replace(",", "."))
    if number < 0:
        raise ValueError("is negative")
    if number != int(number):
        raise ValueError("is not a whole number")
    return int(number)


def _time(cells: Sequence[str], roles: ColumnRoles, clock: Clock, warnings: list[str]) -> int:
    name, text = start_text(cells, roles)
    if not text:
        raise Malformed(f"{name} is missing, so the flow has no window")
    try:
        return clock.parse(text, warnings)
    except Malformed as cause:
        raise type(cause)(f"the time {quoted(text)} in {name} {cause}") from None
