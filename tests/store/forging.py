"""Small stored results, and the means to alter them and sign them again."""

import hashlib
import json
import struct

import numpy as np
import pyarrow as pa
from peelcount.builder import SketchBuilder
from peelcount.shards import Shard

from peelcount.audit.exact import ExactCounter
from peelcount.keys.hashing import HashedKeys
from peelcount.results.publish import RunFacts, publish
from peelcount.results.result import Result
from peelcount.results.writing import join_shards, write_shard
from peelcount.store import tables
from peelcount.store.folder import LocalFolder
from peelcount.store.manifest import MANIFEST, encode_manifest
from peelcount.store.output import writing

ZSTD_FRAME = b"\x28\xb5\x2f\xfd"


def store(path, codec, settings, windows):
    """`windows` maps each span to its keys, as text, and their weights."""
    with writing(LocalFolder(str(path)), False) as output:
        written = []
        for span, (texts, weights) in windows.items():
            batch = HashedKeys.of(codec.encode(texts), weights, settings.seed)
            builder, exact = SketchBuilder(settings), ExactCounter(settings)
            builder.add(batch.fingerprints, batch.weights)
            exact.add(batch)
            shard = Shard.of(builder.finish(), exact.counts(), settings.top)
            shards = [write_shard(output, span, shard, settings)]
            written.append(join_shards(span, shards, settings, codec))
        publish(output, written, RunFacts(codec, settings))


def read_everything(folder, texts):
    """Every file's decoder, and both ways to query. Returns the estimates in each window."""
    result, answers = Result(folder), []
    assert isinstance(result.report, dict)
    keys = result._codec.encode(texts)
    for index, window in enumerate(result._windows):
        fingerprints = HashedKeys.of(keys, None, window.layout.seed).fingerprints
        answers.append(window.query(fingerprints).tolist())
        assert window.query_few(fingerprints.tolist()).tolist() == answers[-1]
        assert result.sketch(index).query_many(keys).tolist() == answers[-1]
        exact = window.exact()
        assert exact.sample.limited(3).distinct >= 0
        result._codec.decode(exact.heavy.rows.keys)
    return answers


def signed(entry, data):
    entry.update(bytes=len(data), sha256=hashlib.sha256(data).hexdigest())
    return data


def columns_of(data):
    batch = pa.ipc.open_file(data).get_batch(0)
    return {name: batch[name].values for name in batch.schema.names}


def claiming(data, nbytes):
    """The file, with its first compressed buffer claiming to unpack to `nbytes`."""
    at = data.index(ZSTD_FRAME)
    return data[: at - 8] + struct.pack("<q", nbytes) + data[at:]


class Forgery:
    """A stored result whose checksums are made right again after each change."""

    def __init__(self, path):
        self.path = path
        self.manifest = json.loads((path / MANIFEST).read_text())

    def entry(self, role):
        return self.manifest["windows"][0][role][0]

    def sign(self):
        text = encode_manifest(self.manifest)
        (self.path / MANIFEST).write_bytes(text)

    def rewrite(self, role, change):
        entry = self.entry(role)
        file = self.path / entry["file"]
        file.write_bytes(signed(entry, change(file.read_bytes())))
        self.sign()
        return entry["file"]

    def replace_columns(self, role, **columns):
        arrays = {
            name: pa.array(values) if isinstance(values, np.ndarray) else values
            for name, values in columns.items()
        }
        return self.rewrite(role, lambda data: tables._encode(columns_of(data) | arrays))
