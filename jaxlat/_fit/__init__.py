"""The three fits, the two models and the error estimate."""
