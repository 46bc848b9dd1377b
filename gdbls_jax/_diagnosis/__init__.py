"""Whether an answer can be trusted, and how far."""
