"""Pairing, interleaving and writing records, held in columns whose entries end with a line feed."""

import numpy as np
from numpy import uint64

from peelcount.kernels.jit import inline, kernel
from peelcount_pipelines.tools.text_kernels import put, put_number

_LINE_FEED, _SPACE, _AT, _FASTA_MARK, _PLUS, _ONE, _TWO, _THREE = b"\n @>+123"
_SLASH, _COLON, _COMMA, _POINT, _QUOTE, _APOSTROPHE, _ZERO = b"/:,.\"'0"
_BEFORE_MATE_NUMBER = np.isin(np.arange(256), list(b"/._:-R"))
_BEGINS_FORMULA = np.isin(np.arange(256), list(b"=+-@\t\r"))
_NEEDS_QUOTES = np.isin(np.arange(256), list(b',;"\t\r'))
_NEXT = uint64(1)

# Two titles: unrelated; as r.2 and r.3; as r.1 and r.2; with one name; as r/1 and r/2.
STRANGERS, IN_SERIES, NUMBERED, SAME_NAME, MARKED_MATES = range(5)


@inline
def _ends_in_digits(titles: np.ndarray, at: int) -> bool:
    while _ZERO <= titles[at] <= _ZERO + 9:
        at += 1
    return titles[at] <= _SPACE


@inline
def _relation(titles: np.ndarray, first: int, second: int, end: int) -> int:
    """The titles start at `first` and `second`, and the second one's line feed is at `end`."""
    same, name, stem = 0, -1, -1
    while titles[first + same] == titles[second + same] and second + same < end:
        if name < 0 and titles[first + same] <= _SPACE:
            name = same
        if _BEFORE_MATE_NUMBER[titles[first + same]]:
            stem = same + 1
        same += 1
    ours, theirs = titles[first + same], titles[second + same]
    if same and ours == _ONE and (theirs == _TWO or theirs == _THREE):  # noqa: SIM109
        before, after = titles[first + same - 1], titles[first + same + 1]
        ends = after <= _SPACE and titles[second + same + 1] <= _SPACE
        if (before == _SLASH and ends) or (name == same - 1 and after == _COLON):
            return MARKED_MATES
        if ends and stem == same and name < 0:
            return NUMBERED
    if name >= 0 or max(ours, theirs) <= _SPACE:
        return SAME_NAME
    if stem > 0 and _ends_in_digits(titles, first + stem) & _ends_in_digits(titles, second + stem):
        return IN_SERIES
    return STRANGERS


@kernel
def relations(titles: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """What each title says of its read and the next."""
    for read in range(len(out)):
        out[read] = _relation(titles, offsets[read], offsets[read + 1], offsets[read + 2] - 1)


@kernel
def interleave(
    left: np.ndarray,
    left_offsets: np.ndarray,
    right: np.ndarray,
    right_offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    at = uint64(0)
    for read in range(len(left_offsets) - 1):
        at = put(out, at, left, left_offsets[read], left_offsets[read + 1])
        at = put(out, at, right, right_offsets[read], right_offsets[read + 1])


@inline
def _put_byte(out: np.ndarray, at: uint64, byte: int) -> uint64:
    out[at] = byte
    return at + _NEXT


@kernel
def write_records(
    titles: np.ndarray,
    title_offsets: np.ndarray,
    sequences: np.ndarray,
    offsets: np.ndarray,
    qualities: np.ndarray,
    reads: np.ndarray,
    lengths: np.ndarray,
    out: np.ndarray,
) -> uint64:
    """The given reads, each cut to its entry in `lengths`. With no qualities, as FASTA."""
    at = uint64(0)
    for read in reads:
        start, stop = offsets[read], offsets[read] + lengths[read]
        at = _put_byte(out, at, _AT if len(qualities) else _FASTA_MARK)
        at = put(out, at, titles, title_offsets[read], title_offsets[read + 1])
        at = _put_byte(out, put(out, at, sequences, start, stop), _LINE_FEED)
        if len(qualities):
            at = _put_byte(out, _put_byte(out, at, _PLUS), _LINE_FEED)
            at = _put_byte(out, put(out, at, qualities, start, stop), _LINE_FEED)
    return at


@inline
def _begins_formula(text: np.ndarray) -> bool:
    if len(text) > 2 and text[0] == 0xEF and text[1] == 0xBC:  # A full-width form, in UTF-8.
        return text[2] > 0x80 and _BEGINS_FORMULA[text[2] - 0x60]
    return len(text) > 0 and _BEGINS_FORMULA[text[0]]


@inline
def _put_cell(out: np.ndarray, at: uint64, text: np.ndarray) -> uint64:
    """Text in CSV, with an apostrophe before what a spreadsheet would take for a formula."""
    quoted, lead = False, 0
    for byte in text:
        quoted |= bool(_NEEDS_QUOTES[byte])
    while lead < len(text) - 1 and text[lead] == _SPACE:
        lead += 1
    if quoted:
        at = _put_byte(out, at, _QUOTE)
    if _begins_formula(text[lead:]):
        at = _put_byte(out, at, _APOSTROPHE)
    for byte in text:
        at = _put_byte(out, at, byte)
        if byte == _QUOTE:
            at = _put_byte(out, at, byte)
    return _put_byte(out, at, _QUOTE) if quoted else at


@inline
def _put_decimal(out: np.ndarray, at: uint64, number: float) -> uint64:
    """To three places. The number is not negative."""
    whole = int(number + 0.0005)
    at = _put_byte(out, put_number(out, at, whole), _POINT)
    thousandths = min(int((number + 0.0005 - whole) * 1000), 999)
    for unit in (100, 10, 1):
        at = _put_byte(out, at, _ZERO + thousandths // unit % 10)
    return at


@kernel
def write_medians(
    titles: np.ndarray,
    title_offsets: np.ndarray,
    medians: np.ndarray,
    means: np.ndarray,
    deviations: np.ndarray,
    lengths: np.ndarray,
    out: np.ndarray,
) -> uint64:
    at = uint64(0)
    for read in range(len(medians)):
        at = _put_cell(out, at, titles[title_offsets[read] : title_offsets[read + 1] - 1])
        at = put_number(out, _put_byte(out, at, _COMMA), medians[read])
        at = _put_decimal(out, _put_byte(out, at, _COMMA), means[read])
        at = _put_decimal(out, _put_byte(out, at, _COMMA), deviations[read])
        at = put_number(out, _put_byte(out, at, _COMMA), lengths[read])
        at = _put_byte(out, at, _LINE_FEED)
    return at
