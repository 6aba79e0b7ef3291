"""One small call of each function, as a function of a parameter, for tests of JAX's own tools."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import cfilt
from cfilt import colored, jump, online, selection

KEY, TIMES = jax.random.key(0), np.arange(1.0, 6)
DATA = {"y": cfilt.Series(TIMES, np.ones(5))}
QUIET = {"throw": False}


def model(q, kind=cfilt.ContinuousSensor, R=1.0, diffuse=False, t0=0, **options):
    prior, sensors = cfilt.Gaussian([0, 0], 1, diffuse=diffuse), {"y": kind([[1, 0]], R, **options)}
    return cfilt.Model(cfilt.LinearSDE([[-1, 1], [0, -1]], q), sensors, prior, t0=t0)


def crowded(q, **options):
    memory = cfilt.Memory([[0, 1]], lag=0.5, capacity=2)
    return model(q, R=colored.Exponential(1, 1), memory=memory, gate=cfilt.Gate(0.01), **options)


def pendulum(q):
    """Its drift closes over the parameter."""
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: jnp.sin(x[0])), 1)}
    dynamics = cfilt.SDE(lambda t, x, u: jnp.array([x[1], -q * jnp.sin(x[0])]), 0.5)
    return cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], 1))


def bank(q):
    return cfilt.Bank([model(q), model(2 * q)], rates=[[-1, 1], [1, -1]])


def tinted(q):
    return model(q, R=colored.Exponential(1, 1))


def one_step(q):
    state = online.init(crowded(q), **QUIET)
    state, update = online.step(crowded(q), state, "y", 1.0, 0.0, **QUIET)
    return state, update, online.forecast(crowded(q), state, 2.0, **QUIET)


def predicted(q):
    plain = model(q, cfilt.DiscreteSensor)
    return cfilt.predict_measurements(plain, cfilt.filter(plain, DATA, **QUIET), **QUIET)


def with_fixed_gain(q):
    gain, modes = np.ones((2, 1)), cfilt.Series([0.0], [0])
    return (
        jump.filter(bank(q), gain, DATA, modes=modes, **QUIET),
        jump.cost(bank(q), gain, alpha=0.1),
        jump.error_covariance(bank(q), gain, **QUIET),
    )


def stiff(q):
    method = cfilt.Extended(integrator=cfilt.Integrator(diffrax.Kvaerno3()))
    return cfilt.log_likelihood(pendulum(q), DATA, method=method)


def by(method):
    return lambda q: cfilt.smooth(model(q), DATA, method=method, **QUIET)


CALLS = {
    "filter": lambda q: cfilt.filter(crowded(q), DATA, track=[0.5], **QUIET),
    "smooth": lambda q: cfilt.smooth(
        crowded(q, diffuse=True), DATA, method=cfilt.Kalman("factored"), **QUIET
    ),
    "gradient": jax.grad(lambda q: cfilt.log_likelihood(pendulum(q), DATA)),
    "implicit solver": stiff,
    "parallel": by(cfilt.Kalman(parallel=True)),
    "Kalman-Bucy": by(cfilt.KalmanBucy()),
    "particles": by(cfilt.Particle(KEY, 50)),
    "ensemble": by(cfilt.Ensemble(KEY, 20)),
    "switching": lambda q: cfilt.smooth(bank(q), DATA, lag=1, **QUIET),
    "simulate": lambda q: cfilt.simulate(KEY, pendulum(q), {"y": TIMES}, **QUIET),
    "posterior": lambda q: cfilt.sample_posterior(KEY, model(q), DATA, **QUIET),
    "study": lambda q: cfilt.monte_carlo(KEY, bank(q), {"y": TIMES}, runs=8, **QUIET),
    "fit": lambda q: cfilt.fit(model, cfilt.Positive(q), [DATA, DATA], **QUIET),
    "tune": lambda q: cfilt.tune(lambda x: x + q / x, cfilt.Positive(2.0), **QUIET),
    "prediction": predicted,
    "stream": one_step,
    "steady state": lambda q: cfilt.steady_state(model(q), **QUIET),
    "jump": lambda q: jump.design_gain(bank(q), alpha=0.1, **QUIET),
    "fixed gain": with_fixed_gain,
    "direct": lambda q: colored.direct_gain(tinted(q), TIMES, **QUIET),
    "best gain": lambda q: colored.best_gain(tinted(q), **QUIET),
    "accuracy": lambda q: selection.accuracy(model(q), {"y": TIMES}, **QUIET),
}
