"""`Streaming`: a pilot run, then one gradient per fresh sample. Start at `method`."""
