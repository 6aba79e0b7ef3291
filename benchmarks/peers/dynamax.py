"""dynamax, under `jax.jit`, which drops the outputs that are not returned."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference

from benchmarks.problems import Matrices, Problem, with_gradient
from benchmarks.timing import Call, compiled


def filter(problem: Problem) -> Call:
    def moments(matrices, values):
        posterior = inference.lgssm_filter(_params(matrices), values)
        return posterior.filtered_means, posterior.filtered_covariances

    return compiled(moments, problem.matrices, problem.values)


def smoother(problem: Problem) -> Call:
    def moments(matrices, values):
        posterior = inference.lgssm_smoother(_params(matrices), values)
        return posterior.smoothed_means, posterior.smoothed_covariances

    return compiled(moments, problem.matrices, problem.values)


def likelihood(problem: Problem) -> Call:
    return compiled(_log_likelihood, problem.matrices, problem.values)


def gradient(problem: Problem) -> Call:
    return compiled(with_gradient(_log_likelihood), problem.matrices, problem.values)


def whole_filter(problem: Problem) -> Call:
    """All that the filter returns, as in a plain call of cfilt's."""
    params = _params(problem.matrices)
    return lambda: jax.jit(inference.lgssm_filter)(params, problem.values)


def _log_likelihood(matrices, values):
    return inference.lgssm_filter(_params(matrices), values).marginal_loglik


def bank(members: Matrices, values: np.ndarray) -> Call:
    """Equally likely members, on the leading axis: their probabilities, and the mixture."""

    def member(matrices, values):
        F, Q, H, R, mean, cov = matrices
        posterior = inference.lgssm_filter(_params(matrices), values)
        means, covs = posterior.filtered_means, posterior.filtered_covariances
        # dynamax returns only the total likelihood, and a bank needs each sample's.
        predicted = jnp.concatenate([mean[None], means[:-1] @ F.T])
        spread = jnp.concatenate([cov[None], F @ covs[:-1] @ F.T + Q])
        densities = _log_densities(values - predicted @ H.T, H @ spread @ H.T + R)
        return means, covs, jnp.cumsum(densities)

    def mixture(members, values):
        means, covs, totals = jax.vmap(member, (0, None))(members, values)
        shares = jax.nn.softmax(totals, axis=0)
        mean = (shares[..., None] * means).sum(0)
        apart = means - mean
        cov = (shares[..., None, None] * (covs + apart[..., None] * apart[..., None, :])).sum(0)
        return shares.T, mean, cov

    return compiled(mixture, members, values)


def _log_densities(residuals, covs):
    """Of two outputs, less a constant. In closed form, so that it adds little to dynamax's time."""
    (u, v), ((a, b), (_, d)) = residuals.T, covs.T
    determinant = a * d - b * b
    return -((d * u * u - 2 * b * u * v + a * v * v) / determinant + jnp.log(determinant)) / 2


def study(problem: Problem, key: jax.Array, runs: int) -> Call:
    """The RMSE and the mean NEES of each row. The covariances are computed once here too."""

    def errors(key, matrices):
        params = _params(matrices)
        states, values = inference.lgssm_joint_sample(params, key, len(problem.times))
        posterior = inference.lgssm_filter(params, values)
        error = posterior.filtered_means - states
        return error**2, jnp.einsum(
            "ti,tij,tj->t", error, jnp.linalg.inv(posterior.filtered_covariances), error
        )

    def averages(key, matrices):
        squares, nees = jax.vmap(errors, (0, None))(jax.random.split(key, runs), matrices)
        return jnp.sqrt(squares.mean(0)), nees.mean(0)

    return compiled(averages, key, problem.matrices)


def sweep(problem: Problem, scales: jax.Array) -> Call:
    def likelihood(scale, matrices, values):
        params = _params(matrices._replace(Q=scale * matrices.Q))
        return inference.lgssm_filter(params, values).marginal_loglik

    return compiled(jax.vmap(likelihood, (0, None, None)), scales, problem.matrices, problem.values)


def _params(matrices: Matrices) -> inference.ParamsLGSSM:
    F, Q, H, R, mean, cov = matrices
    return inference.make_lgssm_params(mean, cov, F, Q, H, R)
