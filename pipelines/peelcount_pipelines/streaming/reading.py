"""Reading one file so that a fault in it spoils nothing, and no record is counted twice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from peelcount_pipelines.inputs.chunks import COUNTS, Chunk, InputFile, InputTally, Reader, Split
from peelcount_pipelines.streaming.counted import Counted

_HELD_BYTES = 64 << 20


def checked_chunks(reader: Reader, file: InputFile, threads: int) -> Iterable[Chunk]:
    """Raises before it gives any chunk, since counts cannot be taken back out of a sketch.

    A file too large to hold is read twice.
    """
    held, size = [], 0
    for chunk in reader.read([Split(file)], threads):
        size += chunk.keys.data.nbytes + 256 * len(chunk.bad_records)
        size += 0 if chunk.weights is None else 3 * chunk.weights.nbytes
        held.append(chunk)
        if size > _HELD_BYTES:
            held.clear()
    return held if size <= _HELD_BYTES else reader.read([Split(file)], threads)


def uncounted(chunks: Iterable[Chunk], counted: Counted) -> Iterator[Chunk]:
    """What follows the part of a file that is already counted. Keeps `counted` up to date."""
    keys, tally = 0, Counter[str]()
    for chunk in chunks:
        skip = min(max(counted.keys - keys, 0), len(chunk.keys))
        keys += len(chunk.keys)
        tally.update({name: getattr(chunk.tally, name) for name in COUNTS})
        added = tally - Counter(counted.tally)
        counted.keys, counted.tally = max(counted.keys, keys), dict(tally | Counter(counted.tally))
        yield Chunk(
            chunk.keys.slice(skip, len(chunk.keys)) if skip else chunk.keys,
            InputTally(**added, warnings=chunk.tally.warnings, findings=chunk.tally.findings),  # type: ignore[arg-type]
            None if chunk.weights is None else chunk.weights[skip:],
            None if chunk.times is None else chunk.times[skip:],
            chunk.bad_records[len(chunk.bad_records) - added["bad"] :],
        )
    counted.whole = True
