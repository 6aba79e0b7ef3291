"""Exact filters by brute force: on a grid of one state, and over every path of a mode."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


class OnGrid(NamedTuple):
    log_likelihood: float
    filtered: np.ndarray  # probabilities, by sample and grid point
    smoothed: np.ndarray


def on_grid(prior, transition, likelihoods):
    """`transition[i, j]` leads from point `i` to `j`, and comes before each sample."""
    transition = transition / transition.sum(1, keepdims=True)
    filtered, total, now = [], 0.0, prior / prior.sum()
    for likelihood in likelihoods:
        joint = now @ transition * likelihood
        total, now = total + np.log(joint.sum()), joint / joint.sum()
        filtered.append(now)
    later = [np.ones_like(prior)]
    for likelihood in likelihoods[:0:-1]:
        later.insert(0, transition @ (likelihood * later[0]))
    smoothed = np.array(filtered) * later
    return OnGrid(total, np.array(filtered), smoothed / smoothed.sum(1, keepdims=True))


def moments(probabilities, values):
    mean = probabilities @ values
    return mean, probabilities @ values**2 - mean**2


class Mode(NamedTuple):
    """One state. A continuous sensor reads `H x + offset`, and a discrete one reads `x`."""

    F: float
    Q: float
    H: float
    offset: float
    R: float
    discrete_R: float


class Enumerated(NamedTuple):
    log_likelihood: float
    mean: float  # these two are of the last state
    variance: float
    probabilities: np.ndarray  # of the second mode in each cell, given all the data


def over_paths(modes, rates, start, cell, means, last_value, cells_per_window):
    """The mode is constant in each cell, and moves from the middle of one to that of the next.

    The state starts from `N(0, 1)`. `means` are over consecutive windows, and `last_value` is read
    at their end. Each path gives one joint Gaussian of the state and the windows' integrals.
    """
    count, size = len(means) * cells_per_window, 1 + len(means)
    paths = np.array(list(itertools.product(range(2), repeat=count)))
    logs = np.log((start @ expm(rates * cell / 2))[paths[:, 0]])
    logs += np.log(expm(rates * cell)[paths[:, :-1], paths[:, 1:]]).sum(1)
    mean, cov = np.zeros((len(paths), size)), np.tile(np.diag(np.eye(size)[0]), (len(paths), 1, 1))
    for k in range(count):
        steps = [_across(mode, cell, size, 1 + k // cells_per_window) for mode in modes]
        A, b, Q = (np.array(part)[paths[:, k]] for part in zip(*steps, strict=True))
        mean, cov = (A @ mean[:, :, None])[:, :, 0] + b, A @ cov @ A.mT + Q

    # The discrete sensor is read half a cell after the middle of the last.
    y, each = np.append(last_value, np.array(means) * cell * cells_per_window), []
    for number, mode in enumerate(modes):
        S = cov + np.diag(mode.discrete_R * np.eye(size)[0])
        gain = np.linalg.solve(S, cov[:, :, :1])[:, :, 0]
        whitened = np.linalg.solve(np.linalg.cholesky(S), (y - mean)[:, :, None])[:, :, 0]
        density = multivariate_normal(np.zeros(size)).logpdf(whitened) - np.linalg.slogdet(S)[1] / 2
        weights = logs + np.log(expm(rates * cell / 2)[paths[:, -1], number]) + density
        found = mean[:, 0] + (gain * (y - mean)).sum(1), cov[:, 0, 0] - (gain * cov[:, 0]).sum(1)
        each.append((weights, *found))
    logs, states, variances = np.concatenate(each, axis=1)
    shares = np.exp(logs - logsumexp(logs))
    state, spread = moments(shares, states)
    total = logsumexp(logs) + len(means) * np.log(cell * cells_per_window)
    return Enumerated(total, state, spread + shares @ variances, shares @ np.tile(paths, (2, 1)))


def _across(mode, cell, size, integral):
    """By Van Loan's exponential."""
    F, Q = np.zeros((2, size, size))
    F[0, 0], F[integral, 0], Q[0, 0], Q[integral, integral] = mode.F, mode.H, mode.Q, mode.R
    both = expm(cell * np.block([[-F, Q], [0 * F, F.T]]))
    A = both[size:, size:].T
    return A, mode.offset * cell * np.eye(size)[integral], A @ both[:size, size:]
