"""Files to batches of keys."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics

from peelcount.keys.kmers import KmerCodec
from peelcount_pipelines.inputs.chunks import Chunk, InputFile, Reader, Split
from peelcount_pipelines.inputs.feed import Feed
from peelcount_pipelines.inputs.files import is_url, list_inputs
from peelcount_pipelines.inputs.lists import expand_lists

SPLIT_BYTES = 64 << 20
_FILES_PER_TASK = 1000
_LEAST_TASKS = 16

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def count_chunk(chunk: Chunk) -> Chunk:
    tally = chunk.tally
    for name, count in (("records", tally.records), ("skipped", tally.skipped)):
        Metrics.counter("peelcount", name).inc(count)
    return chunk


def tasks_of(files: list[InputFile], split_bytes: int) -> Iterator[list[InputFile]]:
    """Small files travel together, so that their batches are full, but not all to one worker."""
    most = min(split_bytes // 4, sum(file.size or 0 for file in files) // _LEAST_TASKS)
    task: list[InputFile] = []
    size = 0
    for file in files:
        if task and (size + (file.size or 0) > most or len(task) == _FILES_PER_TASK):
            yield task
            task, size = [], 0
        task.append(file)
        size += file.size or 0
    yield task


def _anchored(path: str) -> str:
    """Workers start in another folder. `abspath` would cancel a `..` against a link before it."""
    return os.path.join(os.getcwd(), path if os.path.lexists(path) else os.path.expanduser(path))


class ReadFiles(beam.PTransform):
    """Paths -> chunks. Workers list the files, cut them into ranges and read those."""

    def __init__(
        self,
        paths: Paths,
        reader: Reader,
        split_bytes: int = SPLIT_BYTES,
        exclude: str | None = None,
    ) -> None:
        super().__init__()
        several = [paths] if isinstance(paths, str | os.PathLike) else paths
        names = expand_lists(os.fspath(path) for path in several)
        self._patterns = [name if is_url(name) else _anchored(name) for name in names]
        self._reader, self._split_bytes, self._exclude = reader, split_bytes, exclude

    def expand(self, pipeline: Any) -> Any:
        reader, split_bytes, exclude = self._reader, self._split_bytes, self._exclude

        def split(files: list[InputFile]) -> Iterable[list[Split]]:
            if len(files) > 1:
                return [[Split(file) for file in files]]
            return [[part] for part in reader.split(files[0], split_bytes)]

        def read(splits: list[Split]) -> Iterator[Chunk]:
            return (count_chunk(replace(it, codec=reader.codec)) for it in reader.read(splits))

        return (
            pipeline
            | "Patterns" >> beam.Create([self._patterns])
            | "List" >> beam.FlatMap(lambda p: tasks_of(list_inputs(p, exclude), split_bytes))
            | "Split" >> beam.FlatMap(split)
            | "Spread" >> beam.Reshuffle()
            | "Read" >> beam.FlatMap(read).with_output_types(Chunk)
        )


class ReadFeed(beam.PTransform):
    """The chunks of a feed in this very process, all in one bundle."""

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._token = feed.token

    def expand(self, pipeline: Any) -> Any:
        token = self._token

        def read(_: bytes) -> Iterator[Chunk]:
            with closing(Feed.claim(token)) as chunks:
                yield from map(count_chunk, chunks)

        return pipeline | beam.Impulse() | "Read" >> beam.FlatMap(read).with_output_types(Chunk)


class ReadKmers(ReadFiles):
    """FASTQ, FASTA, SAM, BAM or CRAM files -> batches of their k-mers."""

    def __init__(
        self,
        paths: Paths,
        k: int = 21,
        canonical: bool = True,
        split_bytes: int = SPLIT_BYTES,
        *,
        min_quality: int | None = None,
        reference: str | os.PathLike[str] | None = None,
    ) -> None:
        from peelcount_pipelines.reads.quality import check_min_quality
        from peelcount_pipelines.reads.reader import KmerReader

        check_min_quality(min_quality)
        fasta = None if reference is None else os.fspath(reference)
        fasta = fasta if fasta is None or is_url(fasta) else _anchored(fasta)
        self.codec = KmerCodec(k, canonical)
        reader = KmerReader(self.codec, as_text=True, min_quality=min_quality, reference=fasta)
        super().__init__(paths, reader, split_bytes)


class ReadFlows(ReadFiles):
    """Flow logs -> batches of their keys, weights and start times. `where` is as --where."""

    def __init__(
        self,
        paths: Paths,
        key: str = "src",
        weight: str = "bytes",
        timezone: str = "UTC",
        where: str | Sequence[str] = (),
    ) -> None:
        from peelcount_pipelines.flows.reader import FlowReader

        conditions = (where,) if isinstance(where, str) else tuple(where)
        reader = FlowReader(key, weight, timezone, needs_time=True, where=conditions)
        self.codec = reader.codec
        super().__init__(paths, reader)
