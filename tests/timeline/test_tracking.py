"""Fixed-point smoothing, `filter(track=)`, and fixed-lag smoothing, `smooth(lag=)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cfilt._filter.fixed_lag import smooth_windows
from oracles import dense
from support.problems import (
    assert_close,
    assert_same,
    remembering,
    run,
    scalar,
    stepped,
    two_channels,
    with_dynamics,
    with_samples,
)

pytestmark = pytest.mark.slow

ROUNDING = 1e-12  # a sample exactly `lag` after a row counts, however the sum is rounded


def assert_tracked(problem, instants, at=None):
    actual = run("filter", problem, at=at, track=instants)
    assert_same(actual, dense.filter(problem, at))
    np.testing.assert_array_equal(actual.tracked.times, instants)

    mean, cov = dense.tracked(problem, instants, at)
    n, reached = len(problem.mean), actual.times[:, None] >= np.array([instants])
    for found, expected in [
        (actual.tracked.mean, mean[..., n:]),
        (actual.tracked.cov, cov[..., n:, n:]),
        (actual.tracked.cross_cov, cov[..., :n, n:]),
    ]:
        assert_close(found[reached], expected[reached])
        assert np.isnan(found[~reached]).all()


@pytest.mark.dense
@pytest.mark.parametrize("grid", [None, 0.1, 0.4])
def test_tracking_beside_memory(grid):
    problem = remembering(0, grid)
    timestamps, tau = dense.timestamps(problem), problem.memory["fix"][0].at
    assert_tracked(problem, [2.03, 0.0, 1.11])
    assert_tracked(problem, [timestamps[5], timestamps[-1], timestamps[0]])
    assert_tracked(problem, [tau, 99.0, tau])


@pytest.mark.dense
def test_tracking_a_map_at_given_rows():
    instants, at = (1 + 0.1 * np.array(steps) for steps in ([7, 0, 25], [30, 7, 2, 25]))
    assert_tracked(stepped(0, 0.1), instants, at=at)


def assert_lagged(problem, lag, at=None):
    assert_same(run("smooth", problem, at=at, lag=lag), dense.smooth(problem, at, lag + ROUNDING))


@pytest.mark.dense
@pytest.mark.parametrize("grid", [None, 0.1, 0.4])
@pytest.mark.parametrize("lag", [0.0, 0.3, 0.4, 1.2, 1.77, 100.0])
def test_a_fixed_lag_beside_memory(lag, grid):
    assert_lagged(remembering(1, grid), lag)


@pytest.mark.dense
@pytest.mark.parametrize("lag", [0.0, 0.1, 0.3, 0.5, 0.58, 9.0])
def test_a_fixed_lag_of_a_map_at_given_rows(lag):
    assert_lagged(stepped(0, 0.1), lag, at=1 + 0.1 * np.array([25, 0, 2, 1, 9]))


@pytest.mark.dense
@pytest.mark.parametrize("lag", [0.2, 7.0, 40.0])
def test_a_fixed_lag_over_a_long_log(lag):
    values = np.random.default_rng(0).normal(size=300)
    assert_lagged(scalar(np.arange(300) / 10, values, Q=1e-3), lag)


@pytest.mark.dense
def test_the_gradient_of_a_fixed_lag_smoother():
    problem = with_samples(two_channels(0), "fix", values=np.ones((4, 2)))

    def score(smooth, scale):
        estimate = smooth(with_dynamics(problem, F=scale * problem.dynamics.F))
        return estimate.mean.sum() + estimate.cov.sum()

    actual = jax.grad(lambda scale: score(lambda p: run("smooth", p, lag=0.9), scale))(1.0)
    above, below = (score(lambda p: dense.smooth(p, lag=0.9), 1 + h) for h in (1e-5, -1e-5))
    assert actual == pytest.approx((above - below) / 2e-5, rel=1e-7)


def test_windows_of_any_length_have_the_derivatives_of_a_discounted_sum():
    rng = np.random.default_rng(0)
    x, epochs = rng.normal(size=300), np.sort(rng.choice(300, 41, replace=False))
    horizons = np.append(299, rng.integers(epochs[1:], 300))
    horizons[5] = epochs[5]
    ahead = np.arange(300) - epochs[:, None]
    within = (ahead > 0) & (np.arange(300) <= horizons[:, None])

    def by_windows(rate, x):
        def step_back(later, entry):
            return rate * (later + entry)

        return smooth_windows(jnp.sin, step_back, jnp.cos, x, x, epochs, horizons).sum()

    def directly(rate, x):
        sums = jnp.where(within, rate ** np.maximum(ahead, 0), 0) @ x
        return jnp.cos(sums + rate ** (horizons - epochs) * jnp.sin(x[horizons])).sum()

    def derivatives(function):
        gradient = jax.value_and_grad(function, (0, 1))
        return jax.tree.leaves(jax.jit(jax.jvp, static_argnums=0)(gradient, (0.99, x), (1.0, x)))

    for found, expected in zip(derivatives(by_windows), derivatives(directly), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("filter", {"track": [1.0, 0.5]}, r"track\[1\] is before t0"),
        ("filter", {"track": [np.nan]}, r"track\[0\].* finite"),
        ("filter", {"track": [1.1]}, r"track\[0\] is not a whole number of steps"),
        ("filter", {"track": [[1.0]]}, "track"),
        ("smooth", {"lag": -1.0}, "lag must be finite and not negative"),
        ("smooth", {"lag": np.nan}, "lag must be finite and not negative"),
        ("smooth", {"lag": [1.0, 2.0]}, "lag"),
    ],
)
def test_a_mistake_is_named(function, options, message):
    with pytest.raises(ValueError, match=message):
        run(function, stepped(0), **options)
