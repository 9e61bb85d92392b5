"""What the kernels share with their callers, who must not wait for numba to learn it."""

import mmh3

# The ways in which a key of weight w changes its counters.
CONSERVATIVE = 0  # Raise them to their minimum plus w.
REGULAR = 1  # Add w to each.
FILL = 2  # Raise them to w, the key's whole count: the least that CU could ever leave.
UPDATES = {"conservative": CONSERVATIVE, "regular": REGULAR}

# The rest is part of the stored format.
MAX_HASHES = 16
MULTIPLIERS = tuple(mmh3.mmh3_x64_128_utupledigest(bytes([j]), 0)[0] | 1 for j in range(MAX_HASHES))

# An m-mer's hash is (m-mer xor SALT) * ORDER in 32 bits. The salt keeps poly-A from being least.
MINIMIZER_SALT = 0x2B5A3C71
MINIMIZER_ORDER = 0x9E3779B1
# The least of several hashes is small, so it is multiplied again before it picks a partition.
MINIMIZER_SPREAD = 0x85EBCA6B
