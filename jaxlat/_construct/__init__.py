"""S_n, generating vectors and frequency sets."""
