"""Seeded problems with dense matrices, as plain arrays that any library can take."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

MEAN_GAP = 0.05
MISSING = 0.1
MISSING_FLAG = "CFILT_BENCHMARK_MISSING"  # in the environment, so that fresh processes see it


class Matrices(NamedTuple):
    """A linear model. `F` is the transition in discrete time, and the drift in continuous time."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class Problem(NamedTuple):
    matrices: Matrices
    times: np.ndarray
    values: np.ndarray
    discrete_time: bool


def regular(states: int, outputs: int, samples: int) -> Problem:
    """A stable model in discrete time, sampled at every step."""
    rng = np.random.default_rng(0)
    rotation, _ = np.linalg.qr(rng.normal(size=(states, states)))
    matrices = _matrices(rng, 0.95 * rotation, outputs)
    values = rng.normal(size=(samples, outputs))
    return Problem(matrices, np.arange(samples, dtype=float), values, discrete_time=True)


def irregular(states: int, outputs: int, samples: int) -> Problem:
    """A damped oscillating model in continuous time, where no two intervals are alike."""
    rng = np.random.default_rng(0)
    coupling = rng.normal(size=(states, states)) / np.sqrt(states)
    matrices = _matrices(rng, (coupling - coupling.T) / 2 - 0.3 * np.eye(states), outputs)
    times = np.cumsum(MEAN_GAP * rng.uniform(0.2, 1.8, size=samples))
    return Problem(matrices, times, rng.normal(size=(samples, outputs)), discrete_time=False)


def with_missing(values: np.ndarray) -> np.ndarray:
    """Each value is missing with the probability `MISSING`."""
    return np.where(np.random.default_rng(1).random(values.shape) < MISSING, np.nan, values)


def runs_with_missing() -> bool:
    """Under `--missing`, cfilt's records lack values and the peers' do not."""
    return MISSING_FLAG in os.environ


def with_gradient(log_likelihood: Callable[..., Any]) -> Callable[..., Any]:
    """The likelihood and its gradient in all the `Matrices`, which are its first argument."""

    def value_and_gradient(matrices: Matrices, *data: Any) -> tuple[Any, Matrices]:
        value, gradient = jax.value_and_grad(log_likelihood)(matrices, *data)
        # Libraries differ in how they share a derivative between the two halves of a covariance.
        Q, R, cov = ((part + part.T) / 2 for part in (gradient.Q, gradient.R, gradient.cov))
        return value, gradient._replace(Q=Q, R=R, cov=cov)

    return value_and_gradient


def _matrices(rng: np.random.Generator, F: np.ndarray, outputs: int) -> Matrices:
    states = len(F)
    return Matrices(
        F=F,
        Q=0.1 * _covariance(rng, states),
        H=rng.normal(size=(outputs, states)) / np.sqrt(states),
        R=_covariance(rng, outputs),
        mean=rng.normal(size=states),
        cov=_covariance(rng, states),
    )


def _covariance(rng: np.random.Generator, size: int) -> np.ndarray:
    factor = rng.normal(size=(size, size))
    return (factor @ factor.T / size + np.eye(size)) / 2
