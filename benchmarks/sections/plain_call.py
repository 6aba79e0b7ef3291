"""A plain call, on NumPy data, against the same call under `jax.jit`. Each gives an `Estimate`."""

from collections.abc import Iterator
from functools import partial

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost
from benchmarks.timing import assert_agree, best_seconds, compiled

SIZE = (4, 2)
JUST_AS_FAST = 1.2  # what timing noise allows


def run() -> Iterator[Row]:
    for samples in (10_000, 100_000):
        problem = problems.irregular(*SIZE, samples)
        model = ours.model_of(problem.matrices, discrete_time=False)
        data = ours.data_of(problem)
        calls = partial(cfilt.filter, model, data), compiled(cfilt.filter, model, data)
        assert_agree(*((found.mean, found.cov) for found in (call() for call in calls)))
        times = best_seconds(*calls)
        case = f"{SIZE} filter, {samples:,} samples, plain / jitted"
        yield cost(case, *times / samples, at_most=JUST_AS_FAST)
