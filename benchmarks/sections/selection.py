"""A whole search over 16 components, in a fresh process, so that compilation is included."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks import ours, problems
from benchmarks.report import Row, if_fused
from benchmarks.timing import in_fresh_process
from cfilt import selection

STATES, COMPONENTS, SAMPLES = 4, 16, 100
LIMIT = 60  # seconds


def run() -> Iterator[Row]:
    for name, job in [("pruned search", _search), ("every subset", _every_subset)]:
        seconds, subsets = in_fresh_process(job)
        case = f"({STATES}, {COMPONENTS}) {SAMPLES} samples, {name}: {subsets:,}"
        limit = if_fused(LIMIT) if job is _search else None
        yield Row(case, f"{seconds:.2f} s", "", seconds, "s in all", at_most=limit)


def _setting() -> tuple:
    problem = problems.irregular(STATES, COMPONENTS, SAMPLES)
    return ours.model_of(problem.matrices, discrete_time=False), {"y": problem.times}


def _search() -> tuple[float, int]:
    """The bound is the median of the half-size subsets, where the border is widest."""
    model, times = _setting()
    start, rng = time.perf_counter(), np.random.default_rng(0)
    halves = rng.permuted(np.tile(np.arange(COMPONENTS) % 2 == 0, (64, 1)), axis=1)
    figures = np.asarray(selection.accuracy(model, times, halves).final)
    bound = np.median(figures)
    found = selection.search(model, times, bound=bound)
    seconds = time.perf_counter() - start
    np.testing.assert_array_equal(found.survives(~halves), figures <= bound)
    return seconds, found.evaluated


def _every_subset() -> tuple[float, int]:
    model, times = _setting()
    masks = (np.arange(2**COMPONENTS)[:, None] >> np.arange(COMPONENTS)) % 2 == 1
    start = time.perf_counter()
    figures = np.asarray(selection.accuracy(model, times, masks).final)
    seconds = time.perf_counter() - start
    assert figures.argmin() == len(masks) - 1
    return seconds, len(masks)
