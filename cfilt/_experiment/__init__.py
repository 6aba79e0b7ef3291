"""Work built on the engine: simulating and fitting."""
