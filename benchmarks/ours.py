"""The jobs in cfilt. Each module in `peers` offers some of them under the same names."""

from functools import partial

import cfilt
from benchmarks.problems import Matrices, Problem, with_gradient
from benchmarks.timing import Call, compiled


def model_of(matrices: Matrices, *, discrete_time: bool, t0: float | None = None) -> cfilt.Model:
    dynamics = cfilt.LinearMap if discrete_time else cfilt.LinearSDE
    return cfilt.Model(
        dynamics=dynamics(matrices.F, matrices.Q),
        sensors={"y": cfilt.DiscreteSensor(matrices.H, matrices.R)},
        prior=cfilt.Gaussian(matrices.mean, matrices.cov),
        t0=t0,
    )


def data_of(problem: Problem) -> dict[str, cfilt.Series]:
    return {"y": cfilt.Series(problem.times, problem.values)}


def filtered_moments(model: cfilt.Model, data: dict[str, cfilt.Series]):
    estimate = cfilt.filter(model, data)
    return estimate.mean, estimate.cov


def smoothed_moments(model: cfilt.Model, data: dict[str, cfilt.Series]):
    estimate = cfilt.smooth(model, data)
    return estimate.mean, estimate.cov


def filter(problem: Problem) -> Call:
    model = model_of(problem.matrices, discrete_time=problem.discrete_time)
    return compiled(filtered_moments, model, data_of(problem))


def smoother(problem: Problem) -> Call:
    model = model_of(problem.matrices, discrete_time=problem.discrete_time)
    return compiled(smoothed_moments, model, data_of(problem))


def gradient(problem: Problem) -> Call:
    build = partial(model_of, discrete_time=problem.discrete_time)

    def log_likelihood(matrices, data):
        return cfilt.log_likelihood(build(matrices), data)

    return compiled(with_gradient(log_likelihood), problem.matrices, data_of(problem))
