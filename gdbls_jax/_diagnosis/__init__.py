"""Whether an estimate can be trusted, and how far. Start at `check`."""
