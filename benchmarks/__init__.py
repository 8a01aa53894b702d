"""Measurements of speed, memory and accuracy, with a folder for each subject.

Run them from the repository's root, as in ``python -m benchmarks.lattice.performance``.
"""
