"""The stationary jump-Markov criterion in NumPy, and SciPy's BFGS on it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, lu_factor, lu_solve, null_space
from scipy.optimize import minimize


class Modes(NamedTuple):
    """The chain must be irreducible. The error's weight is the identity."""

    A: np.ndarray
    Q: np.ndarray
    S: np.ndarray
    V: np.ndarray
    rates: np.ndarray


def random_modes(seed: int, states: int, outputs: int, count: int, *, decay: float) -> Modes:
    """Variations on one system. Each `V` lacks `seed % 3` of its rank."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states)) + 0.5 * rng.normal(size=(count, states, states))
    L = rng.normal(size=(count, states, states))
    S = rng.normal(size=(outputs, states)) + 0.4 * rng.normal(size=(count, outputs, states))
    noise = rng.normal(size=(count, outputs, outputs))[..., seed % 3 :]
    rates = rng.uniform(size=(count, count))
    A = A / np.sqrt(states) - decay * np.eye(states)
    return Modes(A, L @ L.mT / states, S, 0.3 * noise @ noise.mT, rates - np.diag(rates.sum(1)))


def operator(modes: Modes, K: np.ndarray) -> np.ndarray:
    """The unforced rate of the stacked second moments."""
    identity, size = np.eye(len(K)), len(K) ** 2
    matrix = np.kron(modes.rates.T, np.eye(size))
    for i, closed in enumerate(modes.A - K @ modes.S):
        own = slice(i * size, (i + 1) * size)
        matrix[own, own] += np.kron(closed, identity) + np.kron(identity, closed)
    return matrix


def stationary_probabilities(rates: np.ndarray) -> np.ndarray:
    p = null_space(rates.T)[:, 0]
    return p / p.sum()


def cost_and_gradient(modes: Modes, p: np.ndarray, alpha: float, K: np.ndarray, *, gradient: bool):
    A, Q, S, V, _ = modes
    factors, p = lu_factor(-operator(modes, K)), p[:, None, None]
    price = np.eye(len(K)) + alpha * S.mT @ K.T @ K @ S
    Y = lu_solve(factors, price.ravel(), trans=1).reshape(A.shape)
    try:  # the costates are positive definite exactly if the gain is stable
        cho_factor(Y)
    except np.linalg.LinAlgError:
        return (np.inf, np.zeros(K.size)) if gradient else np.inf
    passed = p * (K @ V @ K.T)
    cost = (Y * (p * Q + passed)).sum() + alpha * np.einsum("kii->", passed)
    if not gradient:
        return cost
    X = lu_solve(factors, (p * Q + passed).ravel()).reshape(A.shape)
    slope = alpha * K @ (S @ X @ S.mT + p * V) + Y @ (K @ (p * V) - X @ S.mT)
    return cost, 2 * slope.sum(0).ravel()


def design(modes: Modes, alpha: float, start: np.ndarray, *, gradient: bool):
    """The gain and its cost. Without the costates' `gradient`, SciPy takes differences."""
    p = stationary_probabilities(modes.rates)

    def objective(flat):
        return cost_and_gradient(modes, p, alpha, flat.reshape(start.shape), gradient=gradient)

    with np.errstate(invalid="ignore"):
        result = minimize(objective, start.ravel(), jac=gradient, method="BFGS")
    return result.x.reshape(start.shape), result.fun
