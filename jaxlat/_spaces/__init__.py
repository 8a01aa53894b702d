"""Weights and Korobov spaces."""
