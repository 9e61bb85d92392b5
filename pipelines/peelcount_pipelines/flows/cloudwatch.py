"""CloudWatch's exports, which wrap each line of an AWS log as the message of an event."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from peelcount_pipelines.flows import formats, headers
from peelcount_pipelines.flows.blocks import Block
from peelcount_pipelines.flows.delimited import RowParser
from peelcount_pipelines.flows.headers import Table
from peelcount_pipelines.flows.options import FlowOptions
from peelcount_pipelines.flows.parsed import MAX_QUOTED_TEXT, Fault, Malformed, Parsed
from peelcount_pipelines.flows.roles import has_addresses


def message_layout(messages: Iterable[str], options: FlowOptions) -> RowParser:
    messages = iter(messages)
    first = list(islice(messages, 20))
    table, _ = headers.find_table(iter(first), options)
    table = table or Table(options.fields or formats.AWS_DEFAULT_FIELDS, " ")
    return RowParser.of_table(table, options, chain(first, messages))


def parse_relaid(
    text: RowParser, rows: list[str], origins: list[int], lines: list[str], faults: list[Fault]
) -> Parsed:
    """Parse `rows`, which were drawn from the `lines` at `origins`, and blame those lines."""
    parsed = text.parse(Block.of("".join(row + "\n" for row in rows).encode(errors="replace")))
    for fault in parsed.faults:
        fault.line = origins[fault.line]
        if text.columns:
            fault.text = lines[fault.line][:MAX_QUOTED_TEXT].rstrip("\r")
    parsed.faults = sorted(faults + parsed.faults, key=lambda fault: fault.line)
    parsed.lines, parsed.next_parser = len(lines), None
    return parsed


@dataclass(frozen=True)
class CloudWatchCsv:
    """A table such as `timestamp,message`."""

    table: Table
    place: int
    text: RowParser

    @staticmethod
    def of_table(
        table: Table, options: FlowOptions, first_rows: Iterable[str]
    ) -> CloudWatchCsv | None:
        """None if the table is of another kind."""
        names = [formats.plain(name) for name in table.names]
        if "message" not in names or table.zeek_path or has_addresses(table.names, options):
            return None
        place = names.index("message")

        def messages() -> Iterator[str]:
            for line in first_rows:
                yield from headers.split_quoted(line, table.separator)[place : place + 1]

        return CloudWatchCsv(table, place, message_layout(messages(), options))

    def parse(self, block: Block) -> Parsed:
        lines, rows, origins, faults = block.lines(), [], [], []
        for at, line in enumerate(lines):
            try:
                message = "" if headers.is_blank(line) else self.table.cells(line)[self.place]
            except Malformed as cause:
                faults.append(Fault(at, cause, line.rstrip("\r")))
                continue
            if message.lower().lstrip("@") != "message":  # The header of a joined file.
                rows.append(message)
                origins.append(at)
        return parse_relaid(self.text, rows, origins, lines, faults)
