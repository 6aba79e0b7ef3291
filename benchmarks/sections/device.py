"""Batches in float32 on JAX's default device, beside the same on the CPU. It needs no peer.

With JAX installed for a GPU, `python -m benchmarks device` shows what that GPU gains.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, speedup
from benchmarks.timing import Call, best_seconds

SIZE, RUNS, STEPS, LONG = (4, 2), 2048, 200, 16_384


def run() -> Iterator[Row]:
    with jax.enable_x64(False):
        rows = list(_rows(jax.devices()[0], jax.devices("cpu")[0]))
    yield from rows


def _rows(device: jax.Device, cpu: jax.Device) -> Iterator[Row]:
    problem = problems.irregular(*SIZE, STEPS)
    matrices, times = problem.matrices, problem.times

    def likelihood(scale, values):
        model = ours.model_of(matrices._replace(Q=scale * matrices.Q), discrete_time=False)
        return cfilt.log_likelihood(model, {"y": cfilt.Series(times, values)})

    def study(key):
        sensors = {"y": cfilt.DiscreteSensor(matrices.H, matrices.R, gate=cfilt.Gate(1e-3))}
        dynamics, prior = cfilt.LinearSDE(*matrices[:2]), cfilt.Gaussian(*matrices[4:])
        model = cfilt.Model(dynamics, sensors, prior)
        return cfilt.monte_carlo(key, model, {"y": times}, runs=RUNS, throw=False).rmse

    scales = np.geomspace(0.1, 10, RUNS)
    records = np.random.default_rng(0).normal(size=(RUNS, *problem.values.shape))
    jobs = {
        "records": (jax.vmap(likelihood, (None, 0)), 1.0, records),
        "models": (jax.vmap(likelihood, (0, None)), scales, problem.values),
        "gradients": (jax.vmap(jax.grad(likelihood), (0, None)), scales, problem.values),
        "runs with a gate": (study, jax.random.key(0)),
    }
    for name, job in jobs.items():
        seconds = _race(_on(device, *job), _on(cpu, *job)) / (RUNS * STEPS)
        yield speedup(f"{RUNS:,} {name} on {device.device_kind} / CPU", *seconds, at_least=None)

    long = problems.irregular(*SIZE, LONG)

    def means(parallel, data):
        model = ours.model_of(long.matrices, discrete_time=False)
        return cfilt.filter(model, data, method=cfilt.Kalman(parallel=parallel), throw=False).mean

    calls = (_on(device, partial(means, each), ours.data_of(long)) for each in (True, False))
    case = f"parallel / sequential filter on {device.device_kind}"
    yield speedup(case, *_race(*calls) / LONG, at_least=None)


def _on(device: jax.Device, function: Callable, *arguments: object) -> Call:
    return partial(jax.jit(function), *jax.device_put(arguments, device))


def _race(first: Call, second: Call) -> np.ndarray:
    """The two must agree as far as float32 allows."""
    expected = np.asarray(second())
    np.testing.assert_allclose(first(), expected, rtol=0, atol=1e-2 * abs(expected).max())
    return best_seconds(first, second)
