"""What both halves use, and which knows of neither."""
