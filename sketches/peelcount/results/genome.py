"""A genome's haploid size, from the exact histogram of its reads' k-mers.

The size is the number of k-mers that are not errors, over the coverage of a k-mer that the haploid
genome holds once. That coverage comes from fitting peaks at half of it (a diploid's heterozygous
k-mers), at it, and at twice it (two-copy repeats). A histogram that they do not fit gets no figure.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from peelcount.core.histogram import Histogram

_COPIES = np.array([0.5, 1, 2])
_HIGHEST_PEAK = 1 << 15
_EDGES = np.unique(np.rint(1.05 ** np.arange(240)).astype(np.int64))  # Bins of 5%, or one count.
_RISE = 1.3  # Of a peak over the valley before it.
_ROUNDS = 40
_LEAST_PEAK = 5
_WIDEST = 0.35  # A peak's spread beyond Poisson's, as a share of its place.
_LEAST_EXPLAINED = 0.8  # Of the distinct k-mers past the valley.
_LEAST_GENOME = 0.2  # Of all k-mers.
_MOST_STRAY = 0.1  # K-mers before the valley that are too common for errors, over the genome's.
_SECOND_PEAK = 0.25  # Few haploid genomes have such a share of their bases in exactly two copies.
_HETEROZYGOUS = 0.05


@dataclass(frozen=True, eq=False)
class _Fit:
    coverage: float
    dispersion: float  # Variance over mean.
    keys: np.ndarray  # In each peak.
    expected: np.ndarray  # The keys of each count.

    def share(self, peak: int) -> float:
        """Of the occurrences in it and the main peak together."""
        weights = self.keys * _COPIES
        return float(weights[peak] / (weights[peak] + weights[1]))


def estimate_genome(histogram: Histogram | None, canonical: bool = True) -> dict[str, Any]:
    """`size`, `coverage`, `error_share` and `ploidy`; or all None, and a `reason`."""
    unknown = dict.fromkeys(("size", "coverage", "error_share", "ploidy"))
    if not canonical:
        return unknown | {"reason": "the strands were counted apart"}
    if histogram is None:
        return unknown | {"reason": "this result has no exact histogram"}
    if figures := _figures(histogram.where(histogram.counts > 0)):
        return figures | {"reason": None}
    return unknown | {
        "reason": "no clear coverage peak, as with low coverage, a metagenome or an assembly"
    }


def _figures(histogram: Histogram) -> dict[str, Any] | None:
    near, keys = histogram.where(histogram.counts < _EDGES[-1]), np.zeros(_EDGES[-1])
    keys[near.counts] = near.keys
    density = np.add.reduceat(keys, _EDGES[:-1]) / np.diff(_EDGES)
    risen = density > _RISE * np.minimum.accumulate(density)
    if not risen.any():
        return None
    valley = int(_EDGES[np.argmin(density[: np.argmax(risen)])])
    peak = int(_EDGES[np.argmax(risen * density * _EDGES[:-1])])
    if peak > _HIGHEST_PEAK // 2:
        return None
    fit = _fitted(keys, valley, peak)
    if fit.share(2) > _SECOND_PEAK > fit.share(0):  # The tallest was the heterozygous peak.
        fit = _fitted(keys, valley, 2 * fit.coverage)

    total = float(histogram.counts.astype(float) @ histogram.keys)
    errors = np.maximum(keys[:valley] - fit.expected[:valley], 0) * np.arange(valley)
    genome = total - errors.sum()
    edges = np.append(valley, _EDGES[(valley < _EDGES) & (len(fit.expected) > _EDGES)])
    binned = (np.add.reduceat(it, edges) for it in (keys[: len(fit.expected)], fit.expected))
    explained = np.minimum(*binned).sum() / histogram.keys[histogram.counts >= valley].sum()
    clear = (
        fit.coverage >= max(_LEAST_PEAK, valley / 0.7)
        and (fit.dispersion - 1) / fit.coverage <= _WIDEST**2
        and explained >= _LEAST_EXPLAINED
        and genome >= _LEAST_GENOME * total
        and errors[max(4, int(fit.coverage / 30)) :].sum() <= _MOST_STRAY * genome
    )
    figures = {
        "size": round(genome / fit.coverage),
        "coverage": fit.coverage,
        "error_share": float(errors.sum() / total),
        "ploidy": 2 if fit.share(0) > _HETEROZYGOUS else 1,
    }
    return figures if clear else None


def _fitted(keys: np.ndarray, valley: int, coverage: float) -> _Fit:
    """By expectation and maximisation. Before the valley, the fit stands in for the histogram."""
    counts = np.arange(min(int(3 * coverage) + 8, len(keys)))
    seen = keys[: len(counts)] * (counts >= valley)
    dispersion, weights = 1 + 0.01 * coverage, seen.sum() * np.array([0.2, 0.7, 0.1])
    for _ in range(_ROUNDS):
        parts = weights[:, None] * _negative_binomial(counts, coverage * _COPIES, dispersion)
        expected = parts.sum(axis=0) + 1e-9  # So that no peak has to answer for a stray count.
        owned = parts * np.where(counts < valley, 1, seen / expected)
        weights = owned.sum(axis=1) + 1e-9
        copies = weights[:2] @ _COPIES[:2]  # Repeats run on into higher ones, so they have no say.
        coverage = max(float(owned[:2].sum(axis=0) @ counts / copies), 1)
        squares = (owned[:2] * (counts - coverage * _COPIES[:2, None]) ** 2).sum()
        dispersion = max(float(squares / (copies * coverage)), 1)
    return _Fit(coverage, dispersion, weights, expected)


def _negative_binomial(counts: np.ndarray, means: np.ndarray, dispersion: float) -> np.ndarray:
    """A row for each mean: the chances of the counts 0, 1, 2 and so on."""
    ratios = (means[:, None] + counts[:-1] * (dispersion - 1)) / (dispersion * counts[1:])
    logs = np.pad(np.log(ratios).cumsum(axis=1), ((0, 0), (1, 0)))
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))
