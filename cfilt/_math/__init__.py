"""Arrays only: this layer knows no model."""
