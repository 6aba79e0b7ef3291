"""`jax_debug_nans`, `jax.export`, and the type of a failure under `jit`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt import online
from support.calls import CALLS, DATA, KEY, TIMES, model
from support.problems import assert_close
from support.running import ROOT, python_blocks

slow = pytest.mark.slow


def from_first_sample(q=1.0):
    """Its first sample only starts a window, and so has a NaN innovation."""
    return model(q, t0=None)


def jitted_stream(q):
    step = jax.jit(lambda state: online.step(model(q), state, "y", 1.0, 1.0)[0])
    return step(jax.jit(lambda: online.init(model(q), horizon=1))())


QUIET_CALLS = {
    "unused sample": lambda q: cfilt.filter(from_first_sample(), DATA).innovations["y"].nis,
    "init": lambda q: online.init(model(q)),
    "vmap": lambda q: jax.vmap(lambda q: cfilt.filter(from_first_sample(q), DATA))(jnp.ones(2)),
    "grad": jax.grad(lambda q: cfilt.log_likelihood(from_first_sample(q), DATA)),
    "jitted stream": jitted_stream,
    "plain stream": lambda q: online.step(model(q), online.init(model(q)), "y", 0.0, 1.0)[1].status,
    "simulate": lambda q: cfilt.simulate(KEY, model(q), {"y": TIMES}),
    "study": lambda q: cfilt.monte_carlo(KEY, model(q), {"y": TIMES}, runs=8),
    "fit": CALLS["fit"],
}


@pytest.mark.parametrize(
    "name", [v if k < 2 else pytest.param(v, marks=slow) for k, v in enumerate(QUIET_CALLS)]
)
def test_debug_nans_is_quiet_on_valid_input(name):
    with jax.debug_nans(True):
        found = QUIET_CALLS[name](1.0)
    assert jax.tree.leaves(found)


def test_debug_nans_names_the_cause_of_a_nan_result():
    sensors = {"y": cfilt.DiscreteSensor(1, 0)}
    constant = cfilt.Model(cfilt.LinearSDE(0, 0), sensors, cfilt.Gaussian(0, 1))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match=r"sample 1 .* impossible"):
        cfilt.log_likelihood(constant, {"y": cfilt.Series([0, 1], [1, 2])})


def test_a_failure_under_jit_has_one_type_whatever_came_before():
    @jax.jit
    def likelihood(values):
        return cfilt.log_likelihood(model(1.0), {"y": cfilt.Series(TIMES, values)}, throw=True)

    for _ in range(2):
        assert np.isfinite(likelihood(np.ones(5)))
        with pytest.raises(jax.errors.JaxRuntimeError, match="must be finite"):
            likelihood(np.full(5, np.inf)).block_until_ready()


@slow
def test_the_manuals_exports_run_in_a_process_without_cfilt(tmp_path, monkeypatch, float32):
    *exporting, loading = python_blocks(ROOT / "docs" / "saving.md")
    monkeypatch.chdir(tmp_path)
    page = {}
    exec("\n".join(exporting), page)
    report = "\nimport sys; assert 'cfilt' not in sys.modules; print(*means[-1], *mean)"
    printed = subprocess.check_output([sys.executable, "-c", loading + report], text=True)
    data = {"gps": cfilt.Series(page["times"], np.arange(100.0))}
    expected = cfilt.filter(page["model"], data).mean[-1]
    assert_close(np.array(printed.split()[-4:], float), np.tile(expected, 2), 1e-4)
