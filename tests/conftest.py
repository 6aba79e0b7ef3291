"""Compilation is most of what the tests cost, so they turn LLVM's optimizations off."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only fight the other workers

import jax
import pytest

if jax.__version_info__ < (0, 11):  # later versions have only the emitters that compile slowly
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.getenv('XLA_FLAGS', '')}"
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

pytest.register_assert_rewrite("problems", "running")


@pytest.fixture
def float32():
    """JAX's default precision, for one test."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def optimized():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
