"""The lattice Fourier matrix, Gram and kernel matrices, and their solvers."""
