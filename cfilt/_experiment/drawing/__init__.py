"""Random draws: from a model, from a bank, and given the data."""
