"""The time to a first answer from plain calls: building the model, compiling and running."""

import importlib
import time
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost
from benchmarks.timing import best_of, in_fresh_process

SIZE, SAMPLES = (4, 2), 10_000
LENGTHS = np.linspace(900, 1100, 12).astype(int).tolist()


def run() -> Iterator[Row]:
    for x64, precision in ((False, "float32"), (True, "float64")):
        first = partial(in_fresh_process, _seconds, x64, [SAMPLES])
        times = best_of(partial(first, _by_cfilt), partial(first, _by_dynamax), repeats=3)
        yield cost(f"{SIZE} first filter / dynamax, in {precision}", *times, at_most=1.5)

    calls = (
        partial(in_fresh_process, _seconds, False, each, _by_cfilt) for each in (LENGTHS, [1000])
    )
    case = f"{SIZE} 12 lengths from 900 to 1,100 / one, in float32"
    yield cost(case, *best_of(*calls, repeats=3), at_most=3)


def _seconds(x64: bool, lengths: list[int], job) -> float:
    """Without imports, and without starting JAX."""
    if job is _by_dynamax:
        importlib.import_module("benchmarks.peers.dynamax")
    jax.config.update("jax_enable_x64", x64)
    records = [problems.regular(*SIZE, length) for length in lengths]
    jax.block_until_ready(jax.numpy.zeros(1) + 1)
    start = time.perf_counter()
    for problem in records:
        jax.block_until_ready(job(problem))
    return time.perf_counter() - start


def _by_cfilt(problem: problems.Problem) -> cfilt.Estimate:
    return cfilt.filter(ours.model_of(problem.matrices, discrete_time=True), ours.data_of(problem))


def _by_dynamax(problem: problems.Problem):
    from benchmarks.peers import dynamax

    return dynamax.whole_filter(problem)()
