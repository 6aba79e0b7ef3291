"""A GPU's programs, run on the CPU. `pytest --accelerator` gives them to any other test too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt._base.control_flow import ACCELERATOR
from cfilt._base.times import Times
from cfilt._timeline.events import _merge
from oracles import dense
from support.problems import assert_close, assert_exact, run, two_channels, with_dynamics

slow = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.mark.dense
def test_it_is_exact(accelerator):
    assert_exact("smooth", two_channels(0))


@pytest.mark.parametrize("slack", [0.0, 0.5])
def test_bisection_merges_as_the_scan_does_with_ties_too(slack):
    rng, sizes = np.random.default_rng(0), (9, 1, 16)
    times = np.concatenate([np.sort(rng.integers(0, 9, size)) for size in sizes])
    jitter = 0.2 * slack * np.repeat(rng.normal(size=3), sizes)
    joined = Times((jnp.asarray(times + jitter),))
    with ACCELERATOR(True):
        source, position, cursors = _merge(joined, sizes, slack)
    np.testing.assert_array_equal(position, np.argsort(times, kind="stable"))
    jax.tree.map(
        np.testing.assert_array_equal, (source, cursors), _merge(joined, sizes, slack)[::2]
    )


@slow
@pytest.mark.dense
@pytest.mark.parametrize("version", ["usual", "traced late", "without branches"])
def test_the_gradient_of_a_vmap(version, monkeypatch, request):
    """On a GPU's host, the CPU's version is the one that is traced only when it is lowered."""
    if version == "traced late":
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    elif version == "without branches":
        request.getfixturevalue("accelerator")
    problem, scales, step = two_channels(1), np.array([0.5, 1, 2, 3, 4]), 1e-5

    def scaled(scale):
        return with_dynamics(problem, F=scale * problem.dynamics.F)

    def exact(scale):
        return dense.filter(scaled(scale), None).log_likelihood

    def total(scales):
        values = jax.vmap(lambda scale: run("log_likelihood", scaled(scale)))(scales)
        return values.sum(), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(scales)
    assert_close(values, [exact(scale) for scale in scales])
    assert_close(slopes, [(exact(s + step) - exact(s - step)) / (2 * step) for s in scales], 1e-7)


def test_timestamps_that_all_members_share_stay_unbatched():
    problem = two_channels(0)

    def times(Q):
        return run("filter", with_dynamics(problem, Q=Q), throw=False).times

    shared = jax.eval_shape(jax.vmap(times, out_axes=None), np.stack([np.eye(2)] * 2))
    assert shared.shape == (10,)


@slow
@pytest.mark.parametrize("smooth", [False, True])
def test_a_studys_default_chunk_allows_for_the_covariances(smooth, float32, accelerator):
    sensors = {"y": cfilt.DiscreteSensor(np.eye(3, 15), 1, gate=cfilt.Gate(0.01))}
    model = cfilt.Model(cfilt.LinearSDE(-np.eye(15), 1), sensors, cfilt.Gaussian(np.zeros(15), 1))

    def study(key):
        times = {"y": np.arange(1000.0)}
        return cfilt.monte_carlo(key, model, times, runs=10**5, smooth=smooth, throw=False)

    needed = jax.jit(study).lower(KEY).compile().memory_analysis().temp_size_in_bytes
    assert 2**27 < needed < 2**31


@slow
def test_a_truth_in_equal_steps_is_exact_for_a_linear_drift_and_warns_if_they_are_long(optimized):
    sensors, prior = {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 0)
    model = cfilt.Model(cfilt.SDE(lambda t, x, u: -x, 2.0), sensors, prior, t0=0)
    method = cfilt.Extended(integrator=cfilt.Integrator(steps=2))

    def study(interval):
        times = {"y": interval * np.arange(1.0, 4)}
        return cfilt.monte_carlo(KEY, model, times, runs=20_000, method=method, reduce=square)

    def square(truth, _):
        return truth.states[:, 0] ** 2

    found = study(0.5)
    assert found.status.warning is None
    np.testing.assert_allclose(found.reduced, 1 - np.exp(-np.arange(1, 4)), rtol=0.03)
    with pytest.warns(RuntimeWarning, match="steps are too long"):
        study(2.02)
