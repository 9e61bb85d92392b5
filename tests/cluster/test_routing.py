import pickle
from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from peelcount.routing import parcels

from peelcount.keys.weights import UNIT_WEIGHTS

edges = [0, 2**63, 2**64 - 1, 2**64 // 3, 2**64 // 3 + 1]
rows = st.lists(
    st.tuples(st.sampled_from(edges) | st.integers(0, 2**64 - 1), st.integers(0, 2**40)), min_size=1
)


@given(rows, st.integers(1, 7), st.booleans())
def test_each_key_reaches_its_partition_with_its_total(rows, partitions, weighted):
    true = Counter()
    for key, weight in rows:
        true[key * partitions >> 64, key] += weight if weighted else 1
    keys, weights = zip(*rows, strict=True)
    batch = np.array(keys, np.uint64), np.array(weights) if weighted else UNIT_WEIGHTS
    sent = parcels([batch], partitions)
    assert len(sent) == partitions
    assert dict(true) == {
        (index, int(key)): int(total)
        for index, parcel in enumerate(sent)
        for key, total in zip(*parcel.unpack(), strict=True)
    }


def test_keys_that_never_repeat_travel_in_under_six_bytes():
    keys = np.random.default_rng(0).integers(0, 2**64, 1 << 21, np.uint64)
    assert len(pickle.dumps(parcels([(keys, UNIT_WEIGHTS)], 16))) < 6 * len(keys)
