"""JAX's settings for the tests.

Compilation is most of what the tests cost, so by default they turn XLA's optimizations off. With
`--jax-defaults` they run the programs that users get. In both cases the precision is float64, and
the fixture `float32` gives JAX's default.
"""

import gc
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only fight the other workers

import jax
import pytest

pytest.register_assert_rewrite("oracles", "support")

from cfilt._base.compat import enable_x64  # noqa: E402
from cfilt._base.control_flow import ACCELERATOR  # noqa: E402
from oracles import dense  # noqa: E402


def pytest_addoption(parser):
    parser.addoption(
        "--jax-defaults", action="store_true", help="set no XLA flag, and keep the optimizations on"
    )
    parser.addoption("--accelerator", action="store_true", help="run a GPU's programs on the CPU")


def pytest_configure(config):
    gc.set_threshold(200_000, 20, 100)  # tracing makes objects by the million
    jax.config.update("jax_enable_x64", True)
    vars(jax).setdefault("enable_x64", enable_x64)  # JAX 0.7 has it elsewhere
    if config.getoption("--jax-defaults"):
        if "XLA_FLAGS" in os.environ:
            raise pytest.UsageError("--jax-defaults needs XLA_FLAGS to be unset.")
        return
    flags = ["--xla_cpu_parallel_codegen_split_count=1", os.getenv("XLA_FLAGS", "")]
    if jax.__version_info__ < (0, 11):
        flags += [
            "--xla_cpu_use_fusion_emitters=false",  # later versions have only the slower ones
            "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000",
        ]
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def dense_only_where_marked(request, monkeypatch):
    """CI selects the comparisons with the dense Gaussian by their marker, so none may lack it."""
    if request.node.get_closest_marker("dense") is None:
        message = "A test that uses the dense Gaussian needs @pytest.mark.dense."
        monkeypatch.setattr(dense.Joint, "__init__", lambda *_, **__: pytest.fail(message))


@pytest.fixture(autouse=True)
def room_for_more_programs():
    """Each compiled kernel takes memory mappings, and XLA crashes at Linux's limit of 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float32():
    """JAX's default precision, for one test."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def accelerator():
    """The programs that a GPU would get, for one test."""
    with ACCELERATOR(True):
        yield


@pytest.fixture(autouse=True)
def accelerator_if_asked(request):
    if request.config.getoption("--accelerator"):
        request.getfixturevalue("accelerator")


@pytest.fixture
def optimized():
    """For a test that runs for longer than it compiles."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
