"""Domains, plans and surrogates for a sample budget."""
