"""cuthbert's square-root, particle and ensemble filters, sequential and jitted."""

from collections.abc import Callable
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.ensemble_kalman import ensemble_kalman_filter
from cuthbert.gaussian import kalman
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, autodiff, systematic

from benchmarks.problems import Problem
from benchmarks.sampled_problems import LORENZ_VARIANCE, lorenz_step, volatility_density
from benchmarks.timing import Call, compiled


def filter(problem: Problem) -> Call:
    """Its first sample comes one step after the prior."""

    def moments(matrices, values):
        F, Q, H, R, mean, cov = matrices
        Q, R, cov = map(jnp.linalg.cholesky, (Q, R, cov))
        peer = kalman.build_filter(
            mean, cov, lambda _: (F, jnp.zeros(len(F)), Q), lambda y: (H, jnp.zeros(len(H)), R, y)
        )
        states = cuthbert.filter(peer, values, peer.init_prepare())
        return states.mean[1:], jax.vmap(lambda root: root @ root.T)(states.chol_cov[1:])

    return compiled(moments, problem.matrices, problem.values)


def volatility(count: int, *, with_means: bool, is_differentiated: bool) -> Callable[..., Any]:
    """The bootstrap filter, which resamples as cfilt does."""
    resample = systematic.resampling
    if is_differentiated:
        resample = autodiff.stop_gradient_decorator(resample)
    resample = adaptive.ess_decorator(resample, 0.5)

    def run(parameters, key, values):
        persistence, deviation = parameters
        peer = particle_filter.build_filter(
            lambda key: jax.random.normal(key),
            lambda key, z, _: persistence * z + deviation * jax.random.normal(key),
            lambda _, z, y: volatility_density(y, z),
            count,
            resample,
        )
        first, rest = jax.random.split(key)
        states = cuthbert.filter(peer, values, peer.init_prepare(key=first), key=rest)
        likelihood = states.log_normalizing_constant[-1]
        if not with_means:
            return likelihood
        return likelihood, (jax.nn.softmax(states.log_weights) * states.particles).sum(1)[1:]

    return run


def lorenz(members: int, inflation: float, *, in_subspace: bool) -> Callable[..., Any]:
    """The stochastic EnKF, which is the one that cuthbert has."""

    def run(key, mean, values):
        peer = ensemble_kalman_filter.build_filter(
            lambda key: mean + LORENZ_VARIANCE**0.5 * jax.random.normal(key, mean.shape),
            lambda _: lambda x, key: lorenz_step(x),
            lambda y: (lambda x: x, jnp.ones(len(y)) if in_subspace else jnp.eye(len(y)), y),
            members,
            inflation=inflation - 1,
            ensemble_subspace=in_subspace,
        )
        first, rest = jax.random.split(key)
        states = cuthbert.filter(peer, values, peer.init_prepare(key=first), key=rest)
        return states.log_normalizing_constant[-1], states.ensemble[1:].mean(1)

    return run
