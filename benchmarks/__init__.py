"""Measurements of speed, memory and accuracy. Run them from the root as python -m benchmarks.X."""
