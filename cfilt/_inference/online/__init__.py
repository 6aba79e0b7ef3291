"""Live streams: the batch filter, run on from a saved state."""
