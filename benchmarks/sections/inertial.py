"""Inertial navigation with 15 states, against an error-state EKF in a plain NumPy loop."""

import dataclasses
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import cfilt
from benchmarks.peers import numpy_eskf
from benchmarks.report import Row, cost, if_fused, speedup
from benchmarks.timing import (
    Call,
    assert_agree,
    best_of,
    best_seconds,
    compiled,
    in_fresh_process,
    race,
    seconds,
)

WALK_FLAG = "CFILT_BENCHMARK_WALK"  # the recording's folder; a fresh process inherits it

SO3, START = cfilt.lie.SO3(), Rotation.from_euler("xyz", [-0.97, 0.39, 136.6], degrees=True)
DEVIATIONS = [0.1] * 6 + [*np.radians([2, 2, 30])] + [0.2] * 3 + [np.radians(0.2)] * 3
SETUP = numpy_eskf.Setup(
    densities=np.array([0.014, 1e-3, 2.7e-3, 1.3e-5]),
    gravity=np.array([0, 0, 9.7968]),
    earth_rate=np.array([5.578e-5, 0, -4.697e-5]),
    antenna=np.array([0, -0.05, 0]),
    position=np.zeros(3),
    rotation=START.as_matrix(),
    cov=np.diag(np.square(DEVIATIONS)),
)
EULER = cfilt.Extended(integrator=cfilt.Integrator(diffrax.Euler(), steps=1))


def run() -> Iterator[Row]:
    record, name = _record(), "walk" if WALK_FLAG in os.environ else "simulated"
    count, peer = len(record[0]), partial(numpy_eskf.filter, SETUP, *record)
    arguments = SETUP.densities, *_series(*record)
    times = race(compiled(partial(_filter, EULER), *arguments), peer) / count
    yield speedup(f"{name}, filter / NumPy", *times, at_least=if_fused(6))
    gradient = compiled(_likelihood_and_gradient, *arguments)
    assert_agree(gradient()[0], peer()[2])
    times = best_seconds(gradient, peer) / count
    yield speedup(f"{name}, gradient / NumPy's filter", *times, at_least=if_fused(1.5))
    first = partial(in_fresh_process, _first_gradient_seconds)
    # The best of some single runs would find a quiet spell, in which no compilation fits.
    times = best_of(first, lambda: np.mean([seconds(peer) for _ in range(12)]), repeats=3)
    yield cost(f"{name}, first gradient / NumPy's filter", *times, at_most=if_fused(12))

    with jax.enable_x64(False):
        single = compiled(partial(_filter, EULER), SETUP.densities, *_series(*record))
        np.testing.assert_allclose(single()[0], peer()[0], atol=0.01)
        times = best_seconds(single, peer) / count
    yield speedup(f"{name}, filter in float32 / NumPy", *times, at_least=None)
    for label, integrator in {
        "one Tsit5 step": cfilt.Integrator(steps=1),
        "adaptive": None,
    }.items():
        finer = compiled(partial(_filter, cfilt.Extended(integrator=integrator)), *arguments)
        times = best_seconds(finer, peer) / count
        yield speedup(f"{name}, filter, {label} / NumPy", *times, at_least=None)


def _record() -> tuple[np.ndarray, ...]:
    """As `numpy_eskf.filter` takes it. Without the recording, the unit rests for as long."""
    if folder := os.environ.get(WALK_FLAG):
        paths = (Path(folder, name) for name in ("imu.csv", "gnss.csv"))
        imu, gnss = (np.loadtxt(path, delimiter=",", skiprows=1) for path in paths)
    else:
        rng, spread = np.random.default_rng(0), np.repeat([0.01, 0.05], 3)
        force = np.append(START.inv().apply(-SETUP.gravity), np.zeros(3))
        samples = rng.normal(force, np.repeat([0.17, 0.012], 3), (20_455, 6))
        imu = np.column_stack([np.cumsum(rng.uniform(0.006, 0.007, 20_455)), samples])
        fixes = rng.normal(0, spread, (531, 6))
        gnss = np.column_stack([0.04 + np.arange(531) / 4, fixes, np.tile(spread, (531, 1))])
    elapsed = gnss[:, :1] - imu[0, 0]
    withheld = ((elapsed >= 24) & (elapsed < 39)) | ((elapsed >= 69) & (elapsed < 84))
    fixes = np.where(withheld, np.nan, gnss[:, 1:7])
    return imu[:, 0], imu[:, 1:], gnss[:, 0], fixes, gnss[:, 7:13] ** 2


def _series(imu_times, imu, fix_times, fixes, variances) -> tuple[cfilt.Series, cfilt.Series]:
    start = imu_times[0]
    return cfilt.Series(fix_times - start, fixes, variance=variances), cfilt.Series(
        imu_times - start, imu
    )


def _receiver(t, x, u):
    antenna = SETUP.antenna.astype(x.dtype)
    swing = jnp.cross(u[3:] - x[13:], antenna)
    return x[:6] + SO3.apply(x[6:10], jnp.stack([antenna, swing])).ravel()


def _model(densities) -> cfilt.Model:
    noises = zip(
        ("accelerometer", "gyro", "accelerometer_bias", "gyro_bias"), densities, strict=True
    )
    mean = np.concatenate([np.zeros(6), START.as_quat(scalar_first=True), np.zeros(6)])
    return cfilt.Model(
        cfilt.models.strapdown(**dict(noises), gravity=SETUP.gravity, earth_rate=SETUP.earth_rate),
        {"gnss": cfilt.DiscreteSensor(cfilt.Nonlinear(_receiver))},
        cfilt.Gaussian(mean, SETUP.cov),
        t0=0,
    )


def _filter(method, densities, gnss, imu):
    estimate = cfilt.filter(_model(densities), {"gnss": gnss}, inputs=imu, method=method)
    return estimate.mean[:, :3], estimate.cov, estimate.log_likelihood


@jax.value_and_grad
def _likelihood_and_gradient(densities, gnss, imu):
    return cfilt.log_likelihood(_model(densities), {"gnss": gnss}, inputs=imu, method=EULER)


def _first_gradient_seconds() -> float:
    """Building the model, tracing, compiling and running; not imports, nor reading the record."""
    gnss, imu = _series(*_record())
    jax.block_until_ready(jnp.zeros(1) + 1)
    gradient = jax.jit(partial(_likelihood_and_gradient, gnss=gnss, imu=imu))
    return seconds(partial(gradient, SETUP.densities))


@dataclasses.dataclass
class _JaxlieBlock:
    group: type

    def plus(self, x, delta):
        return (self.group(x) @ self.group.exp(delta)).normalize().parameters()

    def minus(self, x, origin):
        return (self.group(origin).inverse() @ self.group(x)).log()


def against_jaxlie() -> Iterator[Row]:
    """One filter on each group, as `cfilt.lie` has it and as a block made from jaxlie's."""
    import jaxlie

    def filter_on(block, group) -> Call:
        step, times = np.full(group.tangent_size, 0.01), np.arange(10_000)
        model = cfilt.Model(
            cfilt.Map(lambda t, x, u: block.plus(x, step), 1e-3),
            {"y": cfilt.DiscreteSensor(np.eye(group.size), 0.1, manifold=block)},
            cfilt.Gaussian(group.identity(), 0.1),
            manifold=block,
        )
        data = {"y": cfilt.Series(times, group.exp(np.outer(times, 1.1 * step)))}
        return compiled(lambda data: cfilt.filter(model, data).mean, data)

    for name in ("SO3", "SE2", "SE3"):
        ours, theirs = getattr(cfilt.lie, name)(), _JaxlieBlock(getattr(jaxlie, name))
        times = race(filter_on(ours, ours), filter_on(theirs, ours)) / 10_000
        yield speedup(f"filter on {name} / the same on jaxlie's", *times, at_least=None)
