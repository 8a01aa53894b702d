"""Terms, the design matrix, interpolation, and input and output warps."""
