"""Fair measurements: check the answers, take turns, and keep the best time of each."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from benchmarks.problems import runs_with_missing

Call = Callable[[], Any]
Result = TypeVar("Result")

REPEATS, LEAST_SECONDS, TURN_SECONDS = 7, 4.0, 0.1
# Of an array's largest entry. dynamax adds 1e-9 to what it inverts, so it cannot be much tighter.
TOLERANCE = 1e-6


def compiled(function: Callable[..., Any], *arguments: Any) -> Call:
    """A jitted call. Its arrays are arguments, so that XLA cannot fold them into constants."""
    jitted, on_device = jax.jit(function), jax.device_put(arguments)
    return lambda: jitted(*on_device)


def seconds(call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_of(*measurements: Callable[[], float], repeats: int = REPEATS) -> np.ndarray:
    """The least of each measurement. They take turns, so that a busy spell slows them alike."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < repeats or time.perf_counter() - start < LEAST_SECONDS:
        rounds.append([measure() for measure in measurements])
    return np.min(rounds, axis=0)


def best_seconds(*calls: Call) -> np.ndarray:
    """The best time of each call, once it is compiled."""
    jax.block_until_ready([call() for call in calls])
    return best_of(*(lambda call=call: _best_in_turn(call) for call in calls))


def _best_in_turn(call: Call) -> float:
    """A short call is repeated. The other side has left cold caches and spinning threads."""
    times = [seconds(call)]
    while sum(times) < TURN_SECONDS:
        times.append(seconds(call))
    return min(times)


def race(ours: Call, other: Call) -> np.ndarray:
    """The best times of two calls that must give the same answer."""
    assert_agree(ours(), other())
    return best_seconds(ours, other)


def race_with_fastest(ours: Call, others: list[Call]) -> np.ndarray:
    """As `race`, against the fastest of a peer's settings."""
    for other in others:
        assert_agree(ours(), other())
    return race(ours, min(others, key=lambda other: min(seconds(other) for _ in range(3))))


def assert_agree(ours: Any, other: Any) -> None:
    if runs_with_missing():  # the two have other data, so only a failure can show
        assert all(np.isfinite(found).all() for found in jax.tree.leaves(ours))
        return
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(other), strict=True):
        bound = TOLERANCE * np.max(np.abs(expected))
        np.testing.assert_allclose(found, expected, rtol=0, atol=bound, equal_nan=False)


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Run a module-level function where nothing has been compiled or allocated yet."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where `getrusage` would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    import resource  # not on Windows, where the other sections still run

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
