"""Warnings about samples and fits, and the errors that no residual shows."""
