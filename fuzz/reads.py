"""Fuzz the opener and the FASTQ and FASTA parser against the plain reference.

    python fuzz/reads.py -max_total_time=600 -max_len=2048

atheris sees no coverage inside compiled kernels. The reference parser is instrumented instead,
so that its branches lead the search, and the kernels run with bounds checks.
"""

import os
import sys
import tempfile
from pathlib import Path

SCRATCH = tempfile.TemporaryDirectory(prefix="peelcount-fuzz-")
# numba's cache does not tell checked kernels from unchecked ones, so these get their own.
os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=SCRATCH.name)
sys.path[0] = str(Path(__file__).resolve().parent.parent / "tests")

import atheris  # noqa: E402

with atheris.instrument_imports(
    include=["reads", "peelcount_pipelines"], exclude=["peelcount_pipelines.reads.scanner"]
):
    from inputs.packers import PACKERS
    from peelcount.errors import InputError
    from peelcount.keys.kmers import KmerCodec
    from peelcount_pipelines.inputs.chunks import Split
    from peelcount_pipelines.inputs.files import list_inputs
    from peelcount_pipelines.inputs.opening import open_input
    from peelcount_pipelines.reads import parser, reader, records, segments  # noqa: F401
    from reads import reference

PATH = Path(SCRATCH.name) / "input"
PIECES = [
    *(b"@r\nACGTTGCA\n+\nIIIIIIII\n", b"@r\nGATN\n+r\n@+II\n", b"@\n\n+\n\n", b">r one\n"),
    *(b"@w\nACG\nTTA\n+\n@II\n+II\n", b"ACGGTCATTGACCAGTacguTTGACGGATCATTAGGCATC", b"I" * 40),
    *(b"\n", b"\r\n", b"\r", b"\n+\n", b"@", b">", b";", b" ", b"\xef\xbb\xbf", b"N"),
]


def store(data):
    PATH.write_bytes(data)
    return list_inputs([str(PATH)])[0]


def or_refusal(function, *arguments):
    """What the function gives, or None if it refuses its input in one line."""
    try:
        return function(*arguments)
    except (InputError, reference.Malformed) as error:
        assert "\n" not in str(error)
        return None


def content(file):
    with open_input(file) as stream:
        return stream.read()


def whole_records(file):
    return [
        (batch.title(row), batch.sequence(row), batch.quality(row))
        for batch in records.read_records(file)
        for row in range(len(batch))
    ]


def counted(codec, splits):
    chunks = list(reader.KmerReader(codec).read(splits))
    return (
        [key for chunk in chunks for key in chunk.keys.to_list()],
        sum(chunk.tally.records for chunk in chunks),
        sum(chunk.tally.bases for chunk in chunks),
    )


def check_parser(file, k, cut):
    text = or_refusal(content, file)
    if text is not None and len(text) > 1 << 16:
        return
    expected = None if text is None else or_refusal(reference.parse, text)
    assert or_refusal(whole_records, file) == expected
    if expected is not None:
        bases = sum(len(record[1]) for record in expected)
        expected = reference.keys(expected, k), len(expected), bases
    cut %= file.size + 1
    assert or_refusal(counted, KmerCodec(k), [Split(file)]) == expected
    if cut:
        assert (
            or_refusal(counted, KmerCodec(k), [Split(file, 0, cut), Split(file, cut)]) == expected
        )


def check_damage(text, pack, place, flip):
    """A damaged file is refused, or gives what the whole one gives."""
    data = bytearray(pack(text))
    whole = or_refusal(content, store(data))
    place = 16 + place % max(1, len(data) - 16)  # Past the bytes that name the format.
    if flip and place < len(data):
        data[place] ^= flip
    else:
        del data[place:]
    assert or_refusal(content, store(data)) in (None, whole)


def check(data):
    if len(data) < 6:
        return
    mode, k, block, high, low, flip = data[:6]
    text = data[6:]
    if mode & 1:  # Most bytes stand for parts of records, so that long valid files are common.
        text = b"".join(
            PIECES[byte % len(PIECES)] if byte >= 128 else bytes([byte]) for byte in text[:200]
        )
    parser.BLOCK_BYTES = records.BATCH_BYTES = max(4 * block + 1, len(text) // 8)
    reader.CHUNK_BYTES = 1 << 15 if k >= 32 else 1 << 10
    if mode >= 224:
        check_damage(text, list(PACKERS.values())[mode % len(PACKERS)], 256 * high + low, flip)
    else:
        check_parser(store(text), k + 1, 256 * high + low)


if __name__ == "__main__":
    for warm_k in (1, 33, 65):  # Compile first, or it counts as one very slow input.
        check_parser(store(PIECES[0]), warm_k, 1)
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
