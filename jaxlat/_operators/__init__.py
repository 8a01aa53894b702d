"""The Fourier and kernel matrices of a design, and iterative solvers."""
