"""Count-Min sketches with conservative update that measure their own error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from peelcount.errors import InputError, PeelcountError, ResultError, UsageError

if TYPE_CHECKING:
    from peelcount.core.settings import Settings
    from peelcount.results.result import Result, open_result
    from peelcount.results.sketch import Sketch

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "PeelcountError",
    "Result",
    "ResultError",
    "Settings",
    "Sketch",
    "UsageError",
    "open_result",
]

# Loaded on first use, so that `--help` does not wait for numpy.
_HOMES = {
    "Result": "results.result",
    "open_result": "results.result",
    "Settings": "core.settings",
    "Sketch": "results.sketch",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'peelcount' has no attribute {name!r}")
    return getattr(import_module(f"peelcount.{_HOMES[name]}"), name)
