"""Whole results: writing, opening, querying, merging and shrinking them."""
