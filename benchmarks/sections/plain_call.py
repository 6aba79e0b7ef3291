"""A plain call, on NumPy data, against the same call under `jax.jit`."""

from collections.abc import Iterator
from functools import partial

from benchmarks import ours, problems
from benchmarks.report import Row, cost
from benchmarks.timing import race

SIZE = (4, 2)
JUST_AS_FAST = 1.2  # what timing noise allows


def run() -> Iterator[Row]:
    for samples in (10_000, 100_000):
        problem = problems.irregular(*SIZE, samples)
        model = ours.model_of(problem.matrices, discrete_time=False)
        plain = partial(ours.filtered_moments, model, ours.data_of(problem))
        times = race(plain, ours.filter(problem))
        case = f"{SIZE} filter, {samples:,} samples, plain / jitted"
        yield cost(case, *times / samples, at_most=JUST_AS_FAST)
