"""Answering a stream of keys, in the order asked, for one window or for each in turn."""

from __future__ import annotations

import pickle
import sys
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

from peelcount.errors import UsageError
from peelcount.keys.batch import Keys
from peelcount.keys.kmers import KmerCodec
from peelcount.parallel import ordered_map
from peelcount.results.result import Result
from peelcount.store.stored import StoredWindow
from peelcount.times import iso_time
from peelcount_pipelines.inputs.chunks import InputFile, Split
from peelcount_pipelines.tools.key_files import Asked
from peelcount_pipelines.tools.lines import Text, kmer_lines, plain_lines, text_lines

_FEW_PIECES = 8
_FEW_ANSWERS = 40_000  # Plain Python has written them before the kernels would have loaded.
_PIECE_KEYS = 1 << 17  # Few enough that their lines stay in the cache, and reuse memory.


def kmer_codec(result: Result, use: str) -> KmerCodec:
    if not isinstance(result.codec, KmerCodec):
        raise UsageError(f"{use} needs k-mer counts, and {result.path} holds other keys")
    return result.codec


def kmers_of(file: InputFile, codec: KmerCodec, reference: str | None = None) -> Iterator[Asked]:
    from peelcount_pipelines.reads.reader import KmerReader

    reader = KmerReader(codec, reference=reference)
    return (Asked(chunk.keys) for chunk in reader.read([Split(file)]))


def answers(
    result: Result, batches: Iterable[Asked], windows: list[int], threads: int
) -> Iterator[Text]:
    """If several windows are asked, each line begins with its window's start."""
    pieces = (piece for batch in batches for piece in _pieces(batch))
    head = list(islice(pieces, _FEW_PIECES))
    count = sum(len(piece.keys) for piece in head)
    if not head:
        print("peelcount: warning: the input holds no key to ask for", file=sys.stderr)
    elif len(head) < _FEW_PIECES and count * (len(windows) + 1) <= _FEW_ANSWERS:
        yield from _few_answers(result, head, windows)
    elif len(windows) == 1:
        answer = partial(_answer, result, result.stored(windows[0]), b"")
        yield from ordered_map(answer, chain(head, pieces), threads)
    else:
        # Every window needs all the keys, and a pipe gives them only once.
        with tempfile.SpooledTemporaryFile(1 << 24) as spool:
            spooled = 0
            for piece in chain(head, pieces):
                pickle.dump(piece, spool)
                spooled += 1
            for stored in map(result.stored, windows):
                spool.seek(0)
                answer = partial(_answer, result, stored, _start(stored))
                again = (pickle.load(spool) for _ in range(spooled))
                yield from ordered_map(answer, again, threads if count > _PIECE_KEYS else 1)
                stored.unload()


def _pieces(batch: Asked) -> Iterator[Asked]:
    for start in range(0, len(batch.keys), _PIECE_KEYS):
        span = start, min(start + _PIECE_KEYS, len(batch.keys))
        spelling = None if batch.spelling is None else batch.spelling.slice(*span)
        yield Asked(batch.keys.slice(*span), spelling)


def _answer(result: Result, stored: StoredWindow, prefix: bytes, asked: Asked) -> Text:
    counts = stored.query(asked.keys)
    if asked.spelling is None:
        return kmer_lines(asked.keys, kmer_codec(result, "query").k, counts, prefix)
    return text_lines(asked.spelling, counts, prefix)


def _few_answers(result: Result, pieces: list[Asked], windows: list[int]) -> Iterator[Text]:
    texts: list[bytes] = []
    for piece in pieces:
        if piece.spelling is None:
            texts += map(str.encode, result.codec.decode(piece.keys))
        else:
            texts += piece.spelling.to_list()
    keys = Keys.concat([piece.keys for piece in pieces])
    for stored in map(result.stored, windows):
        yield plain_lines(texts, stored.query(keys), _start(stored) if len(windows) > 1 else b"")
        stored.unload()


def _start(stored: StoredWindow) -> bytes:
    return f"{iso_time(stored.span[0]) if stored.span else '-'} ".encode()
