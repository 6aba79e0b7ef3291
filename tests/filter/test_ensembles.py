"""`Ensemble`, against the dense Gaussian, the textbook's formulas, and finite differences."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

import cfilt
from cfilt import Diagonal, Ensemble, Gaussian, Localization, Model, Nonlinear, Series, online
from cfilt._gaussian.ensemble_transform import (
    ensemble_transform,
    random_rotation,
    sequential_innovations,
)
from oracles import dense
from support.problems import covariance, run, two_channels
from support.running import figure, printed_by
from support.sampling import KEY, assert_within_sampling_error, keys

RING = np.arange(8)
DISTANCES = abs((RING[:, None] - RING[None] + 4) % 8 - 4)
VALUES = np.random.default_rng(0).normal(size=(3, 8))
VALUES[1, 2] = np.nan
NOISES = np.linspace(0.5, 2, 8)


def ring(n=8, Q=0.0, R=None):
    dynamics = cfilt.Map(lambda t, x, u: 0.8 * x + 0.3 * jnp.roll(x, 1), Q)
    sensor = cfilt.DiscreteSensor(Nonlinear(lambda t, x: x), Diagonal(NOISES) if R is None else R)
    return Model(dynamics, {"y": sensor}, Gaussian(np.zeros(n), 1), t0=0)


def gaspari_cohn(r):
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / 3 / np.maximum(r, 1)
    return np.where(r < 1, near, np.where(r < 2, far, 0))


def textbook_update(members, y, precisions):
    """Hunt, Kostelich and Szunyogh's equations, for a sensor that reads every state."""
    X, residual = members - members.mean(0), np.nan_to_num(y - members.mean(0))
    weighted = X * np.where(np.isnan(y), 0, precisions)
    P = np.linalg.inv((len(X) - 1) * np.eye(len(X)) + weighted @ X.T)
    return members.mean(0) + (P @ weighted @ residual + sqrtm((len(X) - 1) * P).real) @ X


@pytest.mark.dense
def test_on_both_channels_it_is_within_its_sampling_error_of_the_kalman_smoother():
    found = run("smooth", two_channels(0), method=Ensemble(KEY, 4000))
    assert_within_sampling_error(found, dense.smooth(two_channels(0)), 2000)


@pytest.mark.parametrize("half_width", [None, 1.4], ids=["ETKF", "LETKF"])
def test_each_update_is_the_textbooks(half_width):
    near = half_width and Localization.from_positions(RING, RING, half_width, period=8)
    method = Ensemble(KEY, 5, inflation=1.1, localization=near)
    found = cfilt.filter(
        ring(), {"y": Series([1, 2, 3], VALUES)}, at=range(4), method=method, particles=True
    )
    members = np.asarray(found.particles.states)
    tapers = np.ones((8, 8)) if near is None else gaspari_cohn(DISTANCES / half_width)
    for before, after, y in zip(members, members[1:], VALUES, strict=False):
        forecast = 0.8 * before + 0.3 * np.roll(before, 1, axis=1)
        forecast += 0.1 * (forecast - forecast.mean(0))
        expected = [textbook_update(forecast, y, tapers[k] / NOISES)[:, k] for k in RING]
        assert_allclose(after.T, expected, atol=1e-10)
    assert_allclose(found.cov[-1], np.cov(members[-1].T), atol=1e-12)
    assert_allclose(
        found.innovations["y"].cov[-1], np.cov(forecast.T) + np.diag(NOISES), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "options"),
    [
        (5, {"rotate": True}),
        (12, {"rotate": True}),
        (5, {"localization": Localization(DISTANCES, 1e7)}),
    ],
    ids=["few", "many", "local"],
)
def test_without_noise_it_is_the_kalman_smoother_from_the_members_own_moments(members, options):
    data, method = {"y": Series([1, 2, 3], VALUES)}, Ensemble(KEY, members, **options)
    start = cfilt.filter(ring(), {}, at=[0], method=Ensemble(KEY, members))
    exact = eqx.tree_at(lambda model: model.prior, ring(), Gaussian(start.mean[0], start.cov[0]))
    lag = 1 if members == 5 and "rotate" in options else None
    found, expected = (
        cfilt.smooth(ring(), data, lag=lag, method=method),
        cfilt.smooth(exact, data, lag=lag),
    )
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert_allclose(found.cov, expected.cov, atol=1e-9)
    assert_allclose(found.log_likelihood, expected.log_likelihood)
    assert_allclose(
        found.innovations["y"].standardized, expected.innovations["y"].standardized, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("near", [None, Localization(DISTANCES, 1.5)], ids=["ETKF", "LETKF"])
def test_over_a_long_noisy_record_a_small_smoother_keeps_its_spread(near):
    truth, data = cfilt.simulate(KEY, model := ring(Q=0.2), {"y": 1 + np.arange(400)})
    method = Ensemble(KEY, 9, localization=near)
    filtered, smoothed = (f(model, data, method=method) for f in (cfilt.filter, cfilt.smooth))
    errors = [np.mean((each.mean - truth.states) ** 2) for each in (filtered, smoothed)]
    assert errors[1] < errors[0]
    assert smoothed.variances.mean() / errors[1] > 0.75 * filtered.variances.mean() / errors[0]


def test_a_divergence_is_reported_with_its_time():
    """The model knows of no noise, so its members come to agree while the state moves on."""
    values = np.where(np.arange(60) < 30, 0, 9.0)[:, None] * np.ones(8)
    with pytest.warns(RuntimeWarning, match="diverged by t = 3[45]: .* more inflation"):
        cfilt.filter(
            ring(), {"y": Series(np.arange(60), values * (-1) ** RING)}, method=Ensemble(KEY, 5)
        )


def by_formula(Y, residual):
    C = np.eye(len(Y)) + Y @ Y.T
    return (
        np.linalg.solve(C, Y @ residual) / np.sqrt(len(Y) - 1)
        + np.linalg.inv(sqrtm(C).real)
        - np.eye(len(Y))
    )


def as_matrix(Y, residual):
    return ensemble_transform(Y, residual).increments(jnp.eye(len(Y), dtype=Y.dtype))


@pytest.mark.parametrize("shape", [(5, 7), (7, 3)], ids=str)
def test_the_transform_keeps_its_digits_in_float32_however_precise_the_sensor(shape, float32):
    rng, transform = np.random.default_rng(0), jax.jit(as_matrix)
    for scale in (0, 0.3, 20, 3000):
        Y = (rng.normal(size=shape) * np.where(np.arange(shape[1]) < 2, scale, 0.3)).astype(
            np.float32
        )
        residual = (Y.T @ rng.normal(size=shape[0])).astype(np.float32)
        expected = by_formula(Y.astype(float), residual.astype(float))
        rounding = 2e-7 * (Y**2).sum()  # that of `Y Y'`, which must not be formed where it is large
        assert_allclose(transform(Y, residual), expected, atol=min(1e-6 + rounding, 1e-3))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 7), (7, 3)], ids=str)
def test_two_derivatives_are_right_at_repeated_eigenvalues(shape):
    rng = np.random.default_rng(0)
    Y, direction, residual = 2 * np.eye(*shape), rng.normal(size=shape), rng.normal(size=shape[1])
    Y[2:] = 0

    def along(s):
        return as_matrix(Y + s * direction, residual)

    low, middle, high = (by_formula(Y + s * direction, residual) for s in (-1e-4, 0, 1e-4))
    assert_allclose(jax.jit(jax.jacrev(along))(0.0), (high - low) / 2e-4, atol=1e-6)
    assert_allclose(
        jax.jit(jax.jacfwd(jax.jacrev(along)))(0.0), (high - 2 * middle + low) / 1e-8, atol=1e-5
    )


def test_a_rotation_keeps_the_moments_and_has_no_preferred_direction():
    each = np.asarray(
        jax.jit(jax.vmap(lambda key: random_rotation(key, 4, np.dtype(float))))(keys(4000))
    )
    assert_allclose(each @ each.mT, np.broadcast_to(np.eye(4), each.shape), atol=1e-12)
    assert_allclose(each.sum(2), 1)
    assert_allclose(each.mean(0), 1 / 4, atol=0.03)


@pytest.mark.slow
def test_gradients_in_the_inflation_the_half_width_and_the_model_equal_differences():
    def scores(parameters):
        inflation, half_width, Q = parameters
        method = Ensemble(
            KEY, 5, inflation=inflation, localization=Localization(DISTANCES, half_width)
        )
        found = cfilt.smooth(ring(Q=Q), {"y": Series([1, 2, 4], VALUES)}, method=method)
        return found.log_likelihood + (found.mean * VALUES[0][None]).sum() + found.variances.sum()

    point, both = np.array([1.1, 1.0, 0.3]), jax.jit(jax.value_and_grad(scores))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(both(point)[1], differences, rtol=1e-6)


def largest_array(jaxpr):
    own = [np.prod(getattr(v.aval, "shape", ())) for eqn in jaxpr.eqns for v in eqn.outvars]
    return max([0, *own, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


def large_call(function, n=3000, dynamics=None):
    model, places = ring(n, Diagonal(np.ones(n)), 1.0), np.arange(n)
    model = model if dynamics is None else Model(dynamics, model.sensors, model.prior)
    method = Ensemble(KEY, 6, localization=Localization.from_positions(places, places, 2, period=n))
    return lambda values: function(model, {"y": Series([1, 2], values)}, method=method)


@pytest.mark.parametrize("dynamics", [None, cfilt.SDE(lambda t, x, u: -x, 2.0)], ids=["Map", "SDE"])
def test_a_large_model_forms_no_matrix_of_states_by_states(dynamics):
    traced, found = jax.make_jaxpr(large_call(cfilt.smooth, 3000, dynamics), return_shape=True)(
        np.zeros((2, 3000))
    )
    assert largest_array(traced.jaxpr) < 3000**2 / 4
    assert found.cov is found.innovations["y"].cov is None
    assert found.variances.shape == found.innovations["y"].variances.shape == (2, 3000)


@pytest.mark.slow
def test_a_large_sde_has_its_variances_in_a_batch_a_table_and_a_stream(float32, optimized):
    n, places = 2100, np.arange(2100)
    dynamics, prior = (
        cfilt.SDE(lambda t, x, u: -x, Diagonal(np.full(n, 2))),
        Gaussian(np.zeros(n), 0),
    )
    model = Model(dynamics, ring(n, 0, 1.0).sensors, prior, t0=0)
    method = Ensemble(KEY, 40, localization=Localization.from_positions(places, places, 0.4))
    found = cfilt.filter(model, {"y": Series([1], np.ones((1, n)))}, method=method)
    variance = 1 - np.exp(-2)  # each state is on its own, and its sample variance varies by a fifth
    assert_allclose(found.innovations["y"].variances.mean(), 1 + variance, rtol=0.01)
    assert_allclose(
        [found.mean.mean(), found.variances.mean()], variance / (1 + variance), rtol=0.03
    )
    exact = multivariate_normal(0, 1 + variance).logpdf(1)
    assert_allclose(found.log_likelihood / n, exact, rtol=0.01)
    assert_allclose(found.to_pandas()["x7_std"], np.sqrt(found.variances[:, 7]))
    with pytest.raises(ValueError, match="not supported with an Ensemble of so many states"):
        cfilt.predict_measurements(model, found)
    _, update = online.step(model, online.init(model, method=method), "y", 1, np.ones(n))
    assert update.cov is None
    assert_allclose(update.variances, found.variances[0], rtol=1e-3)


def test_positions_give_the_neighbors_that_their_distances_do():
    rng = np.random.default_rng(0)
    states, sensors = rng.uniform(-5, 15, (30, 2)), rng.uniform(-5, 15, (20, 2))
    offsets = states[:, None] - sensors[None]
    distances = np.hypot((offsets[..., 0] + 5) % 10 - 5, offsets[..., 1])
    found = Localization.from_positions(states, {"y": sensors}, 2, period=[10, np.inf])
    for ours, theirs in zip(
        *map(jax.tree.leaves, (found, Localization({"y": distances}, 2))), strict=True
    ):
        assert_allclose(ours, theirs)


def filtered(model=None, **options):
    return cfilt.filter(
        model or ring(), {"y": Series([1, 2, 3], VALUES)}, method=Ensemble(KEY, 5, **options)
    )


NEAR = Localization(DISTANCES, 1.0)
COUNTS = {"y": cfilt.DiscreteSensor(np.eye(8), likelihood=cfilt.likelihoods.Poisson())}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ensemble(KEY, 1), "members must be at least 2"),
        (lambda: Ensemble(KEY, 5, inflation=0), "inflation must be positive"),
        (lambda: Ensemble(KEY, 5, localization=7.3), "a cfilt.Localization"),
        (lambda: Localization(-DISTANCES, 1), "must not be negative or NaN"),
        (lambda: Localization(DISTANCES, 0), "half_width must be positive"),
        (lambda: Localization(RING, 1), r"must have shape \(n, m\)"),
        (lambda: Localization.from_positions(RING, DISTANCES, 1), "have 1 axes, but"),
        (lambda: Localization.from_positions(RING, RING, 1, period=0), "period must be"),
        (
            lambda: jax.jit(lambda r: Localization.from_positions(*[np.arange(3000)] * 2, r))(1.0),
            "State the most as neighbors=",
        ),
        (lambda: filtered(localization=Localization(DISTANCES[:3], 1)), "from 3 states to 8"),
        (lambda: filtered(localization=Localization({"z": DISTANCES}, 1)), "no distances for"),
        (
            lambda: filtered(ring(R=cfilt.colored.Exponential(1, 1)), localization=NEAR),
            "localization is not supported with colored noise",
        ),
        (
            lambda: filtered(Model(ring().dynamics, COUNTS, ring().prior)),
            "Poisson is not supported with Ensemble",
        ),
        (
            lambda: cfilt.sample_posterior(KEY, ring(), {}, at=[1], method=Ensemble(KEY, 5)),
            "Ensemble is not supported with sample_posterior",
        ),
        (
            lambda: cfilt.filter(ring(3000, 1, 1), {}, at=[1]),
            "3,000 components, and the limit is 2,048.*Ensemble has no limit",
        ),
    ],
)
def test_bad_input_and_what_does_not_combine_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_values_that_it_cannot_take_are_refused_when_it_runs():
    wider = eqx.tree_at(lambda own: own.half_width, NEAR, np.array(2.0))
    for R, near, message in [
        (covariance(np.random.default_rng(0), 8), NEAR, "R must be diagonal, since localization"),
        (np.eye(8), wider, "half_width has grown"),
        (np.diag(RING), NEAR, "sample 0 .* Ensemble is not supported with this noiseless"),
    ]:
        with pytest.raises((ValueError, RuntimeError), match=message):
            filtered(ring(R=R), localization=near)


@pytest.mark.slow
def test_the_lorenz_example_reaches_dappers_figures_by_hand_and_by_tuning(tmp_path):
    printed = printed_by("lorenz", tmp_path)
    errors = [float(each) for each in re.findall(r"RMS error (\S+),", printed)]
    # The third is the tuned LETKF, whose start has an error of 0.33.
    assert_allclose(errors, [0.18, 0.22, 0.22, 0.60, 0.28], rtol=0.1)
    assert figure("inflation", printed) < 1.1


@pytest.mark.parametrize("members", [7, 24, 48])
def test_each_innovation_given_those_before_it_is_that_of_a_cholesky_factor(members):
    rng = np.random.default_rng(0)
    Y, residual = rng.normal(size=(members, 40)), rng.normal(size=40)
    C = np.linalg.cholesky(np.eye(40) + Y.T @ Y)
    innovations, variances = jax.jit(sequential_innovations)(Y, residual)
    np.testing.assert_allclose(variances, np.diag(C) ** 2, rtol=1e-10)
    np.testing.assert_allclose(innovations, np.diag(C) * np.linalg.solve(C, residual), atol=1e-10)
