"""The factored form, against the covariance form and against cuthbert."""

from collections.abc import Iterator
from functools import partial

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost, if_fused, speedup
from benchmarks.sections.regular import SAMPLES
from benchmarks.timing import Call, compiled, race


def against_covariance() -> Iterator[Row]:
    for size, samples in SAMPLES.items():
        problem = problems.regular(*size, samples)
        for function in [cfilt.filter, cfilt.smooth][: 1 + (size == (4, 2))]:
            times = race(*map(partial(_call, function, problem), ("factored", "covariance")))
            case = f"{size} {function.__name__}, factored / covariance"
            yield cost(case, *times / samples, at_most=if_fused(3.5))


def against_cuthbert() -> Iterator[Row]:
    from benchmarks.peers import cuthbert

    problem = problems.regular(4, 2, SAMPLES[4, 2])
    times = race(_call(cfilt.filter, problem, "factored"), cuthbert.filter(problem))
    yield speedup(
        "(4, 2) factored filter / cuthbert", *times / SAMPLES[4, 2], at_least=if_fused(10)
    )


def _call(function, problem: problems.Problem, form: str) -> Call:
    def moments(model, data):
        estimate = function(model, data, method=cfilt.Kalman(form), throw=False)
        return estimate.mean, estimate.cov

    model = ours.model_of(problem.matrices, discrete_time=True, t0=-1)
    return compiled(moments, model, ours.data_of(problem))
