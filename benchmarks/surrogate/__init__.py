"""The cost of fitting surrogates, and their accuracy in batches and on growing plans."""
