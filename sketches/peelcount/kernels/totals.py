"""Totals by fingerprint. Rows are sorted into bins first, so that each table stays in cache."""

import numpy as np
from numpy import int64, uint64

from peelcount.kernels.jit import kernel, prefetch, scale
from peelcount.kernels.table import SPREAD


@kernel
def count_rows(fingerprints: np.ndarray, partitions: int, sizes: np.ndarray) -> None:
    """A row's bin follows from its split hash."""
    for row in range(len(fingerprints)):
        sizes[scale(fingerprints[row] * uint64(partitions), uint64(len(sizes)))] += 1


@kernel
def sort_rows(
    fingerprints: np.ndarray,
    weights: np.ndarray,
    partitions: int,
    cursors: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Copy each fingerprint and its weight to the cursor of its bin, and advance that."""
    for row in range(len(fingerprints)):
        fingerprint, weight = fingerprints[row], weights[row] if len(weights) else 1
        home = scale(fingerprint * uint64(partitions), uint64(len(cursors)))
        at = uint64(2 * cursors[home])
        cursors[home] += 1
        prefetch(rows, at + uint64(16))
        rows[at], rows[at + uint64(1)] = fingerprint, weight


@kernel
def total_bins(rows: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each fingerprint once, its total, and where each bin starts and ends among those."""
    keys, totals = np.empty(len(rows) // 2, np.uint64), np.empty(len(rows) // 2, np.int64)
    bounds, most = np.zeros(len(sizes) + 1, np.int64), 0
    for size in sizes:
        most = max(most, size)
    slots, first, found = np.empty(4 * most + 1, np.uint32), 0, uint64(0)
    for home in range(len(sizes)):
        size = uint64(4 * sizes[home] + 1)
        for free in range(size):
            slots[free] = 0  # Otherwise one more than a key's place.
        for row in range(first, first + sizes[home]):
            key, weight = rows[uint64(2 * row)], int64(rows[uint64(2 * row + 1)])
            slot = scale(key * SPREAD, size)
            while slots[slot] and keys[uint64(slots[slot]) - uint64(1)] != key:
                slot = slot + uint64(1) if slot + uint64(1) < size else uint64(0)
            if slots[slot]:
                totals[uint64(slots[slot]) - uint64(1)] += weight
            else:
                keys[found], totals[found] = key, weight
                found += uint64(1)
                slots[slot] = found
        first, bounds[home + 1] = first + sizes[home], int64(found)
    return keys[: int64(found)], totals[: int64(found)], bounds
