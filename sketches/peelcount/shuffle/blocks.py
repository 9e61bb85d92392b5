"""Rows sorted into bins and packed in one buffer, from which any range of bins can be read.

    the bins in use        uint32 each, ascending
    their first rows       uint32 each, and then the number of rows
    their first bytes      uint32 each, and then the number of bytes; padded to a whole word
    weights                int64 for each row, or none if all are 1
    lengths                uint32 for each row, or none if all rows have one width; padded
    the rows' bytes

Within a bin, rows keep their order.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from peelcount.keys.batch import Keys
from peelcount.keys.weights import UNIT_WEIGHTS
from peelcount.shuffle.spool import Inline, Payload, Spool, keep

BINS = 1024


@dataclass(frozen=True)
class Block:
    payload: Payload
    used: int  # Bins.
    rows: int
    width: int
    weighted: bool
    distinct: bool  # Whether each key is in it only once.

    @staticmethod
    def of_keys(
        keys: Keys, weights: np.ndarray, homes: np.ndarray, bins: int, distinct: bool = False
    ) -> Block:
        from peelcount.kernels.rows import order_by_bin

        order, bounds = order_by_bin(homes, bins)
        used = np.flatnonzero(np.diff(bounds))
        firsts = np.append(bounds[used], len(order))
        weights = weights.take(order) if len(weights) else weights
        return Block._packed(used, firsts, keys.take(order).narrowed(), weights, distinct)

    @staticmethod
    def of_words(parts: Sequence[tuple[np.ndarray, np.ndarray]], words: int, bins: int) -> Block:
        """From vectors of rows of so many words each, beside the bins of those rows."""
        from peelcount.kernels.rows import count_bins, scatter_words

        sizes = np.zeros(bins, np.int64)
        for _, homes in parts:
            count_bins(homes, sizes)
        used, cursors, rows = np.flatnonzero(sizes), sizes.cumsum() - sizes, int(sizes.sum())
        firsts = np.append(cursors[used], rows)
        index = _index(used, firsts, firsts * 8 * words)
        data = np.empty(len(index) + rows * 8 * words, np.uint8)
        data[: len(index)] = index
        for values, homes in parts:
            scatter_words(values, words, homes, cursors, data[len(index) :].view(np.uint64))
        return Block(Inline(data), len(used), rows, 8 * words, False, False)

    @staticmethod
    def _packed(
        used: np.ndarray, firsts: np.ndarray, keys: Keys, weights: np.ndarray, distinct: bool
    ) -> Block:
        first_bytes = firsts * keys.width if keys.width else keys.offsets[firsts]
        columns = [_index(used, firsts, first_bytes), weights.view(np.uint8)]
        if not keys.width:
            columns.append(_padded([np.diff(keys.offsets)]))
        data = np.concatenate([*columns, keys.data])
        return Block(Inline(data), len(used), len(keys), keys.width, len(weights) > 0, distinct)

    def kept_in(self, spool: Spool | None) -> Block:
        return replace(self, payload=keep(self.payload.read(), spool))

    def _locate(self, low: int, high: int) -> tuple[memoryview, int, int]:
        """The index, and the places in it of the bins from `low` up to `high`."""
        index = self.payload.read(0, 4 * (3 * self.used + 2)).data.cast("I")
        return index, bisect_left(index, low, 0, self.used), bisect_left(index, high, 0, self.used)

    def read(self, low: int, high: int) -> tuple[Keys, np.ndarray]:
        """The rows of the bins from `low` up to `high`, and their weights."""
        (index, first, last), read = self._locate(low, high), self.payload.read
        start, stop = index[self.used + first], index[self.used + last]
        first_byte, last_byte = index[2 * self.used + 1 + first], index[2 * self.used + 1 + last]
        at, weights = _whole_words(3 * self.used + 2), UNIT_WEIGHTS
        if self.weighted:
            weights = read(at + 8 * start, at + 8 * stop).view(np.int64)
            at += 8 * self.rows
        if self.width:
            return Keys.of_width(read(at + first_byte, at + last_byte), self.width), weights
        offsets = np.zeros(stop - start + 1, np.int64)
        np.cumsum(read(at + 4 * start, at + 4 * stop).view(np.uint32), out=offsets[1:])
        at += _whole_words(self.rows)
        return Keys(read(at + first_byte, at + last_byte), offsets, 0), weights

    def cut(self, low: int, high: int) -> Block:
        """The same bins as a block of their own."""
        index, first, last = self._locate(low, high)
        numbers = np.array(index, np.int64)
        firsts = numbers[self.used + first : self.used + last + 1]
        rows = self.read(low, high)
        return Block._packed(numbers[first:last], firsts - firsts[0], *rows, self.distinct)


def _whole_words(numbers: int) -> int:
    """The bytes that so many uint32 take, with their padding."""
    return 4 * (numbers + numbers % 2)


def _padded(columns: list[np.ndarray]) -> np.ndarray:
    padding = np.zeros(sum(map(len, columns)) % 2, np.int64)
    return np.concatenate([*columns, padding]).astype(np.uint32).view(np.uint8)


def _index(used: np.ndarray, first_rows: np.ndarray, first_bytes: np.ndarray) -> np.ndarray:
    return _padded([used, first_rows, first_bytes])
