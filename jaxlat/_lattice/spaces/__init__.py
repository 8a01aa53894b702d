"""Weighted Korobov spaces and their kernels."""
