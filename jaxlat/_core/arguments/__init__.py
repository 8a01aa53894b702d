"""The checks and the types of a caller's arguments."""
