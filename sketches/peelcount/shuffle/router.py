"""Route: batches of keys are cut by partition and packed small. Nothing is counted for good yet.

The number of partitions is chosen only when a window's keys have all been seen, so rows are sorted
into many bins, and a partition is a range of those. Blocks are cut by the input alone, and so are
the same for any number of threads and any budget of memory.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from peelcount.errors import UsageError
from peelcount.keys.batch import KeyCodec
from peelcount.keys.hashing import HashedKeys
from peelcount.keys.kmers import KmerText
from peelcount.keys.routing import Minimizers, bins_by_hash
from peelcount.keys.weights import WeightSum
from peelcount.parallel import OrderedTasks
from peelcount.shuffle.blocks import Block
from peelcount.shuffle.spool import Spool

BLOCK_BYTES = 40 << 20  # Rows of all windows that wait to be packed.
_BATCH_BYTES = 512  # What a batch costs beside its rows.

Batch = HashedKeys | KmerText


@dataclass(frozen=True)
class RouteRules:
    bins: int
    seed: int
    update: str
    by_minimizer: bool  # Whether k-mers that are still in their reads go by their minimizers.
    minimizers: Minimizers | None = None  # Those of a layout that is copied, for all keys.
    in_order: bool = False  # Whether each arrival of a key must be kept.


@dataclass
class Routed:
    """Some of a window's keys, packed."""

    blocks: list[Block] = field(default_factory=list)
    keys: int = 0  # As they arrived, with repeats.
    weight: WeightSum = field(default_factory=WeightSum)
    codec: KeyCodec | None = None
    minimizers: Minimizers | None = None
    as_runs: bool = False  # Whether the blocks' rows are super-k-mers.
    windows: int = 1  # In the run, as far as is known.

    def add(self, other: Routed) -> None:
        kinds = [(it.codec, it.minimizers, it.as_runs) for it in (self, other) if it.keys]
        if len(set(kinds)) > 1:
            raise UsageError("keys of different kinds cannot be counted together; count each apart")
        if kinds:
            self.codec, self.minimizers, self.as_runs = kinds[0]
        self.blocks += other.blocks
        self.keys += other.keys
        self.windows = max(self.windows, other.windows)
        self.weight += other.weight


@dataclass(frozen=True, eq=False)
class _Prepared:
    """A batch that only waits to be sorted: super-k-mers beside their bins, or hashed keys."""

    facts: Routed
    rows: tuple[np.ndarray, np.ndarray] | HashedKeys
    nbytes: int


class Router:
    """One thread gives it batches, and takes each window's blocks in the order of the input."""

    def __init__(self, rules: RouteRules, threads: int = 1, spool: Spool | None = None) -> None:
        self._rules, self._spool = rules, spool
        self._preparing = OrderedTasks[tuple[Hashable, _Prepared]](threads, 2 * threads)
        self._packing = OrderedTasks[list[tuple[Hashable, Routed]]](threads, 1)
        self._waiting: dict[Hashable, list[_Prepared]] = {}
        self._waiting_bytes = 0

    def add(self, window: Hashable, batch: Batch) -> Iterator[tuple[Hashable, Routed]]:
        brief = isinstance(batch, HashedKeys)
        self._preparing.submit(lambda: (window, self._prepare(batch)), brief)
        yield from self._gather(self._preparing.finished())

    def finish(self) -> Iterator[tuple[Hashable, Routed]]:
        yield from self._gather(self._preparing.rest())
        yield from self._flush()
        yield from chain.from_iterable(self._packing.rest())

    def _gather(
        self, batches: Iterator[tuple[Hashable, _Prepared]]
    ) -> Iterator[tuple[Hashable, Routed]]:
        for window, prepared in batches:
            self._waiting.setdefault(window, []).append(prepared)
            self._waiting_bytes += prepared.nbytes + _BATCH_BYTES
            if self._waiting_bytes >= BLOCK_BYTES:
                yield from self._flush()

    def _flush(self) -> Iterator[tuple[Hashable, Routed]]:
        """One packing at a time, since it takes several times the memory of its rows."""
        yield from chain.from_iterable(self._packing.rest())
        waiting, self._waiting, self._waiting_bytes = self._waiting, {}, 0
        self._packing.submit(lambda: [(it, self._pack(waiting.pop(it))) for it in list(waiting)])

    def _prepare(self, batch: Batch) -> _Prepared:
        rules = self._rules
        if rules.minimizers and batch.codec not in (None, rules.minimizers.codec):
            raise UsageError("the result to be like was counted with other keys")
        if isinstance(batch, KmerText):
            if rules.by_minimizer:
                return self._runs(batch, rules.minimizers or Minimizers.for_kmers(batch.codec))
            hashed = HashedKeys.of(batch.codec.extract(batch.bases), seed=rules.seed)
            batch = replace(hashed, codec=batch.codec)
        weight = WeightSum.of(batch.weights, len(batch), rules.update, 1)
        facts = Routed([], len(batch), weight, batch.codec, rules.minimizers)
        nbytes = batch.keys.data.nbytes + batch.keys.offsets.nbytes + 24 * len(batch)
        return _Prepared(facts, batch.under(rules.seed), nbytes)

    def _runs(self, text: KmerText, minimizers: Minimizers) -> _Prepared:
        from peelcount.kernels.superkmers import cut

        codec, words = text.codec, minimizers.words
        packed, spans, total = codec.pack_text(text.bases)
        runs, homes = np.empty(total * words, np.uint64), np.empty(total, np.uint32)
        veto, bins = 0 if codec.canonical else -1, self._rules.bins
        found = cut(packed, spans, codec.k, minimizers.m, veto, words, bins, runs, homes)
        rows = runs[: found * words].copy(), homes[:found].copy()
        facts = Routed([], total, WeightSum(total, total), codec, minimizers, as_runs=True)
        return _Prepared(facts, rows, rows[0].nbytes + rows[1].nbytes)

    def _pack(self, batches: list[_Prepared]) -> Routed:
        rules, routed = self._rules, Routed()
        for prepared in batches:
            routed.add(prepared.facts)
        if not routed.keys:
            return routed
        if routed.as_runs:
            assert routed.minimizers
            runs = [it.rows for it in batches if isinstance(it.rows, tuple)]
            block = Block.of_words(runs, routed.minimizers.words, rules.bins)
        else:
            rows = HashedKeys.concat([it.rows for it in batches if isinstance(it.rows, HashedKeys)])
            if len(rows.weights) and not rules.in_order:
                rows = rows.summed()
            if rules.minimizers:
                homes = rules.minimizers.bins_of(rows.keys, rules.bins)
            else:
                homes = bins_by_hash(rows.fingerprints, rules.bins)
            block = Block.of_keys(rows.keys, rows.weights, homes, rules.bins, rows.distinct)
        routed.blocks.append(block.kept_in(self._spool))
        return routed
