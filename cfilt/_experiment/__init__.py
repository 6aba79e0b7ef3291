"""Work built on the engine: simulating, studies, diagnostics and fitting."""
