"""Subsamples that are chosen one point at a time."""
