"""Colored noise: what a kernel costs, and how the direct filter grows with the record."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import cfilt
from benchmarks.ours import series
from benchmarks.report import Row, cost
from benchmarks.timing import (
    Call,
    assert_agree,
    best_seconds,
    compiled,
    in_fresh_process,
    peak_bytes,
    race,
)
from cfilt import colored

F, L, H = np.array([[-0.4, 1.0], [-0.8, -0.6]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0.5]])
PROCESS, SENSOR = (1.0, 0.7), (2.0, 3.0)  # variance and rate
SAMPLES, TIMESTAMPS, FEW = 100_000, 10_000, 2_000


def run() -> Iterator[Row]:
    data = _data(SAMPLES)
    calls = (compiled(_optimal, model, data) for model in (_model(colored.Exponential), _by_hand()))
    ours, by_hand = race(*calls)
    yield cost(
        "(2, 1) two kernels / states added by hand", ours / SAMPLES, by_hand / SAMPLES, at_most=1.2
    )

    long, short = (_direct(colored.Exponential, count) for count in (10 * TIMESTAMPS, TIMESTAMPS))
    case = f"(2, 1) Direct, kernels, {10 * TIMESTAMPS:,} / {TIMESTAMPS:,} timestamps"
    yield cost(case, *best_seconds(long, short), at_most=12)

    long, short = (_direct(_function, count) for count in (2 * FEW, FEW))
    assert_agree(short(), _direct(colored.Exponential, FEW)())
    case = f"(2, 1) Direct, functions, {2 * FEW:,} / {FEW:,} timestamps"
    yield cost(case, *best_seconds(long, short), at_most=4.8)

    peak = in_fresh_process(_peak_with_functions) / 1e9
    yield Row(
        f"(2, 1) Direct, functions, {TIMESTAMPS:,} timestamps",
        "",
        "",
        peak,
        "GB at peak",
        at_most=2,
    )


def _function(variance: float, rate: float) -> Callable:
    return lambda t, s: variance * jnp.exp(-rate * abs(t - s))


def _model(kernel: Callable) -> cfilt.Model:
    sensors = {"z": cfilt.ContinuousSensor(H, kernel(*SENSOR))}
    dynamics = cfilt.LinearSDE(F, kernel(*PROCESS), L=L)
    return cfilt.Model(dynamics, sensors, cfilt.Gaussian(np.zeros(2), 1.0))


def _by_hand() -> cfilt.Model:
    variances, rates = np.transpose([PROCESS, SENSOR])
    drift = np.block([[F, L, 0 * L], [np.zeros((2, 2)), -np.diag(rates)]])
    return cfilt.Model(
        cfilt.LinearSDE(drift, np.diag([0, 0, *(2 * variances * rates)])),
        {"z": cfilt.ContinuousSensor(np.hstack([H, [[0, 1]]]), 0.0)},
        cfilt.Gaussian(np.zeros(4), np.diag([1, 1, *variances])),
    )


def _data(count: int) -> dict[str, cfilt.Series]:
    rng = np.random.default_rng(0)
    return {"z": series(np.cumsum(rng.uniform(0.01, 0.03, count)), rng.normal(size=count))}


def _optimal(model: cfilt.Model, data: dict) -> tuple[jax.Array, jax.Array]:
    estimate = cfilt.filter(model, data, throw=False)
    return estimate.mean[:, :2], estimate.cov[:, :2, :2]


def _direct(kernel: Callable, count: int) -> Call:
    def moments(model: cfilt.Model, data: dict) -> tuple[jax.Array, jax.Array]:
        estimate = cfilt.filter(model, data, method=colored.Direct())
        return estimate.mean, estimate.cov

    return compiled(moments, _model(kernel), _data(count))


def _peak_with_functions() -> int:
    jax.config.update("jax_enable_x64", True)
    assert all(np.isfinite(part).all() for part in _direct(_function, TIMESTAMPS)())
    return peak_bytes()
