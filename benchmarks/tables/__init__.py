"""Accuracy on other people's tables of runs, beside Gaussian processes."""
