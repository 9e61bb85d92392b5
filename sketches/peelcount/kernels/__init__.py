"""Compiled loops. Importing numba is slow, so callers import these inside their functions."""

import sys

_FEW_KEYS = 20_000


def worth_compiling(keys: int) -> bool:
    """False while plain code is done with so many keys sooner than numba would have loaded."""
    return keys > _FEW_KEYS or "peelcount.kernels.jit" in sys.modules
