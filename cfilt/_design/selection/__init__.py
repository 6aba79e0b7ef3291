"""Choosing sensors from a model and stamps."""
