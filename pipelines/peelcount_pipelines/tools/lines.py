"""Keys beside their counts, as the bytes of lines."""

from __future__ import annotations

import numpy as np

from peelcount.keys.batch import Keys

Text = bytes | memoryview

_NUMBER_BYTES = 20
_SPARE_BYTES = 3


def kmer_lines(
    kmers: Keys, k: int, counts: np.ndarray, prefix: bytes = b"", separator: bytes = b" "
) -> Text:
    """With a line feed for a separator, FASTA records whose titles are the counts."""
    from peelcount_pipelines.tools import text_kernels

    words = _frozen(kmers.data).view(np.uint64).reshape(-1, -(-k // 32))
    out = np.empty(len(counts) * (len(prefix) + k + 3 + _digits(counts)) + _SPARE_BYTES, np.uint8)
    start = np.frombuffer(prefix, np.uint8)
    return out[: text_kernels.kmer_lines(start, words, k, ord(separator), counts, out)].data


def text_lines(
    texts: Keys, counts: np.ndarray, prefix: bytes = b"", separator: bytes = b" "
) -> Text:
    from peelcount_pipelines.tools import text_kernels

    out = np.empty(len(texts.data) + len(counts) * (len(prefix) + 2 + _digits(counts)), np.uint8)
    columns = np.frombuffer(prefix, np.uint8), _frozen(texts.data), _frozen(texts.boundaries())
    return out[: text_kernels.text_lines(*columns, ord(separator), counts, out)].data


def plain_lines(texts: list[bytes], counts: np.ndarray, prefix: bytes = b"") -> bytes:
    """The same lines, sooner for a few if the kernels are not loaded yet."""
    pairs = zip(texts, counts.tolist(), strict=True)
    return b"".join(b"%b%b %d\n" % (prefix, text, count) for text, count in pairs)


def _digits(counts: np.ndarray) -> int:
    return _NUMBER_BYTES if counts.min(initial=0) < 0 else len(str(counts.max(initial=0)))


def _frozen(array: np.ndarray) -> np.ndarray:
    """Always read-only, so that each kernel is compiled once."""
    view = array.view()
    view.flags.writeable = False
    return view
