"""Modular integers, FFTs, double words, hashing and other numerical tools."""
