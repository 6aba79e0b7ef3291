"""Designs that need no data."""
