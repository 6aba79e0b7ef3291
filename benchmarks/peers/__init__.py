"""The jobs of `benchmarks.ours` in other libraries. Each module imports its library."""
