"""Float32 with its default form, against dynamax in float32 and against cfilt in float64."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost, if_fused, speedup
from benchmarks.timing import Call, best_seconds, compiled

SAMPLES = {(4, 2): 10_000, (9, 3): 10_000, (24, 6): 2_000, (48, 12): 1_500, (128, 16): 300}
TARGETS = {(4, 2): 10, (24, 6): 1, (128, 16): 0.5}
LAG, LAG_SIZE, LAG_SAMPLES = 500, (4, 1), 750
TOLERANCE = 1e-4  # of an array's largest entry


def against_dynamax() -> Iterator[Row]:
    """dynamax takes no missing values, so it gets complete data."""
    from benchmarks.peers import dynamax

    for size, samples in SAMPLES.items():
        problem = problems.regular(*size, samples)
        with_gaps = problem._replace(values=problems.with_missing(problem.values))
        job = partial(ours.filter, with_gaps)
        call, peer = _in_float32(job), _in_float32(partial(dynamax.filter, problem))
        _assert_agree(call(), job()())
        case = f"{size} filter, {problems.MISSING:.0%} missing / dynamax, in float32"
        target = if_fused(TARGETS[size]) if size in TARGETS else None
        yield speedup(case, *best_seconds(call, peer) / samples, at_least=target)


def against_float64() -> Iterator[Row]:
    problem = problems.regular(*LAG_SIZE, LAG_SAMPLES)
    F, Q, H, R, mean, cov = problem.matrices
    data = ours.data_of(problem)

    def remembering(function: Callable) -> Call:
        memory = cfilt.Memory(-H / 2, lag=LAG, start=LAG, capacity=LAG + 1)
        sensors = {"y": cfilt.DiscreteSensor(H, R, memory=memory)}
        model = cfilt.Model(cfilt.LinearMap(F, Q), sensors, cfilt.Gaussian(mean, cov))
        return compiled(function, model, data)

    def fixed_lag(model, data):
        estimate = cfilt.smooth(model, data, lag=LAG)
        return estimate.mean, estimate.cov

    plain = ours.model_of(problem.matrices, discrete_time=True)
    jobs = {
        "filter, memory of": partial(remembering, ours.filtered_moments),
        "likelihood, memory of": partial(remembering, cfilt.log_likelihood),
        "smooth, lag of": partial(compiled, fixed_lag, plain, data),
    }
    for name, job in jobs.items():
        single, double = _in_float32(job), job()
        _assert_agree(single(), double())
        times = best_seconds(single, double) / LAG_SAMPLES
        yield cost(f"{LAG_SIZE} {name} {LAG}, float32 / float64", *times, at_most=4)


def _in_float32(job: Callable[[], Call]) -> Call:
    with jax.enable_x64(False):
        call = job()
    return jax.enable_x64(False)(call)


def _assert_agree(single, double) -> None:
    for found, expected in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        assert (found.dtype, expected.dtype) == (np.float32, np.float64)
        bound = TOLERANCE * np.max(np.abs(expected))
        np.testing.assert_allclose(found, expected, rtol=0, atol=bound, equal_nan=False)
