"""Surrogates: Gaussian-process regression on polynomial and trigonometric terms."""
