"""Judging reads by their k-mers' counts. Read i owns those from `bounds[i]` to `bounds[i + 1]`."""

import numpy as np
from numpy import int64, uint64

from peelcount.kernels.counters import position_of
from peelcount.kernels.jit import inline, kernel, prefetch

HASHES = 3
_AHEAD = 16  # K-mers whose counters are on their way from memory.


@inline
def _at_least(counts: np.ndarray, least: int) -> int:
    found = 0
    for index in range(uint64(len(counts))):
        found += counts[index] >= least
    return found


@kernel
def summarise(
    counts: np.ndarray,
    bounds: np.ndarray,
    medians: np.ndarray,
    means: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """Of an even number of counts, the median is the higher of the middle two, as in khmer."""
    for read in range(len(medians)):
        own = counts[bounds[read] : bounds[read + 1]]
        if not len(own):
            medians[read] = means[read] = deviations[read] = 0
            continue
        low = high = own[0]
        total = squares = 0.0
        for index in range(uint64(len(own))):
            low, high = min(low, own[index]), max(high, own[index])
            shifted = float(own[index] - own[0])  # So that the squares lose no digits.
            total, squares = total + shifted, squares + shifted * shifted
        means[read] = own[0] + total / len(own)
        deviations[read] = max(squares / len(own) - (total / len(own)) ** 2, 0.0) ** 0.5
        while low < high:  # Halving the range of values vectorises, which selection does not.
            middle = high - (high - low) // 2
            if 2 * _at_least(own, middle) >= len(own):
                low = middle
            else:
                high = middle - 1
        medians[read] = low


@kernel
def solid_prefixes(
    counts: np.ndarray, bounds: np.ndarray, unbroken: np.ndarray, cutoff: int, out: np.ndarray
) -> None:
    """How many k-mers each read has before the first that is rare or broken."""
    for read in range(len(out)):
        solid = 0
        while solid < unbroken[read] and counts[uint64(bounds[read] + solid)] >= cutoff:
            solid += 1
        out[read] = solid


@inline
def _estimate(cells: np.ndarray, fingerprint: uint64) -> int64:
    lowest = int64(cells[position_of(fingerprint, 0, uint64(len(cells)))])
    for j in range(1, HASHES):
        lowest = min(lowest, int64(cells[position_of(fingerprint, j, uint64(len(cells)))]))
    return lowest


@kernel
def normalize(
    cells: np.ndarray,
    fingerprints: np.ndarray,
    bounds: np.ndarray,
    fragments: np.ndarray,
    cutoff: int,
    keep: np.ndarray,
) -> None:
    """Keep, and count, each fragment that has a read whose median so far is below the cutoff.

    The update is conservative. Counts stop at the cutoff, since no decision looks further.
    """
    size, last = uint64(len(cells)), len(fingerprints) - 1
    for fragment in range(len(keep)):
        first, stop = fragments[fragment], fragments[fragment + 1]
        wanted = False
        for read in range(first, stop):
            covered = 0
            for index in range(bounds[read], bounds[read + 1]):
                ahead = fingerprints[uint64(min(index + _AHEAD, last))]
                for j in range(HASHES):
                    prefetch(cells, position_of(ahead, j, size))
                covered += _estimate(cells, fingerprints[uint64(index)]) >= cutoff
            wanted |= 2 * covered < bounds[read + 1] - bounds[read]
        keep[fragment] = wanted
        for index in range(bounds[first], bounds[stop] if wanted else 0):
            fingerprint = fingerprints[uint64(index)]
            count = min(_estimate(cells, fingerprint) + 1, cutoff)
            for j in range(HASHES):
                position = position_of(fingerprint, j, size)
                cells[position] = max(int64(cells[position]), count)
