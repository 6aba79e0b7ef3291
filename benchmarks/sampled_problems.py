"""Stochastic volatility for the particle filters, and Lorenz 96 for the ensembles."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

VOLATILITY = np.array([0.95, 0.3])  # the persistence of the log-variance, and its noise's deviation
LORENZ_VARIANCE = 0.001  # at the start


def volatility_density(y, z):
    return norm.logpdf(y, 0, jnp.exp(z / 2))


def returns(samples: int) -> np.ndarray:
    rng, z, found = np.random.default_rng(0), 0.0, []
    for _ in range(samples):
        z = VOLATILITY[0] * z + VOLATILITY[1] * rng.normal()
        found.append(np.exp(z / 2) * rng.normal())
    return np.array(found)


def lorenz_step(x, xp=jnp):
    """One Runge-Kutta step of 0.05."""

    def rate(x):
        return (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8

    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))


def lorenz_record(states: int, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior's mean, which is on the attractor, the true states, and their measurements."""
    rng = np.random.default_rng(0)
    mean = rng.normal(size=states)
    for _ in range(200):
        mean = lorenz_step(mean, np)
    path = [mean + np.sqrt(LORENZ_VARIANCE) * rng.normal(size=states)]
    for _ in range(samples):
        path.append(lorenz_step(path[-1], np))
    return mean, np.array(path[1:]), path[1:] + rng.normal(size=(samples, states))
