"""Exact totals by fingerprint, of one partition's keys, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from peelcount.core.table import HashTable
from peelcount.keys.batch import Keys
from peelcount.keys.routing import bins_by_hash, split_hashes
from peelcount.shuffle import overflow
from peelcount.shuffle.spool import Spooled
from peelcount.sizing.fitting import Entries


class Totals:
    """After `settle`, and until more are added, the keys can be read as often as needed."""

    def __init__(self, partitions: int = 1, temp_dir: str | None = None) -> None:
        self._partitions, self._temp_dir = partitions, temp_dir
        self._table = HashTable()
        self._only: Entries | None = None  # Most windows of a log are one batch of distinct keys.
        self._overflow: overflow.Overflow | None = None
        self._on_disk: list[Spooled] = []

    def __reduce__(self) -> tuple[Any, ...]:
        self.settle()
        return Totals, (self._partitions, self._temp_dir), {"chunks": list(self.chunks())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for entries in state["chunks"]:
            self.add(entries[0], entries[1], distinct=True)

    @property
    def rows(self) -> int:
        """The keys that are held, where some on disk may count twice."""
        on_disk = self._overflow.rows if self._overflow else 0
        return on_disk + (len(self._only[0]) if self._only else len(self._table))

    def add(self, fingerprints: np.ndarray, weights: np.ndarray, distinct: bool = False) -> None:
        """`distinct` says that each key comes once, with its weight spelt out."""
        if not len(fingerprints):
            return
        if distinct and not self.rows:
            self._only = fingerprints, weights
            return
        if self._only:
            only, self._only = self._only, None
            self._add(*only)
        self._add(fingerprints, weights)

    def _add(self, fingerprints: np.ndarray, weights: np.ndarray) -> None:
        if len(self._table) > overflow.MOST_KEYS:
            self._spill()
        if self._table.room < len(fingerprints):
            self._table.reserve(max(len(fingerprints), min(3 * len(self._table), self._spare())))
        self._table.add(fingerprints, weights)

    def _spare(self) -> int:
        return overflow.MOST_KEYS - len(self._table)

    def _spill(self) -> None:
        self._overflow = self._overflow or overflow.Overflow(self._partitions, self._temp_dir)
        fingerprints, totals = self._only or self._table.entries()
        self._only = None
        self._table.clear()
        self._overflow.add(Keys.fixed(fingerprints), fingerprints, totals)

    def settle(self) -> int:
        """Adds up what lies on disk, and returns the number of distinct keys."""
        if not self._overflow:
            self._only, self._table = self._only or self._table.entries(), HashTable()
            return len(self._only[0])
        self._spill()
        self._table, self._on_disk = HashTable(), []
        for split in self._overflow.splits():
            table = HashTable()
            for keys, totals in split:
                table.reserve(len(keys) + 1)
                table.add(keys.data.view(np.uint64), totals)
            fingerprints, totals = table.entries()
            both = np.concatenate([fingerprints, totals.view(np.uint64)])
            self._on_disk.append(self._overflow.spool.put(both))
        return sum(chunk.size for chunk in self._on_disk) // 16

    def chunks(self, split: int = 0, splits: int = 1) -> Iterator[Entries]:
        """The keys of one of so many splits."""
        count = len(self._on_disk) or 1
        for index in range(split * count // splits, -(-(split + 1) * count // splits)):
            fingerprints, totals = self._chunk(index)
            if count % splits:
                homes = bins_by_hash(split_hashes(fingerprints, self._partitions), splits)
                rows = np.flatnonzero(homes == split)
                fingerprints, totals = fingerprints.take(rows), totals.take(rows)
            yield fingerprints, totals

    def _chunk(self, index: int) -> Entries:
        if not self._on_disk:
            assert self._only is not None
            return self._only
        fingerprints, totals = self._on_disk[index].read().view(np.uint64).reshape(2, -1)
        return fingerprints, totals.view(np.int64)
