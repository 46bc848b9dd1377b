"""Chunk k of the samples: drawn, cached or read. Nothing here sees theta."""
