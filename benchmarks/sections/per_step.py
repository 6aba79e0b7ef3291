"""Ten times the steps of a `PerStep` table: the time of the gradient in that table."""

from collections.abc import Iterator

import jax
import numpy as np

import cfilt
from benchmarks.report import Row, cost
from benchmarks.timing import Call, best_seconds, compiled

STEPS = 1_600


def run() -> Iterator[Row]:
    for stride, label in ((1, "all sampled"), (3, "a third sampled")):
        times = best_seconds(_gradient(10 * STEPS, stride), _gradient(STEPS, stride))
        yield cost(
            f"(2, 1) gradient, {10 * STEPS:,} / {STEPS:,} steps, {label}", *times, at_most=12
        )


def _gradient(steps: int, stride: int) -> Call:
    rng, times = np.random.default_rng(0), np.arange(0, steps, stride)
    data = {"y": cfilt.Series(times, rng.normal(size=len(times)))}
    sensors, prior = {"y": cfilt.DiscreteSensor([[1, 0]], 1.0)}, cfilt.Gaussian([0, 0], 1.0)

    def likelihood(table: jax.Array) -> jax.Array:
        model = cfilt.Model(cfilt.LinearMap(cfilt.PerStep(table), 1.0), sensors, prior)
        return cfilt.log_likelihood(model, data)

    return compiled(jax.grad(likelihood), rng.normal(size=(steps, 2, 2)) / 2)
