"""The speed and the memory of the methods on lattices, beside baselines."""
