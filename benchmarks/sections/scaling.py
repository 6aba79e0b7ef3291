"""Ten times the samples: the time to run, and the time to compile."""

from collections.abc import Iterator
from functools import partial

import jax

from benchmarks import ours, problems
from benchmarks.report import Row, cost
from benchmarks.timing import best_of, best_seconds, seconds

SIZE, SAMPLES = (4, 2), 100_000
NO_LONGER = 1.2  # what timing noise allows


def run() -> Iterator[Row]:
    long, short = problems.irregular(*SIZE, 10 * SAMPLES), problems.irregular(*SIZE, SAMPLES)
    lengths = f"{10 * SAMPLES:,} / {SAMPLES:,} samples"

    times = best_seconds(ours.filter(long), ours.filter(short))
    yield cost(f"{SIZE} filter, {lengths}", *times, at_most=12)

    times = best_of(partial(_compile_seconds, long), partial(_compile_seconds, short), repeats=3)
    yield cost(f"{SIZE} compiling it, {lengths}", *times, at_most=NO_LONGER)


def _compile_seconds(problem: problems.Problem) -> float:
    model, data = ours.model_of(problem.matrices, discrete_time=False), ours.data_of(problem)
    jax.clear_caches()
    return seconds(lambda: jax.jit(ours.filtered_moments).lower(model, data).compile())
