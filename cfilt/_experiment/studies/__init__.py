"""Monte Carlo studies: many runs, each scored against its truth."""
