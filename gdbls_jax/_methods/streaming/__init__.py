"""`Streaming`: a pilot, then one gradient per fresh sample."""
