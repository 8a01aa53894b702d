"""Compilation, loops, batching, sharding and pytrees: the plumbing around JAX."""
