"""The paper's methods on full and subsampled rank-1 lattices."""
