"""Domains, the laws of their inputs, and reference coordinates."""
