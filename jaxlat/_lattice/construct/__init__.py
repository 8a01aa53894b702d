"""S_n, generating vectors, hyperbolic crosses and greedy subsamples."""
