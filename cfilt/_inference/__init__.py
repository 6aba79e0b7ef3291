"""The scan over epochs, and the verbs that run it."""
