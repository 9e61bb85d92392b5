"""A file of reads in any format, as blocks of columns."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from peelcount_pipelines.inputs import signatures
from peelcount_pipelines.inputs.chunks import InputFile
from peelcount_pipelines.inputs.files import name_of
from peelcount_pipelines.inputs.opening import open_input
from peelcount_pipelines.inputs.streams import InputStream
from peelcount_pipelines.reads.bam import BamParser
from peelcount_pipelines.reads.htslib import decoded_columns
from peelcount_pipelines.reads.parser import Columns, Parser


class Source(NamedTuple):
    parser: Parser | BamParser
    blocks: Iterator[Columns]
    stream: InputStream  # Of the file itself.


@contextmanager
def open_reads(
    file: InputFile, threads: int, whole_records: bool, reference: str | None
) -> Iterator[Source]:
    name = name_of(file)
    with open_input(file, threads, alignments=True) as stream:
        if kind := signatures.alignment_format(stream.peek(signatures.HEAD_BYTES)):
            bam = BamParser(name, whole_records)
            with closing(decoded_columns(bam, stream, kind, reference)) as blocks:
                yield Source(bam, blocks, stream)
        else:
            parser = Parser(name, whole_records)
            yield Source(parser, parser.all_columns(stream), stream)
