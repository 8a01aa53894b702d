"""Arithmetic and JAX plumbing that knows nothing of lattices."""
