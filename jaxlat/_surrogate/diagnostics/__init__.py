"""Warnings about samples and fits."""
