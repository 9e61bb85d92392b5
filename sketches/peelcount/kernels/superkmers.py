"""Super-k-mers: runs of neighbouring k-mers that share a minimizer, and so a partition.

A run is stored in a fixed number of words as packed text (see `kmers.pack`), followed by a single
set bit that marks its end. Of its two strands one is chosen by content, so that the same stretch
of a genome gives the same words from whichever strand it was read.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numba.extending import intrinsic
from numpy import int64, uint32, uint64

from peelcount.kernels.constants import MINIMIZER_ORDER, MINIMIZER_SALT, MINIMIZER_SPREAD
from peelcount.kernels.jit import checked_pointer, inline, kernel, prefetch, scale
from peelcount.kernels.kmers import forward_word, reverse_word

_TILE = 2048  # Positions whose minimizers are found together, in the first-level cache.
_MARGIN = 384  # Room for the m-mers of a tile's last k-mer, and for whole vectors.
_LANES = 16
_AHEAD = 12
_ONE, _ALL_ONES = uint64(1), uint64(2**64 - 1)
_SPREAD = uint64(0x9E3779B97F4A7C15)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_INT32, _LANES)


def _in_every_lane(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_VECTOR(None), builder.trunc(value, _INT32), _INT32(0))
    return builder.shuffle_vector(one, one, _VECTOR(None))


def _lanes(value: int) -> Any:
    return _VECTOR([value] * _LANES)


@intrinsic
def _hash_sixteen(typing: Any, out: Any, at: Any, text: Any, m: Any) -> Any:
    """The hashes of the canonical m-mers at the first 16 of 32 packed bases, to `out[at:]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, bits = arguments[2], builder.shl(arguments[3], _INT64(1))
        low, high = (_in_every_lane(builder, it) for it in (word, builder.lshr(word, _INT64(32))))
        bases = builder.or_(
            builder.lshr(low, _VECTOR([2 * lane for lane in range(_LANES)])),
            builder.shl(
                builder.shl(high, _lanes(1)), _VECTOR([31 - 2 * lane for lane in range(_LANES)])
            ),
        )
        spare = _in_every_lane(builder, builder.sub(_INT64(32), bits))
        reverse = builder.and_(builder.not_(bases), builder.lshr(_lanes(-1), spare))
        for step in (16, 8, 4, 2):  # Swapping halves, then quarters and so on reverses the bases.
            mask, by = _lanes((2**32 - 1) // (2**step + 1)), _lanes(step)
            bases = builder.or_(
                builder.and_(builder.lshr(bases, by), mask),
                builder.shl(builder.and_(bases, mask), by),
            )
        forward = builder.lshr(bases, spare)
        least = builder.select(builder.icmp_unsigned("<", forward, reverse), forward, reverse)
        hashes = builder.mul(builder.xor(least, _lanes(MINIMIZER_SALT)), _lanes(MINIMIZER_ORDER))
        address = checked_pointer(context, builder, signature, arguments, _LANES)
        builder.store(hashes, builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return types.void(out, types.int64, types.uint64, types.int64), generate


@intrinsic
def _changes(typing: Any, values: Any, at: Any) -> Any:
    """A bit for each of the 64 values from `at` on, set if the next value differs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = checked_pointer(context, builder, signature, arguments, 65)
        these, following = (
            builder.load(builder.bitcast(address, ir.VectorType(_INT32, 64).as_pointer()), align=4)
            for address in (first, builder.gep(first, [_INT64(1)]))
        )
        return builder.bitcast(builder.icmp_unsigned("!=", these, following), _INT64)

    return types.uint64(values, types.int64), generate


@inline
def _widen(values: np.ndarray, step: int, count: int, out: np.ndarray) -> None:
    for at in range(uint64(count)):
        out[at] = min(values[at], values[at + uint64(step)])


@inline
def _bin_of(minimizer: uint32, bins: int) -> uint64:
    return uint64(uint32(minimizer * MINIMIZER_SPREAD)) * uint64(bins) >> uint64(32)


@inline
def _store_run(
    packed: np.ndarray, start: int, bases: int, veto: int, words: int, out: np.ndarray, row: int
) -> None:
    last, bits = bases >> 5, uint64(2 * (bases & 31))
    mask = _ALL_ONES if last else (_ONE << bits) - _ONE
    ours = ~reverse_word(packed, start) & mask
    theirs = ~forward_word(packed, start + bases - 32) & mask
    if words == 1:
        out[uint64(row)] = min(ours, theirs | uint64(veto)) | (_ONE << bits)
        return
    flip = uint64(-int64(theirs < ours) & ~veto)
    for word in range(words):  # Without a branch, since lengths and strands are random.
        inside = min(word, last)
        ours = ~reverse_word(packed, start + 32 * inside)
        theirs = ~forward_word(packed, start + bases - 32 * inside - 32)
        chosen = ours ^ (ours ^ theirs) & flip
        ending = chosen & ((_ONE << bits) - _ONE) | (_ONE << bits)
        full, ends = uint64(-int64(word < last)), uint64(-int64(word == last))
        out[uint64(row * words + word)] = chosen & full | ending & ends


@kernel
def cut(
    packed: np.ndarray,
    spans: np.ndarray,
    k: int,
    m: int,
    veto: int,
    words: int,
    bins: int,
    runs: np.ndarray,
    homes: np.ndarray,
) -> int:
    """Fill `runs` and each one's bin, and return their number. The rest is as in `kmers`."""
    least, spare = np.zeros(_TILE + _MARGIN, np.uint32), np.zeros(_TILE + _MARGIN, np.uint32)
    window, longest = k - m + 1, 32 * words - k
    found, base, limit = 0, 0, 0
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        while start < end:
            if min(end, start + longest + 64) > limit:
                base = start & ~31
                limit, count = base + _TILE, _TILE + window
                for at in range(0, min(count, 32 * len(packed) - 64 - base), _LANES):
                    _hash_sixteen(least, at, ~reverse_word(packed, base + at), m)
                covered = 1
                while covered < window:  # Each pass doubles the m-mers that a value stands for.
                    step = min(covered, window - covered)
                    _widen(least, step, count - step, spare)
                    least, spare, covered = spare, least, covered + step
            # `ends` marks each k-mer that is the last of its run, for the 64 from `origin` on.
            origin, ends = start, _changes(least, start - base)
            while not ends and origin + 64 < min(end, start + longest):
                origin += 64
                ends = _changes(least, origin - base)
            if end - origin <= 64:
                ends = (ends | _ALL_ONES << uint64(end - origin - 1)) & (
                    _ALL_ONES >> uint64(64 - end + origin)
                )
            elif not ends:
                ends = _ONE << uint64(63)
            while ends:
                stop = origin + int64(trailing_zeros(ends)) + 1
                if stop - start > longest:
                    stop = start + longest
                else:
                    ends &= ends - _ONE
                homes[uint64(found)] = _bin_of(least[uint64(start - base)], bins)
                if words == 1:  # Spelt out, so that the usual cases are unrolled.
                    _store_run(packed, start, stop - start + k - 1, veto, 1, runs, found)
                elif words == 2:
                    _store_run(packed, start, stop - start + k - 1, veto, 2, runs, found)
                else:
                    _store_run(packed, start, stop - start + k - 1, veto, words, runs, found)
                start, found = stop, found + 1
    return found


@kernel
def bins_of_kmers(keys: np.ndarray, words: int, k: int, m: int, bins: int) -> np.ndarray:
    """The bin that `cut` gives the run of each of these k-mers."""
    count, window = len(keys) // words, k - m + 1
    out, hashes = np.empty(count, np.int64), np.empty(window + _LANES, np.uint32)
    for row in range(count):
        # A key has its last base lowest, so its complement is the other strand as packed text.
        for at in range(0, window, _LANES):
            word = row * words + (at >> 5)
            text = keys[uint64(word)]
            if at & 16:
                following = keys[uint64(word + 1)] if (at >> 5) + 1 < words else uint64(0)
                text = text >> uint64(32) | following << uint64(32)
            _hash_sixteen(hashes, at, ~text, m)
        least = hashes[0]
        for at in range(uint64(window)):
            least = min(least, hashes[at])
        out[row] = _bin_of(least, bins)
    return out


@inline
def _hash_run(runs: np.ndarray, row: int, words: int) -> uint64:
    mixed = uint64(0)
    for word in range(words):
        mixed = ((mixed >> uint64(29)) ^ mixed ^ runs[uint64(row * words + word)]) * _SPREAD
    return mixed


@inline
def _count_runs(
    runs: np.ndarray, words: int, slots: np.ndarray, distinct: np.ndarray, counts: np.ndarray
) -> int:
    rows, size, found = len(runs) // words, uint64(len(slots)), 0
    for row in range(rows):
        prefetch(slots, scale(_hash_run(runs, min(row + _AHEAD, rows - 1), words), size))
        slot = scale(_hash_run(runs, row, words), size)
        while True:
            held = int64(slots[slot])  # One more than the run's number, as the text is padded.
            if held == 0:
                counts[uint64(found)], found = 1, found + 1
                slots[slot] = found
                for word in range(words):
                    distinct[uint64(found * words + word)] = runs[uint64(row * words + word)]
                break
            differs = uint64(0)
            for word in range(words):
                differs |= distinct[uint64(held * words + word)] ^ runs[uint64(row * words + word)]
            if not differs:
                counts[uint64(held - 1)] += 1
                break
            slot = slot + _ONE if slot + _ONE < size else uint64(0)
    return found


@kernel
def count_runs(runs: np.ndarray, words: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each run once: as packed text, the spans at which its k-mers start, and its count."""
    rows = len(runs) // words
    slots, counts = np.zeros(2 * rows + 1, np.uint32), np.empty(rows, np.int64)
    distinct = np.empty((rows + 1) * words + 3, np.uint64)
    if words == 1:
        found = _count_runs(runs, 1, slots, distinct, counts)
    elif words == 2:
        found = _count_runs(runs, 2, slots, distinct, counts)
    else:
        found = _count_runs(runs, words, slots, distinct, counts)
    spans = np.empty((found, 2), np.int64)
    for row in range(found):
        bases = int64(0)
        for word in range(words):
            value = distinct[uint64((row + 1) * words + word)]
            bases = 32 * word + (63 - int64(leading_zeros(value))) // 2 if value else bases
        spans[row, 0] = 32 * ((row + 1) * words - 1)
        spans[row, 1] = spans[row, 0] + bases - k + 1
    return distinct, spans, counts[:found]


@kernel
def repeat_counts(spans: np.ndarray, counts: np.ndarray, total: int) -> np.ndarray:
    """Each run's count, once for each of its k-mers."""
    out, found = np.empty(total + _LANES, np.int64), 0
    for row in range(len(counts)):
        stop, count = found + spans[row, 1] - spans[row, 0], counts[row]
        for first in range(found, stop, _LANES):  # Too many at once is quicker than just enough.
            for lane in range(_LANES):
                out[uint64(first + lane)] = count
        found = stop
    return out[:total]
