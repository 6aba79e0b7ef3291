"""Nonlinear models, against the linear answer and against textbook filters in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cfilt
from oracles import dense
from support.problems import (
    Linear,
    assert_close,
    assert_same,
    data_of,
    inputs_of,
    model_of,
    remembering,
    stepped,
    two_channels,
)

slow = pytest.mark.slow
EXTENDED, UNSCENTED = cfilt.Extended(), cfilt.Unscented()
METHODS = pytest.mark.parametrize("method", [EXTENDED, UNSCENTED], ids=["extended", "unscented"])


def disguised(problem):
    """A linear model, written as a nonlinear one."""
    model, (F, Q, L, B, offset) = model_of(problem), problem.dynamics[:5]
    law = Linear(F, np.zeros(len(F)) if offset is None else offset, B)
    step = getattr(problem.dynamics, "step", None)
    dynamics = cfilt.Map(law, Q, L=L, step=step) if step else cfilt.SDE(law, Q, L=L)
    sensors = {
        name: type(s)(cfilt.Nonlinear(Linear(s.H, s.offset)), s.R, memory=s.memory)
        for name, s in model.sensors.items()
    }
    return cfilt.Model(dynamics, sensors, model.prior, model.t0)


@pytest.mark.dense
@METHODS
def test_a_linear_model_in_disguise_in_both_channels(method):
    singular = two_channels(1)._replace(cov=np.ones((2, 2)))
    for problem in two_channels(0), singular, singular._replace(cov=np.zeros((2, 2))):
        found = cfilt.smooth(disguised(problem), data_of(problem), method=method)
        assert_same(found, dense.smooth(problem), 1e-7)


@pytest.mark.dense
@slow
@pytest.mark.parametrize(("problem", "method"), [(stepped(0), UNSCENTED), (remembering(0), None)])
def test_a_map_with_inputs_and_memory_in_disguise(problem, method):
    found = cfilt.smooth(
        disguised(problem), data_of(problem), inputs=inputs_of(problem), method=method
    )
    assert_same(found, dense.smooth(problem), 1e-7)


def van_der_pol(t, x, u=None):
    return jnp.array([x[1], 1.5 * (1 - x[0] ** 2) * x[1] - x[0] + 0.3 * jnp.sin(t)])


def spread(t, x):
    return jnp.array([[0.2], [1 + 0.3 * x[0]]])


def camera(t, x):
    return jnp.array([jnp.hypot(x[0] + 4, x[1]), x[0] * x[1] + t])


def textbook_moments(function, m, P, unscented):
    """The mean of a function, its covariance with the state, and its own covariance."""
    if not unscented:
        J = np.asarray(jax.jacfwd(function)(m))
        return np.asarray(function(m)), J @ P, J @ P @ J.T
    steps = np.sqrt(2) * np.linalg.cholesky(P).T
    steps = np.vstack([np.zeros(2), steps, -steps])
    values = np.array([function(m + step) for step in steps])
    mean = values[1:].mean(0)
    weighted = (values - mean).T * [2, 0.25, 0.25, 0.25, 0.25]
    return mean, weighted @ steps, weighted @ (values - mean)


@METHODS
@slow
def test_the_ekf_and_ukf_are_the_textbook_ones(method):
    times, values = np.array([0.3, 0.7, 1.2]), np.array([[5.0, 0.2], [4.6, 0.1], [4.4, 0.5]])
    m, P, R = np.array([1.0, 0.5]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.diag([0.1, 0.2])
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(camera), R)}
    model = cfilt.Model(cfilt.SDE(van_der_pol, 0.5, L=spread), sensors, cfilt.Gaussian(m, P), 0)
    found = cfilt.filter(model, {"y": cfilt.Series(times, values)}, method=method)
    drift, L, h = map(jax.jit, (van_der_pol, spread, camera))

    def rate(t, y):
        m, P = y[:2], y[2:].reshape(2, 2)
        mean, cross, _ = textbook_moments(lambda x: drift(t, x), m, P, method is UNSCENTED)
        noise = textbook_moments(lambda x: np.ravel(L(t, x) @ L(t, x).T), m, P, True)[0]
        noise = noise.reshape(2, 2) if method is UNSCENTED else L(t, m) @ L(t, m).T
        return np.append(mean, cross + cross.T + 0.5 * noise)

    for k, (start, t) in enumerate(zip([0, *times], times, strict=False)):
        y = solve_ivp(rate, (start, t), np.append(m, P), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        m, P = y[:2], y[2:].reshape(2, 2)
        mean, cross, S = textbook_moments(lambda x, t=t: h(t, x), m, P, method is UNSCENTED)
        K = np.linalg.solve(S + R, cross).T
        m, P = m + K @ (values[k] - mean), P - K @ cross
        assert_close(found.mean[k], m, 1e-7)
        assert_close(found.cov[k], P, 1e-7)


def test_the_iterated_ekf_reaches_the_mode_of_the_posterior():
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x**3), 0.01)}
    model = cfilt.Model(cfilt.LinearSDE(0, 0), sensors, cfilt.Gaussian(1, 1))
    found = cfilt.filter(model, {"y": cfilt.Series([0], [8])}, method=cfilt.Extended(iterations=12))
    mode = max(np.roots([300, 0, 0, -2400, 1, -1]).real)
    assert_close(found.mean, [[mode]])
    assert_close(found.cov, [[[1 / (1 + 900 * mode**4)]]])


def squared_length(t, x):
    return x @ x


def test_a_negative_kappa_gives_the_textbook_update_or_says_why_not():
    """With Julier's `kappa = 3 - n`, the sigma points give `x @ x` the variance `20 - 10`."""

    def filtered(R, kappa=-2):
        sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(squared_length), R)}
        model = cfilt.Model(cfilt.LinearSDE(np.zeros((5, 5)), 0), sensors, cfilt.Gaussian(m, 1))
        method = cfilt.Unscented(beta=0, kappa=kappa)
        return cfilt.filter(model, {"y": cfilt.Series([0], [3])}, method=method)

    m = np.ones(5)
    steps = 3**0.5 * np.vstack([np.zeros(5), np.eye(5), -np.eye(5)])
    weights, values = np.append(-2 / 3, np.full(10, 1 / 6)), ((m + steps) ** 2).sum(1)
    deviations = values - weights @ values
    cross, S = (weights * deviations) @ steps, weights @ deviations**2 + 11
    found = filtered(11.0)
    assert_close(found.mean[0], m + cross / S * (3 - weights @ values))
    assert_close(found.cov[0], np.eye(5) - np.outer(cross, cross) / S)
    with pytest.raises(RuntimeError, match=r"not positive semidefinite.* kappa"):
        filtered(9.0)
    with pytest.raises(ValueError, match=r"n \+ kappa must be positive"):
        filtered(11.0, -5)


@pytest.mark.parametrize("kind", [cfilt.Map, pytest.param(cfilt.SDE, marks=slow)])
def test_a_negative_weight_on_noise_that_depends_on_the_state_is_reported(kind):
    dynamics = kind(lambda t, x, u: 0 * x, 1, L=lambda t, x: jnp.exp(-(x[:, None] ** 2)))
    model = cfilt.Model(dynamics, {}, cfilt.Gaussian(0, 1), t0=0)
    with pytest.raises(RuntimeError, match="not positive semidefinite"):
        cfilt.filter(model, {}, at=[1], method=cfilt.Unscented(alpha=0.1))


def bearing(t, x):
    return jnp.arctan2(x[1], x[0])


@pytest.mark.parametrize(
    ("kind", "method"),
    [(cfilt.DiscreteSensor, UNSCENTED), pytest.param(cfilt.ContinuousSensor, EXTENDED, marks=slow)],
)
@pytest.mark.slow
def test_a_bearing_across_the_cut_is_like_one_half_a_turn_away(kind, method):
    times, angles = np.arange(8.0), np.linspace(-0.33, 0.4, 8)

    def track(side):
        dynamics = cfilt.LinearSDE(np.zeros((2, 2)), 0.05, offset=[0, side])
        sensors = {"y": kind(cfilt.Nonlinear(bearing), 1e-3, angles=0)}
        model = cfilt.Model(dynamics, sensors, cfilt.Gaussian(side * np.array([10, -3.3]), 1))
        values = np.angle(side * np.exp(1j * angles))
        return cfilt.smooth(model, {"y": cfilt.Series(times, values)}, method=method)

    ahead, behind = track(1.0), track(-1.0)
    assert_close(behind.mean, -ahead.mean, 1e-7)
    assert_close(behind.cov, ahead.cov, 1e-7)
    assert_close(behind.log_likelihood, ahead.log_likelihood, 1e-7)


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, t, x, u=None):
        return self.layers(x) - self.layers(0 * x) - x


@slow
def test_the_gradient_in_a_network_whose_mean_rests_at_an_equilibrium():
    layers = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(Network(layers), eqx.is_array)
    data = {"y": cfilt.Series([3.0, 4, 9], [[0, 0], [0.5, -1], [1, 0.2]])}

    @jax.jit
    @jax.value_and_grad
    def score(weights):
        network = eqx.combine(weights, rest)
        sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(network), 0.1)}
        model = cfilt.Model(cfilt.SDE(network, 1.0), sensors, cfilt.Gaussian([0, 0], 1), t0=0)
        return cfilt.log_likelihood(model, data)

    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda w: rng.normal(size=w.shape), weights)
    above, below = (
        score(jax.tree.map(lambda w, d, h=h: w + h * d, weights, direction))[0]
        for h in (1e-5, -1e-5)
    )
    derivative = sum(jax.tree.leaves(jax.tree.map(np.vdot, score(weights)[1], direction)))
    assert_close(derivative, (above - below) / 2e-5, 1e-6)


@slow
def test_simulation_has_the_moments_of_known_sdes(optimized):
    """A geometric Brownian motion in Ito's sense, and a double well at equilibrium."""
    dynamics = cfilt.SDE(
        lambda t, x, u: jnp.array([0.05 * x[0], x[1] - x[1] ** 3]),
        1.0,
        L=lambda t, x: jnp.diag(jnp.array([0.15 * x[0], 1])),
    )
    model, runs = cfilt.Model(dynamics, {}, cfilt.Gaussian([1, 0], 0), t0=0), 1500
    draw = jax.jit(lambda key: cfilt.simulate(key, model, {}, at=8.0)[0].states[0])
    price, well = np.array([draw(key) for key in jax.random.split(jax.random.key(0), runs)]).T
    grid = np.linspace(-4, 4, 801)
    expected = [
        8 * (0.05 - 0.15**2 / 2),
        np.exp(0.4),
        np.average(grid**2, weights=np.exp(grid**2 - grid**4 / 2)),
    ]
    for found, mean in zip((np.log(price), price, well**2), expected, strict=True):
        assert abs(found.mean() - mean) < 3.5 * found.std() / runs**0.5


def with_parts(drift=van_der_pol, h=camera, L=None, **options):
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(h), 1, **options)}
    return cfilt.Model(cfilt.SDE(drift, 1, L=L), sensors, cfilt.Gaussian([1, 0], 1), t0=0)


DATA = {"y": cfilt.Series([1.0, 2, 3], np.ones((3, 2)))}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: with_parts(lambda t, x, u: x[0]), r"drift must return shape \(2,\)"),
        (lambda: with_parts(h=lambda t, x: jnp.outer(x, x)), "sensor 'y': h must return a vector"),
        (lambda: with_parts(h=lambda x: x), "sensor 'y': h must be a function of t and x"),
        (lambda: with_parts(L=lambda t, x: jnp.ones((3, 1))), r"SDE: L must have shape \(2, 1\)"),
        (lambda: with_parts(angles=[2]), "angles must be rows from 0 to 1"),
        (lambda: cfilt.filter(with_parts(lambda t, x, u: x + u[0]), DATA), "has no inputs="),
        (
            lambda: cfilt.filter(with_parts(), DATA, method=cfilt.Kalman()),
            "Kalman is not supported with a nonlinear SDE",
        ),
        (lambda: cfilt.selection.accuracy(with_parts(), {"y": [1]}), "is not supported with"),
        (lambda: cfilt.Unscented(beta=-1), "must not be negative"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


class Fragile(eqx.Module):
    end: np.ndarray

    def __call__(self, t, x, u=None):
        return -x * jnp.sqrt(self.end - t)


@slow
def test_a_nan_is_reported_with_its_time():
    for ends, message in [((1.5, 9), r"t = 2\): the solve"), ((9, 2.5), r"t = 3\): .* not finite")]:
        with pytest.raises(RuntimeError, match=message):
            cfilt.filter(with_parts(*map(Fragile, np.array(ends))), DATA)


@slow
def test_a_simulation_in_float32_beside_float64_and_its_derivative():
    def end(rate):
        one = np.float32(1)
        dynamics = cfilt.SDE(lambda t, x, u: -rate * x**2, 0 * one)
        model = cfilt.Model(dynamics, {}, cfilt.Gaussian(one, 0 * one), t0=0)
        return cfilt.simulate(jax.random.key(0), model, {}, at=2.0)[0].states[0, 0]

    value, derivative = jax.jvp(end, (0.5,), (1.0,))
    assert value.dtype == np.float32
    assert_close([value, derivative], [1 / 2, -1 / 2], 1e-5)
