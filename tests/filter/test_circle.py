"""Every option on a user's own manifold, the circle.

The circle is flat. So a heading that is stored as a cosine and a sine must give just what the
linear filter gives for the unwrapped heading, by any method.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt import colored
from oracles import dense
from support.problems import assert_close

slow = pytest.mark.slow

# The state is a rate, a heading and a bias, so that plain components lie on both sides.
F, A = (
    np.array([[-0.2, 0, 0], [1, 0, 0.5], [0, 0, 0]]),
    np.array([[0.9, 0, 0], [1, 1, 0.5], [0, 0, 1]]),
)
Q, P0 = np.array([[0.02, 0.01, 0], [0.01, 0.03, 0], [0, 0, 0.01]]), np.diag([0.1, 0.2, 0.05])
START, R = np.array([1.2, 2.5, 0.1]), np.array([[0.05, 0.01], [0.01, 0.1]])
TIMES, AT = np.array([1.0, 2, 3, 5, 6]), np.array([0.0, 2, 4, 7])
# A heading and the rate. The headings pass both pi and 2 pi.
VALUES = np.array([[3.6, 1.0], [4.9, np.nan], [5.6, 0.7], [np.nan, 0.9], [7.9, 0.4]])
H = np.array([[0.0, 1, 0], [1, 0, 0]])
PRECISE = cfilt.Integrator(rtol=1e-10, atol=1e-10)


class Circle:
    def plus(self, x, delta):
        c, s = jnp.cos(delta[0]), jnp.sin(delta[0])
        return jnp.array([c * x[0] - s * x[1], s * x[0] + c * x[1]])

    def minus(self, x, origin):
        return jnp.arctan2(origin[0] * x[1] - origin[1] * x[0], (origin * x).sum())


def stored(x, place=1):
    x = np.asarray(x)
    heading = x[..., place : place + 1]
    return np.concatenate(
        [x[..., :place], np.cos(heading), np.sin(heading), x[..., place + 1 :]], -1
    )


def drift(t, x, u):
    return jnp.array([-0.2 * x[0], x[0] + 0.5 * x[3], 0])


def transition(t, x, u):
    turned = Circle().plus(x[1:3], (x[0] + 0.5 * x[3])[None])
    return jnp.concatenate([0.9 * x[:1], turned, x[3:]])


def pair(kind="map", Q=Q, R=R, start=START, others=lambda columns: {}, **options):
    """The model on the circle, and the linear one. `others` gets a function that widens an `H`."""
    curved = cfilt.Map(transition, Q) if kind == "map" else cfilt.SDE(drift, Q)
    linear = cfilt.LinearMap(A, Q) if kind == "map" else cfilt.LinearSDE(F, Q)
    compass = cfilt.DiscreteSensor(np.eye(4)[[1, 2, 0]], R, manifold=[Circle(), 1], **options)
    sensors = {"y": compass, **others(lambda H: np.insert(H, 1, 0, axis=-1))}
    plain = {"y": cfilt.DiscreteSensor(H, R, **options), **others(np.asarray)}
    prior = cfilt.Gaussian(stored(start), P0)
    return (
        cfilt.Model(curved, sensors, prior, t0=0, manifold=[1, Circle(), 1]),
        cfilt.Model(linear, plain, cfilt.Gaussian(start, P0), t0=0),
    )


def records(values=VALUES, **options):
    return [{"y": cfilt.Series(TIMES, y, **options)} for y in (stored(values, 0), values)]


def assert_agree(found, expected, tolerance=1e-8):
    assert_close(found.mean, stored(expected.mean), tolerance)
    assert_close(found.cov, expected.cov, tolerance)
    assert_close(found.log_likelihood, expected.log_likelihood, tolerance)


def exact(function, kind):
    dynamics = dense.Map(A, Q) if kind == "map" else dense.SDE(F, Q)
    data = {"y": dense.Samples(TIMES, VALUES)}
    problem = dense.Problem(dynamics, {"y": dense.Discrete(H, R)}, START, P0, data, 0.0)
    return getattr(dense, function)(problem, AT)


@pytest.mark.dense
@pytest.mark.parametrize(
    ("function", "kind", "method"),
    [
        ("smooth", "map", cfilt.Extended()),
        pytest.param("filter", "map", cfilt.Unscented(form="factored"), marks=slow),
        pytest.param("smooth", "sde", cfilt.Unscented(integrator=PRECISE), marks=slow),
    ],
)
def test_the_estimate_is_that_of_the_dense_gaussian(function, kind, method):
    found = getattr(cfilt, function)(pair(kind)[0], records()[0], at=AT, method=method)
    assert_agree(found, exact(function, kind))


@slow
def test_the_iterated_smoother_stays_at_the_exact_result_in_float32(float32):
    (curved, linear), data = pair(), records()
    found = cfilt.smooth(curved, data[0], iterations=2)
    assert found.mean.dtype == np.float32
    assert_agree(found, cfilt.smooth(linear, data[1]), 2e-5)


@slow
def test_colored_noise_a_gate_variances_memory_and_tracking_at_once():
    def others(columns):
        change = cfilt.Memory(columns([[-1.0, 0, 0]]), lag=1.0)
        return {
            "change": cfilt.DiscreteSensor(columns([[1.0, 0, 0]]), 0.1, memory=change),
            "rate": cfilt.ContinuousSensor(columns([[1.0, 0, 1]]), 0.2),
            "bias": cfilt.DiscreteSensor(cfilt.PerSample(columns([[[0, 0, 1.0]], [[1, 0, 2]]])), 1),
        }

    noises = {
        "Q": colored.Exponential(np.diag(Q), 2.0),
        "R": colored.White(R) + colored.Exponential(0.04, 0.5),
    }
    models = pair("sde", **noises, others=others, gate=cfilt.Gate(1e-3), offset=[0.1, 0])
    shared = {name: cfilt.Series([1.5, 4], [-0.1, 0.4]) for name in ("change", "rate", "bias")}
    wrong = VALUES + np.outer([0, 0, 2.9, 0, 0], [1, 0])
    data = records(wrong, variance=np.full((5, 2), 0.02))
    methods = cfilt.Extended(iterations=2, integrator=PRECISE), None
    found, expected = (
        cfilt.filter(model, own | shared, at=AT[1:], track=[2, 1], noise=True, method=method)
        for model, own, method in zip(models, data, methods, strict=True)
    )
    assert_agree(found, expected)
    assert np.argwhere(found.innovations["y"].rejected).tolist() == [[2, 0]]
    assert_close(found.tracked.mean, stored(expected.tracked.mean), 1e-8)
    for ours, theirs in [
        (found.noise, expected.noise),
        (found.innovations, expected.innovations),
        (found.tracked.cross_cov, expected.tracked.cross_cov),
    ]:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), ours, theirs)


@slow
def test_a_heavy_tailed_sensor_colored_steps_and_a_fixed_lag():
    models = pair(
        Q=colored.Exponential(np.diag(Q), 2.0), R=0.1, likelihood=cfilt.likelihoods.StudentT(4)
    )
    assert_agree(*(cfilt.smooth(*both, lag=2) for both in zip(models, records(), strict=True)))


@slow
@pytest.mark.parametrize("rates", [None, [[-0.3, 0.3], [0.5, -0.5]]])
def test_a_bank_mixes_its_members_across_the_cut(rates):
    members = zip(pair(), pair(Q=9 * Q, start=START + np.array([0, 0.8, 0])), strict=True)
    banks = [cfilt.Bank(own, rates=rates) for own in members]
    found, expected = (cfilt.smooth(*both, at=AT) for both in zip(banks, records(), strict=True))
    assert_agree(found, expected)
    assert_close(found.probabilities, expected.probabilities)
    np.testing.assert_allclose(found.innovations["y"].cov[0], expected.innovations["y"].cov[0])


@slow
def test_a_stream_takes_late_samples_with_their_variances():
    (curved, linear), variances = pair(), np.linspace(0.01, 0.1, 10).reshape(5, 2)
    state = cfilt.online.init(curved, horizon=3, capacity=4)
    for k in (0, 2, 1, 4, 3):
        sample = TIMES[k], stored(VALUES[k], 0)
        state, update = cfilt.online.step(curved, state, "y", *sample, variance=variances[k])
    expected = cfilt.filter(linear, records(variance=variances)[1])
    assert_close(update.mean, stored(expected.mean[-1]))
    assert_close(update.cov, expected.cov[-1])
    assert_close(update.log_likelihood, expected.log_likelihood)


@slow
def test_the_gradient_and_the_posterior_draws_are_those_of_the_linear_model():
    method = cfilt.Extended(integrator=cfilt.Integrator(diffrax.Dopri8(), steps=2))

    def gradient(number):
        def log_likelihood(scales):
            model = pair("sde", Q=scales[0] * Q, R=scales[1] * R)[number]
            return cfilt.log_likelihood(model, records()[number], method=(method, None)[number])

        return jax.grad(log_likelihood)(np.ones(2))

    assert_close(gradient(0), gradient(1), 1e-7)
    found, expected = (
        cfilt.sample_posterior(jax.random.key(0), *both, draws=3)
        for both in zip(pair(), records(), strict=True)
    )
    assert_close(found.states, stored(expected.states))
