"""Windows, lateness and the watermark. Times are microseconds since 1970."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from peelcount.store.stored import Span

SECOND = 1_000_000
BEFORE_ALL = -(2**62)
_DAY = 86_400 * SECOND
_SAMPLED_TIMES = 4096


@dataclass(frozen=True)
class Windowing:
    """A window closes when the watermark reaches its end, and expires `lateness` after that."""

    size: int | None  # None for one window of all input, which never closes.
    slide: int
    lateness: int

    @staticmethod
    def in_seconds(size: int | None, slide: int | None, lateness: int) -> Windowing:
        return Windowing(size and size * SECOND, (slide or size or 0) * SECOND, lateness * SECOND)

    @property
    def overlap(self) -> int:
        return -(-self.size // self.slide) if self.size else 1

    def spans_at(self, time: int) -> list[Span]:
        if not self.size:
            return [None]
        starts = range(time - time % self.slide, time - self.size, -self.slide)
        return [(start, start + self.size) for start in starts]

    def is_closed(self, span: Span, watermark: int) -> bool:
        return span is not None and span[1] <= watermark

    def is_expired(self, span: Span, watermark: int) -> bool:
        return self.is_closed(span, watermark - self.lateness)

    def count_late(self, times: np.ndarray | None, watermark: int) -> int:
        """How many of the times lie in an expired window, even if also in a later one."""
        if not self.size or times is None:
            return 0
        last_expired = (watermark - self.lateness - self.size) // self.slide * self.slide
        return int(np.count_nonzero(times < last_expired + self.size))

    def newest_usual(self, times: np.ndarray) -> int:
        """The newest time, leaving out those far ahead of the rest (Tukey's outer fence)."""
        sampled = times[:: len(times) // _SAMPLED_TIMES + 1]
        low, high = np.quantile(sampled, (0.25, 0.75), method="lower").tolist()
        fence = high + 3 * (high - low) + max(self.size or 0, self.lateness)
        return int(times.max(where=times <= fence, initial=high))


@dataclass
class Watermark:
    time: int = BEFORE_ALL  # What records are judged by.
    newest: int = BEFORE_ALL  # Where `time` goes when the files that are waiting have been read.
    leap: int | None = None  # A file's time that is not believed until the next file bears it out.

    def note_file(self, time: int, windowing: Windowing) -> None:
        reach = max(_DAY, 2 * (windowing.size or 0))
        if self.newest != BEFORE_ALL and self.leap is not None and time > self.newest + reach:
            self.newest, time = sorted((self.leap, time))
        if self.newest == BEFORE_ALL or time <= self.newest + reach:
            self.newest, self.leap = max(self.newest, time), None
        else:
            self.leap = time

    def advance(self) -> None:
        self.time = max(self.time, self.newest)
