"""The fitted `Surrogate`, its statistics, its posterior and its trees of outputs."""
