"""Flows in JSON. Arrow reads a block by column; if anything is amiss, Python reads it by line.

Arrow needs one type for each field and cannot say which line is at fault, which is all that the
second way is for.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from peelcount_pipelines.flows import formats, frame_kernels
from peelcount_pipelines.flows.blocks import TOO_DEEP, Block, BrokenFrame
from peelcount_pipelines.flows.cloudwatch import message_layout, parse_relaid
from peelcount_pipelines.flows.columns import as_block, as_text, nested_column
from peelcount_pipelines.flows.delimited import RowParser
from peelcount_pipelines.flows.options import FlowOptions
from peelcount_pipelines.flows.parsed import Fault, Malformed, Parsed, Unreadable
from peelcount_pipelines.flows.roles import ColumnRoles, find_roles, has_addresses

Record = dict[str, Any]
Path = tuple[str, ...]

_SAMPLE_SIZES = (10, 100, 1000)
_NETFLOW_WARNING = (
    "Suricata's netflow events were skipped; if the log has no flow events, count them with "
    "--format suricata-netflow"
)
_DECODER = json.JSONDecoder(strict=False)
_NUMERIC_ROLES = ("sport", "dport", "bytes", "packets", "flows", "sampling")
_NUMERIC_NAMES = ("ip_proto", "orig_ip_bytes", "orig_pkts", "jsonPayload/connection/protocol")


@dataclass(frozen=True, eq=False)
class JsonLayout:
    """Reads a block either way. A subclass says which rows of text the records become."""

    text: RowParser
    schema: pa.Schema

    def rows_of_table(self, table: pa.Table) -> tuple[Block, int]:
        """The rows, and the number of records that are no flow."""
        raise NotImplementedError

    def rows_of_record(self, record: Record) -> tuple[list[str], int]:
        raise NotImplementedError

    def parse(self, block: Block) -> Parsed:
        lines, verdict = frame_kernels.check_json_lines(block.data, 0, block.size)
        if verdict != frame_kernels.FINE or not block.size:
            return self.parse_slowly(block)
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(pa.py_buffer(block.buffer)[: block.size]),
                pyarrow.json.ReadOptions(use_threads=False, block_size=block.size + 1),
                pyarrow.json.ParseOptions(self.schema, unexpected_field_behavior="ignore"),
            )
            rows, skipped = self.rows_of_table(table)
        except (pa.ArrowException, UnicodeError):
            return self.parse_slowly(block)
        parsed = self.text.parse(rows)
        if parsed.faults:
            return self.parse_slowly(block)
        parsed.lines, parsed.skipped = lines, parsed.skipped + skipped
        parsed.next_parser = None
        return parsed

    def parse_slowly(self, block: Block) -> Parsed:
        lines, rows, origins, faults, skipped = block.lines(), [], [], [], 0
        for at, line in enumerate(lines):
            try:
                for record in records_of(line):
                    its_rows, its_skipped = self.rows_of_record(record)
                    rows += its_rows
                    origins += [at] * len(its_rows)
                    skipped += its_skipped
            except Malformed as cause:
                faults.append(Fault(at, cause, line.rstrip("\r")))
                if not self.text.options.skip_bad_records:
                    break
        parsed = parse_relaid(self.text, rows, origins, lines, faults)
        parsed.skipped += skipped
        return parsed


@dataclass(frozen=True, eq=False)
class FlowRecords(JsonLayout):
    """One flow, or another event, in each record."""

    roles: ColumnRoles
    paths: dict[str, Path]

    def parse(self, block: Block) -> Parsed:
        parsed = super().parse(block)
        has_no_flows = self.roles.format is formats.SURICATA and not len(parsed.weights)
        if has_no_flows and block.buffer.find(b'"netflow"', 0, block.size) >= 0:
            parsed.warnings.append(_NETFLOW_WARNING)
        return parsed

    def rows_of_table(self, table: pa.Table) -> tuple[Block, int]:
        columns = {name: nested_column(table, path) for name, path in self.paths.items()}
        if (gate := self.roles.format.gate) and _is_gated_here(self.roles):
            kind = as_text(columns[self.roles.sources["gate"][0]])
            kind.validate(full=True)  # A pattern does not match across bytes that are not UTF-8.
            is_flow = pc.match_substring_regex(kind, f"^(?s:{gate.flow})$", ignore_case=True)
            has_proof = pa.scalar(False)
            for name in self.roles.sources.get("proof", ()):
                has_proof = pc.or_(has_proof, columns[name].is_valid())
            is_flow = pc.coalesce(is_flow, has_proof)
            columns = {name: column.filter(is_flow) for name, column in columns.items()}
        texts = [as_text(columns[name]) for name in self.text.table.names]
        return as_block(texts), len(table) - len(texts[0])

    def rows_of_record(self, record: Record) -> tuple[list[str], int]:
        return _flow_rows(record, self.roles, self.paths, self.text.table.names)


def _is_gated_here(roles: ColumnRoles) -> bool:
    """Events of other types may be most of a file, so they are dropped before they become text."""
    return "gate" in roles.sources and roles.format not in (formats.AWS, formats.ARGUS)


def _flow_rows(
    record: Record, roles: ColumnRoles, paths: dict[str, Path], names: Iterable[str]
) -> tuple[list[str], int]:
    if (gate := roles.format.gate) and _is_gated_here(roles):
        kind = _field(record, paths[roles.sources["gate"][0]])
        proofs = (_field(record, paths[name]) for name in roles.sources.get("proof", ()))
        if kind is None and all(proof is None for proof in proofs):
            return [], 1
        if kind is not None and not re.fullmatch(gate.flow, _text(kind), re.I):
            return [], 1
    return ["\t".join(_text(_field(record, paths[name])) for name in names)], 0


@dataclass(frozen=True, eq=False)
class CloudWatchRecords(JsonLayout):
    """Records that wrap lines of an AWS log: one in `message`, or many in `logEvents`."""

    def rows_of_table(self, table: pa.Table) -> tuple[Block, int]:
        events = nested_column(table, ["logEvents"])
        is_data = pc.not_equal(nested_column(table, ["messageType"]), "CONTROL_MESSAGE")
        if events.null_count:
            messages = pc.coalesce(*(nested_column(table, [n]) for n in ("message", "@message")))
            if events.null_count < len(events) or messages.null_count or is_data.false_count:
                raise pa.ArrowInvalid("records of several shapes")
            return as_block([messages]), 0
        messages = pc.struct_field(events.filter(is_data.fill_null(True)).flatten(), "message")
        if messages.null_count:
            raise pa.ArrowInvalid("an event has no message")
        return as_block([messages]), len(events.flatten()) - len(messages)

    def rows_of_record(self, record: Record) -> tuple[list[str], int]:
        return _messages(record)


def _messages(record: Record) -> tuple[list[str], int]:
    events = record.get("logEvents")
    events = events if isinstance(events, list) else [record]
    if record.get("messageType") == "CONTROL_MESSAGE" or "searchedCompletely" in record:
        return [], len(events)
    messages = [_field(event, ("message",)) or _field(event, ("@message",)) for event in events]
    if not all(isinstance(message, str) for message in messages):
        raise Malformed("a CloudWatch event has no message")
    return list(map(_text, messages)), 0


def records_of(line: str) -> list[Record]:
    """The objects on a line: one as a rule, none if it is blank or a remark."""
    line = line.strip(" \t\r\ufeff\x1a")
    if line.startswith(("#", "//", "```")):
        return []
    if line.count("{") + line.count("[") > frame_kernels.MAX_JSON_DEPTH:
        block = Block.of(line.encode())
        if frame_kernels.check_json_lines(block.data, 0, block.size)[1] == frame_kernels.TOO_DEEP:
            raise Malformed(TOO_DEEP)
    records, at = [], 0
    while at < len(line):
        try:
            record, at = _DECODER.raw_decode(line, at)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "a value is too large").lower().removesuffix(" at")
            raise Malformed(f"this is not valid JSON ({cause})") from None
        if not isinstance(record, dict):
            raise Malformed("this is not a JSON object")
        records.append(record)
        while line[at : at + 1] in (" ", "\t", "\r", ","):
            at += 1
    return records


def _field(value: Any, path: Path) -> Any:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.replace("\t", " ").replace("\n", " ")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)
    return "" if value is None else str(value) if type(value) is int else json.dumps(value)


def _leaves(record: Record, above: Path = ()) -> Iterator[tuple[Path, Any]]:
    for name, value in record.items():
        if not name.isprintable() or "\ufffd" in name:
            continue  # Arrow could not be asked for it.
        if isinstance(value, dict):
            yield from _leaves(value, (*above, name))
        else:
            yield (*above, name), value


def _sound_records(lines: Iterable[str]) -> Iterator[Record]:
    for line in lines:
        with suppress(Malformed):
            yield from records_of(line)


def json_layout(first_lines: Callable[[], Iterable[str]], options: FlowOptions) -> JsonLayout:
    """The layout that a file's first records show."""
    for most in _SAMPLE_SIZES:  # A field that the first few lack may come later.
        with suppress(Unreadable):
            return _layout(first_lines, options, most)
    return _layout(first_lines, options, None)


def _layout(
    first_lines: Callable[[], Iterable[str]], options: FlowOptions, most: int | None
) -> JsonLayout:
    later = _sound_records(first_lines())
    first = list(islice(later, most))
    if not first:
        for at, line in enumerate(first_lines()):
            try:
                records_of(line)
            except Malformed as cause:
                raise BrokenFrame(f"{cause}; export it again", at) from None
        raise BrokenFrame("there is no whole JSON record here")
    leaves = [leaf for record in first for leaf in _leaves(record)]
    examples = dict(leaves) | {path: value for path, value in leaves if value is not None}
    paths = {"/".join(path): path for path in examples}
    names = tuple(paths)
    has_messages = {"logEvents", "message", "@message"} & set(names)
    if has_messages and not formats.recognise(names).gate and not has_addresses(names, options):
        return _cloudwatch_layout(chain(first, later), options)

    roles = find_roles(names, options, sparse=True).narrowed
    needed = (*(part.field for part in options.codec.parts), options.weight, "time")
    unseen = [role for role in needed if not paths.keys() & roles.sources.get(role, names)]
    if len(first) == most and set(unseen) - {"action"}:
        raise Unreadable(f"the first {most} records have no {unseen[0]}")
    paths = {name: paths.get(name) or tuple(name.split("/")) for name in roles.names}
    dropped = ("gate", "proof") if _is_gated_here(roles) else ()
    sources = {role: found for role, found in roles.sources.items() if role not in dropped}
    row_roles = ColumnRoles(options, roles.format, roles.names, sources).narrowed
    rows = (_flow_rows(record, roles, paths, row_roles.names)[0] for record in chain(first, later))
    text = RowParser.of_columns(row_roles, chain.from_iterable(rows))
    types = {path: _arrow_type(examples.get(path), name, roles) for name, path in paths.items()}
    return FlowRecords(text, pa.schema(_fields(types)), roles, paths)


def _cloudwatch_layout(records: Iterable[Record], options: FlowOptions) -> JsonLayout:
    def messages() -> Iterator[str]:
        for record in records:
            with suppress(Malformed):
                yield from _messages(record)[0]

    names = ("messageType", "message", "@message")
    events = pa.list_(pa.struct([("message", pa.string())]))
    schema = pa.schema([*((name, pa.string()) for name in names), ("logEvents", events)])
    return CloudWatchRecords(message_layout(messages(), options), schema)


def _arrow_type(example: Any, name: str, roles: ColumnRoles) -> pa.DataType:
    """A wrong guess costs only time."""
    is_time = name in roles.sources.get("time", ())
    if example is None and roles.format is formats.GCP and name.endswith("_sent"):
        return pa.string()
    if example is None:
        is_numeric = any(name in roles.sources.get(role, ()) for role in _NUMERIC_ROLES)
        return pa.int64() if is_numeric or name in _NUMERIC_NAMES else pa.string()
    if isinstance(example, float) or (is_time and isinstance(example, int) and 0 < example < 2**32):
        return pa.float64()
    return pa.int64() if isinstance(example, int) else pa.string()


def _fields(types: dict[Path, pa.DataType]) -> list[pa.Field]:
    fields = []
    for name in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == name}
        kind = inner[()] if () in inner else pa.struct(_fields(inner))
        fields.append(pa.field(name, kind))
    return fields
