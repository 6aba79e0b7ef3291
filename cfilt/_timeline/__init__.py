"""From series to epochs, and what the state must keep from when to when."""
