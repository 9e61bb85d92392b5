"""The public name of the codec of flow keys."""

from peelcount.keys.flows import FlowCodec

__all__ = ["FlowCodec"]
