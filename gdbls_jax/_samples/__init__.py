"""The sequence of samples: drawn, cached or read. Nothing here sees theta."""
