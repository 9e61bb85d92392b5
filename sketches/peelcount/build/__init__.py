"""The accumulator of the sketch branch: from a partition's keys to its counters."""
