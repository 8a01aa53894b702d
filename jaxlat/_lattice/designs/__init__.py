"""Lattices, subsamples and frequency sets."""
