"""Plain versions of what the kernels do, and exact counts to hold results to."""

from collections import Counter

from peelcount.keys import hashing

_COMPLEMENT = str.maketrans("ACGT", "TGCA")


def edge(key, sizes, hashes, seed=0):
    """A key's counters, as the format page defines them."""
    fingerprint = hashing.fingerprint(key, seed)
    home, mixed = fingerprint * len(sizes) >> 64, fingerprint ^ fingerprint >> 32
    factors = [hashing.fingerprint(bytes([j]), 0) | 1 for j in range(hashes)]
    return [sum(sizes[:home]) + (mixed * factor % 2**64 * sizes[home] >> 64) for factor in factors]


def minimizer_bin(kmer, m, bins):
    digits = str.maketrans("ACGT", "0123")
    numbers = [int(mmer.translate(digits), 4) for mmer in canonical_kmers([kmer], m)]
    least = min((number ^ 0x2B5A3C71) * 0x9E3779B1 % 2**32 for number in numbers)
    return least * 0x85EBCA6B % 2**32 * bins >> 32


def counters_after(stream, sizes, hashes, update, seed=0):
    counters = [0] * sum(sizes)
    for key, weight in stream:
        cells = edge(key, sizes, hashes, seed)
        target = min(counters[cell] for cell in cells) + weight
        for cell in cells:
            regular = counters[cell] + weight
            counters[cell] = regular if update == "regular" else max(counters[cell], target)
    return counters


def totals(stream):
    counts = Counter()
    for key, weight in stream:
        counts[key] += weight
    return counts


def canonical_kmers(sequences, k):
    counts = Counter()
    for sequence in sequences:
        for run in sequence.split("N"):
            reverse = run.translate(_COMPLEMENT)[::-1]
            last = len(run) - k
            counts.update(min(run[i : i + k], reverse[last - i :][:k]) for i in range(last + 1))
    return counts


def weighted_error(estimates, true):
    """Also checks the one certain law."""
    errors = [int(estimate) - count for estimate, count in zip(estimates, true, strict=True)]
    assert min(errors) >= 0
    return sum(errors) / sum(true)
