"""cfilt beside its peers, in float64: `python -m benchmarks [section ...]`."""

import jax

# Set here, so that it holds in the fresh processes that some sections start.
jax.config.update("jax_enable_x64", True)
