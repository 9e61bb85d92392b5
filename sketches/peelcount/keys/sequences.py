"""The k-mers of many sequences at once, and which sequence each belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from peelcount.keys.batch import Keys
from peelcount.keys.kmers import KmerCodec


@dataclass(frozen=True, eq=False)
class SequenceKmers:
    keys: Keys
    bounds: np.ndarray  # Sequence i has the keys from `bounds[i]` to `bounds[i + 1]`.
    unbroken: np.ndarray  # How many of them come before its first letter that is no base.

    @staticmethod
    def of(codec: KmerCodec, text: np.ndarray, offsets: np.ndarray) -> SequenceKmers:
        """Sequence i starts at `offsets[i]`, and ends with a byte that is no base."""
        keys, spans = codec.extract_with_spans(text)
        starts, sizes = np.append(spans[:, 0], -1), np.append(spans[:, 1] - spans[:, 0], 0)
        firsts = np.searchsorted(spans[:, 0], offsets)
        unbroken = np.where(starts[firsts] == offsets, sizes[firsts], 0)
        return SequenceKmers(keys, (sizes.cumsum() - sizes)[firsts], unbroken[:-1])
