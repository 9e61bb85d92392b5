"""The public name of the codec of k-mers."""

from peelcount.keys.kmers import KmerCodec

__all__ = ["KmerCodec"]
