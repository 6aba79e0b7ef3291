"""dynamax, under `jax.jit`, which drops the outputs that are not returned."""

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


def gradient(problem: Problem) -> Call:
    def log_likelihood(matrices, values):
        return inference.lgssm_filter(_params(matrices), values).marginal_loglik

    return compiled(with_gradient(log_likelihood), problem.matrices, problem.values)


def _params(matrices: Matrices) -> inference.ParamsLGSSM:
    F, Q, H, R, mean, cov = matrices
    return inference.make_lgssm_params(mean, cov, F, Q, H, R)
