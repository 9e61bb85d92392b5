"""Bytes that wait between two steps: in memory up to a budget, and then in a temporary file.

The file has no name, so no other user can open it and it is gone however the process ends.
"""

from __future__ import annotations

import errno
import os
import pickle
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import IO, Any, Generic, TypeVar

import numpy as np

from peelcount.errors import PeelcountError
from peelcount.parallel import ByReference

Value = TypeVar("Value")


class Spool(ByReference):
    """Any thread may put and read."""

    def __init__(self, memory: int = 0, folder: str | None = None) -> None:
        super().__init__()
        self.folder, self._room = folder, memory
        self._held: dict[int, np.ndarray] = {}  # Under negative places, apart from the file's.
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self.written = 0

    def put(self, data: np.ndarray | bytes) -> Spooled:
        """The caller must not change the data afterwards."""
        data = np.frombuffer(data, np.uint8)
        with self._lock:
            if len(data) <= self._room:
                self._room -= len(data)
                place = -1 - len(self._held)
                self._held[place] = data
                return Spooled(self, place, len(data))
            place, self.written = self.written, self.written + len(data)
        try:
            descriptor, done = self._descriptor(), 0
            while done < len(data):
                done += os.pwrite(descriptor, data[done:].data, place + done)
        except OSError as error:
            raise self._failure(error) from None
        return Spooled(self, place, len(data))

    def _descriptor(self) -> int:
        with self._lock:
            if not self._file:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self.folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close).atexit = False
            return self._file.fileno()

    def read(self, place: int, start: int, stop: int) -> np.ndarray:
        if place < 0:
            return self._held[place][start:stop]
        assert self._file is not None
        data, done = np.empty(stop - start, np.uint8), 0
        try:
            while done < len(data):
                size = os.preadv(self._file.fileno(), [data[done:].data], place + start + done)
                if not size:
                    raise OSError(errno.EIO, "it ends too soon")
                done += size
        except OSError as error:
            raise self._failure(error) from None
        return data

    def close(self) -> None:
        self._held.clear()
        if self._file:
            self._file.close()

    def _failure(self, error: OSError) -> PeelcountError:
        return PeelcountError(
            f"cannot keep a temporary file in {self.folder or tempfile.gettempdir()}: "
            f"{error.strerror}; name a folder with more room with --temp-dir"
        )


@dataclass(frozen=True, slots=True)
class Spooled:
    """A reference to bytes in a spool, which holds only within this process."""

    spool: Spool
    place: int
    size: int

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.spool.read(self.place, start, self.size if stop is None else stop)


@dataclass(frozen=True, slots=True)
class Inline:
    """Bytes that travel themselves, as they must between machines."""

    data: np.ndarray

    @property
    def size(self) -> int:
        return len(self.data)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.data[start:stop]


Payload = Spooled | Inline


def keep(data: np.ndarray | bytes, spool: Spool | None) -> Payload:
    return spool.put(data) if spool else Inline(np.frombuffer(data, np.uint8))


class Parked(Generic[Value]):
    """Any value, out of the way in the spool until it is needed. Without one it travels itself."""

    def __init__(self, value: Value, spool: Spool | None) -> None:
        self._held: Any = value
        if spool:
            self._held = spool.put(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))

    def get(self) -> Value:
        held = self._held
        return pickle.loads(held.read().data) if isinstance(held, Spooled) else held  # type: ignore[no-any-return]
