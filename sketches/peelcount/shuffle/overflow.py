"""The keys of a partition that has too many for memory, sorted on disk into its splits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from peelcount.keys.batch import Keys
from peelcount.keys.routing import bins_by_hash, power_of_two, split_hashes
from peelcount.shuffle.blocks import BINS, Block
from peelcount.shuffle.spool import Spool

# The most distinct keys that one thread works on at once. Stored results depend on it.
MOST_KEYS = 1 << 20


class Overflow:
    def __init__(self, partitions: int, folder: str | None) -> None:
        self._partitions, self._folder = partitions, folder
        self._spool: Spool | None = None  # Most partitions never need one.
        self._blocks: list[Block] = []
        self.rows = 0

    def add(self, keys: Keys, fingerprints: np.ndarray, weights: np.ndarray) -> None:
        self._spool = self._spool or Spool(0, self._folder)
        homes = bins_by_hash(split_hashes(fingerprints, self._partitions), BINS)
        self._blocks.append(Block.of_keys(keys, weights, homes, BINS).kept_in(self._spool))
        self.rows += len(keys)

    def splits(self) -> list[Iterator[tuple[Keys, np.ndarray]]]:
        """The rows of each of as many splits as it takes for each to fit in memory."""
        step = BINS // min(power_of_two(self.rows / MOST_KEYS), BINS)
        return [self._rows(low, low + step) for low in range(0, BINS, step)]

    def _rows(self, low: int, high: int) -> Iterator[tuple[Keys, np.ndarray]]:
        return (block.read(low, high) for block in self._blocks)
