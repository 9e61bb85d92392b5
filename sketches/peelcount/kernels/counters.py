"""Updating and reading one partition's counters.

A cell that holds its type's largest value, `full`, says that the counter is in the overflow table,
under its position plus one.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import int64, uint64

from peelcount.kernels.constants import CONSERVATIVE, FILL, MULTIPLIERS, REGULAR
from peelcount.kernels.jit import inline, kernel, nonzero_bits, prefetch, scale
from peelcount.kernels.table import find

_MULTIPLIERS = np.array(MULTIPLIERS, np.uint64)
_AHEAD = 16  # Keys whose counters are on their way from memory.
_BLOCK = 512  # Keys whose positions are worked out together, apart from the updates.
_CACHE_BYTES = 8 << 20


@inline
def raised(counter: Any, lowest: Any, weight: Any, conservative: bool) -> Any:
    """The update rule: a counter's new value, given the lowest of its key's counters."""
    return max(counter, lowest + weight) if conservative else counter + weight


@inline
def position_of(fingerprint: uint64, j: int, size: uint64) -> uint64:
    return scale((fingerprint ^ (fingerprint >> uint64(32))) * _MULTIPLIERS[j], size)


@inline
def _read(cells: np.ndarray, full: int, overflow: np.ndarray, position: uint64) -> int64:
    value = int64(cells[position])
    return overflow[find(overflow, position + uint64(1)), 1] if value == full else value


@inline
def _add_plain(
    cells: np.ndarray,
    full: int,
    edges: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
    hashes: int,
    keep: int,
) -> int:
    """Conservative updates, up to the first that needs the overflow table."""
    for i in range(start, stop):
        lowest = int64(full)
        for j in range(hashes):
            prefetch(cells, uint64(edges[uint64((i + _AHEAD) * hashes + j)]))
            lowest = min(lowest, int64(cells[edges[uint64(i * hashes + j)]]))
        lowest, weight = lowest * keep, weights[uint64(i)] if len(weights) else 1
        if weight >= full - lowest:
            return i
        for j in range(hashes):
            position = edges[uint64(i * hashes + j)]
            cells[position] = raised(int64(cells[position]), lowest, weight, True)
    return stop


@inline
def _add_one(
    cells: np.ndarray, full: int, overflow: np.ndarray, edge: np.ndarray, weight: int, rule: int
) -> int:
    """Any update. Returns how many counters it moved to the overflow table."""
    lowest, moved = int64(0), 0
    for j in range(len(edge) if rule == CONSERVATIVE else 0):
        counter = _read(cells, full, overflow, uint64(edge[j]))
        lowest = min(lowest, counter) if j else counter
    for j in range(len(edge)):
        position = uint64(edge[j])
        if cells[position] == full:
            row = find(overflow, position + uint64(1))
            overflow[row, 1] = raised(overflow[row, 1], lowest, weight, rule != REGULAR)
            continue
        new = raised(int64(cells[position]), lowest, weight, rule != REGULAR)
        if 0 <= new < full or cells.itemsize == 8:
            cells[position] = new
        else:
            row = find(overflow, position + uint64(1))
            moved += 1
            overflow[row, 0], overflow[row, 1], cells[position] = position + uint64(1), new, full
    return moved


@inline
def _add_to_three_overflowed(overflow: np.ndarray, a: int, b: int, c: int, weight: int) -> None:
    """A conservative update of a heavy key. In skewed data, those are most of the updates."""
    one = uint64(1)
    x, y = find(overflow, uint64(a) + one), find(overflow, uint64(b) + one)
    z = find(overflow, uint64(c) + one)
    first, second, third = overflow[x, 1], overflow[y, 1], overflow[z, 1]
    lowest = min(first, second, third)
    overflow[x, 1] = raised(first, lowest, weight, True)
    overflow[y, 1] = raised(second, lowest, weight, True)
    overflow[z, 1] = raised(third, lowest, weight, True)


@inline
def _find_edges(fingerprints: np.ndarray, size: uint64, hashes: int, edges: np.ndarray) -> None:
    for i in range(len(fingerprints)):
        fingerprint = fingerprints[i]
        for j in range(hashes):
            edges[uint64(i * hashes + j)] = position_of(fingerprint, j, size)


@kernel
def add(
    cells: np.ndarray,
    full: int,
    overflow: np.ndarray,
    room: int,
    fingerprints: np.ndarray,
    weights: np.ndarray,
    hashes: int,
    rule: int,
) -> tuple[int, int]:
    """Update in order while the overflow table has room. Returns keys done and the room left."""
    size, keep = uint64(len(cells)), int64(rule != FILL)
    edges = np.zeros((min(len(fingerprints), _BLOCK) + _AHEAD) * hashes, np.uint32)
    if cells.nbytes < min(128 * hashes * len(fingerprints), _CACHE_BYTES):
        # Most of the partition will be needed, and it comes much faster in order. Prefetches
        # would be dropped at this rate; the spare edge only keeps the loads from being removed.
        seen = 0
        for position in range(0, len(cells), 64 // cells.itemsize):
            seen ^= cells[uint64(position)]
        edges[len(edges) - 1] = seen & 1
    for first in range(0, len(fingerprints), _BLOCK):
        block, own = fingerprints[first : first + _BLOCK + _AHEAD], weights[first:]
        if hashes == 3:  # Spelt out, here and below, so that the usual case is unrolled.
            _find_edges(block, size, 3, edges)
        else:
            _find_edges(block, size, hashes, edges)
        i, stop = 0, min(len(block), _BLOCK)
        while i < stop:
            if rule == REGULAR:
                for j in range(hashes):
                    prefetch(cells, uint64(edges[(i + _AHEAD) * hashes + j]))
            elif hashes == 3:
                i = _add_plain(cells, full, edges, own, i, stop, 3, keep)
            else:
                i = _add_plain(cells, full, edges, own, i, stop, hashes, keep)
            if i < stop and hashes == 3 and rule == CONSERVATIVE:
                a, b, c = edges[uint64(3 * i)], edges[uint64(3 * i + 1)], edges[uint64(3 * i + 2)]
                if (cells[a] == full) & (cells[b] == full) & (cells[c] == full):
                    _add_to_three_overflowed(overflow, a, b, c, own[i] if len(own) else 1)
                    i += 1
                    continue
            if i < stop:
                if room < hashes:
                    return first + i, room
                edge = edges[i * hashes : (i + 1) * hashes]
                room -= _add_one(cells, full, overflow, edge, own[i] if len(own) else 1, rule)
                i += 1
    return len(fingerprints), room


@inline
def _query(
    cells: np.ndarray,
    full: int,
    overflow: np.ndarray,
    fingerprints: np.ndarray,
    hashes: int,
    out: np.ndarray,
) -> None:
    size = uint64(len(cells))
    for i in range(len(fingerprints)):
        if i + _AHEAD < len(fingerprints):
            for j in range(hashes):
                prefetch(cells, position_of(fingerprints[uint64(i + _AHEAD)], j, size))
        lowest = _read(cells, full, overflow, position_of(fingerprints[i], 0, size))
        for j in range(1, hashes):
            lowest = min(
                lowest, _read(cells, full, overflow, position_of(fingerprints[i], j, size))
            )
        out[i] = lowest


@kernel
def query(
    cells: np.ndarray, full: int, overflow: np.ndarray, fingerprints: np.ndarray, hashes: int
) -> np.ndarray:
    out = np.empty(len(fingerprints), np.int64)
    if hashes == 3:
        _query(cells, full, overflow, fingerprints, 3, out)
    elif hashes == 4:
        _query(cells, full, overflow, fingerprints, 4, out)
    else:
        _query(cells, full, overflow, fingerprints, hashes, out)
    return out


@inline
def _fold(
    cells: np.ndarray, full: int, overflow: np.ndarray, start: int, stop: int, by_max: bool
) -> int64:
    folded = int64(0)
    for position in range(start, stop):
        value = _read(cells, full, overflow, uint64(position))
        folded = max(folded, value) if by_max else folded + value
    return folded


@kernel
def resize(
    cells: np.ndarray, full: int, overflow: np.ndarray, size: int, by_max: bool
) -> np.ndarray:
    """Each new counter takes in every old one whose range of hashes overlaps its own."""
    out = np.empty(size, np.int64)
    step, spare = len(cells) // size, len(cells) % size
    start = remainder = 0
    for index in range(size):
        stop, remainder = start + step, remainder + spare
        if remainder >= size:
            stop, remainder = stop + 1, remainder - size
        out[index] = _fold(cells, full, overflow, start, stop + (remainder > 0), by_max)
        start = stop
    return out


@inline
def _fill(
    cells: np.ndarray, full: int, fingerprints: np.ndarray, totals: np.ndarray, hashes: int
) -> None:
    size, last = uint64(len(cells)), len(fingerprints) - 1
    for i in range(len(fingerprints)):
        fingerprint, ahead = fingerprints[i], fingerprints[uint64(min(i + _AHEAD, last))]
        total = totals[i] if totals[i] < full else 0
        for j in range(hashes):
            prefetch(cells, position_of(ahead, j, size))
            position = position_of(fingerprint, j, size)
            cells[position] = max(int64(cells[position]), total)


@kernel
def fill(
    cells: np.ndarray, full: int, fingerprints: np.ndarray, totals: np.ndarray, hashes: int
) -> None:
    """`add` by the rule FILL, for only those keys whose totals fit a cell."""
    if hashes == 4:
        _fill(cells, full, fingerprints, totals, 4)
    else:
        _fill(cells, full, fingerprints, totals, hashes)


@kernel
def pack_occupied(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A bit for each cell, set unless it is 0, and the values of those cells."""
    bitmap, values = np.zeros((len(cells) + 63) // 64, np.uint64), np.empty_like(cells)
    found = uint64(0)
    for word in range(len(bitmap)):
        first, bits = uint64(64 * word), uint64(0)
        if 64 * word + 64 <= len(cells):
            bits = nonzero_bits(cells, int64(first))
        else:
            for bit in range(uint64(len(cells)) - first):
                bits |= uint64(cells[first + bit] != 0) << bit
        bitmap[word] = bits
        while bits:
            values[found] = cells[first + uint64(trailing_zeros(bits))]
            bits, found = bits & (bits - uint64(1)), found + uint64(1)
    return bitmap, values[: int64(found)]


@kernel
def unpack_occupied(bitmap: np.ndarray, values: np.ndarray, cells: np.ndarray) -> None:
    found = uint64(0)
    for word in range(len(bitmap)):
        bits = bitmap[word]
        while bits:
            cells[uint64(64 * word) + uint64(trailing_zeros(bits))] = values[found]
            bits, found = bits & (bits - uint64(1)), found + uint64(1)
