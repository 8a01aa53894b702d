"""Learning weights and frequencies from samples."""
