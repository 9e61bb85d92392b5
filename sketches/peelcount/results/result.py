"""Opening a stored result, to query it and read its report."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from peelcount.core.layout import Layout
from peelcount.errors import UsageError
from peelcount.keys.codecs import encode_keys
from peelcount.keys.kmers import KmerCodec
from peelcount.results import tables
from peelcount.store.folder import LocalFolder
from peelcount.store.opened import OpenedResult, WindowName

if TYPE_CHECKING:
    from peelcount.results.sketch import Sketch

_DECODED_KEYS = 1 << 18


def open_result(path: str | os.PathLike[str]) -> Result:
    return Result(LocalFolder(os.fspath(path)))


class Result(OpenedResult):
    def layout(self, window: WindowName = None) -> Layout:
        """For `Settings(like=...)`. Of several windows, by default the largest one's."""
        if window is None and len(self) > 1:
            return max(
                (stored.layout for stored in self.stored_windows), key=lambda it: it.counters
            )
        return self.stored(window).layout

    def sketch(self, window: WindowName = None) -> Sketch:
        from peelcount.results.sketch import load_window

        return load_window(self.stored(window))

    def query(self, keys: Any, window: WindowName = None, threads: int = 1) -> np.ndarray:
        """Estimates of keys: text as on the command line, or integers and bytes as counted."""
        if isinstance(keys, str | bytes):
            raise TypeError("pass a list of keys, not one key")
        return self.stored(window).query(encode_keys(keys, self.codec), threads)

    def query_sequence(self, sequence: str | bytes, window: WindowName = None) -> np.ndarray:
        """The estimate of the k-mer at each position; 0 where it holds a letter that is no base."""
        if not isinstance(self.codec, KmerCodec):
            raise UsageError(f"a sequence needs k-mer counts, and {self.path} holds other keys")
        letters = sequence.encode("ascii", "replace") if isinstance(sequence, str) else sequence
        bases = np.frombuffer(b"".join(bytes(letters).split()), np.uint8)
        keys, starts = self.codec.extract_with_starts(bases)
        estimates = np.zeros(max(len(bases) - self.codec.k + 1, 0), np.int64)
        estimates[starts] = self.stored(window).query(keys)
        return estimates

    def windows(self) -> pa.Table:
        """A row for each window, in the order of their indices."""
        return tables.windows_table(self.report["windows"])

    def top(self, window: WindowName = None) -> pa.Table:
        """The heaviest keys, by default of every window. A count is from `lower` to `estimate`."""
        if window is None:
            return tables.top_table(self.report["windows"])
        return tables.top_table([self.report["windows"][self.window_index(window)]])

    def audit(self) -> pa.Table:
        """The measured errors, with their 95% intervals: a row for each audited window."""
        return tables.audit_table(self.report["windows"])

    def sample(self, window: WindowName = None) -> pa.Table:
        """The keys that the audit counted exactly: `key`, `count` and `estimate`."""
        stored = self.stored(window)
        schema = pa.schema({"key": pa.large_string(), "count": pa.int64(), "estimate": pa.int64()})
        batches = []
        for sample, estimates in stored.samples():
            for start in range(0, len(estimates), _DECODED_KEYS):
                stop = start + _DECODED_KEYS
                rows = sample.rows.slice(start, stop)
                columns = [self.codec.decode(rows.keys), rows.counts, estimates[start:stop]]
                batches.append(pa.record_batch(columns, schema=schema))
        return pa.Table.from_batches(batches, schema)
