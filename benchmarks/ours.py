"""The jobs in cfilt. Each module in `peers` offers some of them under the same names."""

from functools import partial

import numpy as np

import cfilt
from benchmarks.problems import Matrices, Problem, runs_with_missing, with_gradient, with_missing
from benchmarks.timing import Call, compiled


def model_of(matrices: Matrices, *, discrete_time: bool, t0: float | None = None) -> cfilt.Model:
    dynamics = cfilt.LinearMap if discrete_time else cfilt.LinearSDE
    return cfilt.Model(
        dynamics=dynamics(matrices.F, matrices.Q),
        sensors={"y": cfilt.DiscreteSensor(matrices.H, matrices.R)},
        prior=cfilt.Gaussian(matrices.mean, matrices.cov),
        t0=t0,
    )


def series(times: np.ndarray, values: np.ndarray) -> cfilt.Series:
    return cfilt.Series(times, with_missing(values) if runs_with_missing() else values)


def data_of(problem: Problem) -> dict[str, cfilt.Series]:
    return {"y": series(problem.times, problem.values)}


def filtered_moments(model: cfilt.Model, data: dict[str, cfilt.Series], throw: bool = False):
    estimate = cfilt.filter(model, data, throw=throw)
    return estimate.mean, estimate.cov


def smoothed_moments(model: cfilt.Model, data: dict[str, cfilt.Series]):
    estimate = cfilt.smooth(model, data, throw=False)
    return estimate.mean, estimate.cov


def filter(problem: Problem, *, throw: bool = False) -> Call:
    model = model_of(problem.matrices, discrete_time=problem.discrete_time)
    return compiled(partial(filtered_moments, throw=throw), model, data_of(problem))


def smoother(problem: Problem) -> Call:
    model = model_of(problem.matrices, discrete_time=problem.discrete_time)
    return compiled(smoothed_moments, model, data_of(problem))


def likelihood(problem: Problem) -> Call:
    model = model_of(problem.matrices, discrete_time=problem.discrete_time)
    return compiled(cfilt.log_likelihood, model, data_of(problem))


def gradient(problem: Problem) -> Call:
    build = partial(model_of, discrete_time=problem.discrete_time)

    def log_likelihood(matrices, data):
        return cfilt.log_likelihood(build(matrices), data)

    return compiled(with_gradient(log_likelihood), problem.matrices, data_of(problem))
