"""The fitted `Surrogate`, its statistics and its trees of outputs."""
