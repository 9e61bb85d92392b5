"""Choosing the number of counters, from exact totals or from a sample."""
