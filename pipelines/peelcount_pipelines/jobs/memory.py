"""Sharing the cap on a whole process's memory among its threads and its spool.

The figures are peaks measured on the inputs of the benchmarks, with a margin.
"""

from __future__ import annotations

from dataclasses import dataclass

from peelcount.errors import UsageError

_MB = 10**6
_PROCESS = 380 * _MB  # Python, Beam and numba, and the reading and routing of the input.
_THREAD = 170 * _MB  # One partition in the making.
_USUAL, _USUAL_THREAD = 1000 * _MB, 250 * _MB
LEAST_MEMORY = _PROCESS + _THREAD


@dataclass(frozen=True)
class MemoryPlan:
    threads: int
    spool_bytes: int

    @staticmethod
    def of(cap: int | None, threads: int) -> MemoryPlan:
        """With fewer threads than asked for, if the cap leaves no room for them."""
        if cap is None:
            cap = _USUAL + _USUAL_THREAD * max(threads - 2, 0)
        if cap < LEAST_MEMORY:
            raise UsageError(
                f"--max-memory is too small to work in; give {LEAST_MEMORY // _MB}M or more"
            )
        threads = min(threads, (cap - _PROCESS) // _THREAD)
        return MemoryPlan(threads, (cap - _PROCESS - threads * _THREAD) // 2)
