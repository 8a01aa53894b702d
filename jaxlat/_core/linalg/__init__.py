"""Dense factorisations and conjugate gradients."""
