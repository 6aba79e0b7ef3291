"""Ancestral sampling of the states and measurements of one model, in a scan over its epochs.

`cfilt._filter.sampling` draws the dynamics over each interval, and names its source.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cfilt._base.control_flow import remat
from cfilt._base.linalg import diagonal
from cfilt._base.stats import standard_normal
from cfilt._base.status import NOT_FINITE, Status, failure_if
from cfilt._base.times import Times
from cfilt._filter.measurement import (
    MeasurementData,
    MeasurementModel,
    make_measurement_model,
    measurements_of,
)
from cfilt._filter.mmae import all_gather
from cfilt._filter.problem import Problem, status_from_failures
from cfilt._filter.sampling import correlated, make_sampler
from cfilt._filter.scan import EventData
from cfilt._gaussian.manifold import with_angles
from cfilt._model.model import require_proper
from cfilt._model.sensors import SensorCoefficients
from cfilt._model.series import Series
from cfilt._timeline.events import take

T = TypeVar("T")


class Draws(NamedTuple):
    times: Times
    states: Float[Array, "rows n"]
    values: dict[str, Array]
    status: Status
    modes: Int[Array, " rows"] | None = None
    path: Series | None = None


class _Epoch(NamedTuple):
    event: EventData
    process_noise: Array
    sensor_noise: Float[Array, "*epochs m"]
    mode: Int[Array, "*epochs"] | None


def sample_prior(
    key: PRNGKeyArray,
    problem: Problem,
    first_mode: Int[Array, ""] | None = None,
    modes: Int[Array, " epochs"] | None = None,
) -> Draws:
    """For a switching bank, `modes` gives the member that holds at each epoch."""
    timeline, n, dtype = problem.timeline, problem.layout.n_states, problem.dtype
    require_proper(problem.model.prior, "simulate: there is nothing to draw the start from")
    sampler, measurements = make_sampler(problem), make_measurement_model(problem)
    kept_apart = [measurements_of(sensor) for sensor in problem.sensors if not sensor.is_additive]
    is_additive = jnp.array([source not in kept_apart for source in timeline.sizes])

    def advance(z: Array, epoch: _Epoch) -> tuple[Array, tuple[Array, Array, Array]]:
        (interval, data), process_noise, sensor_noise, mode = epoch
        z, failure = sampler.sample(interval, z, process_noise)
        measurement = measurements.at(data)
        # The blank values are zero, so `y` is minus the offset, or NaN where there is no sample.
        value = (
            measurement.expected(z, problem.manifold)
            + correlated(measurement.R, sensor_noise)
            - measurement.y
        )
        if kept_apart and measurement.offset is not None:
            value += jnp.where(is_additive[measurement.source], 0, measurement.offset)
        finite = jnp.isfinite(z).all() & jnp.isfinite(jnp.where(measurement.mask, value, 0)).all()
        failure = jnp.maximum(failure, failure_if(~finite, NOT_FINITE))
        z, value, failure = select_mode(mode, (z, value, failure))
        return z, (z[: problem.point_size], value, failure)

    for_start, for_process, for_sensors = jax.random.split(key, 3)
    if problem.has_nonlinear_drift:
        for_process = jax.random.fold_in(key, 3)
    process_noise = sampler.draw_noise(for_process, len(timeline))
    sensor_noise = standard_normal(for_sensors, (len(timeline), problem.width), dtype)
    if others := [sensor for sensor in problem.sensors if sensor.likelihood is not None]:
        # The scan gives only their `z`.
        none = {measurements_of(sensor): jnp.zeros(problem.width, dtype) for sensor in others}
        sensor_noise *= timeline.interleave(none, jnp.ones(problem.width, dtype))
    prior = problem.prior()
    start = prior.plus(correlated(prior.cov, standard_normal(for_start, (n,), dtype)))
    start = select_mode(first_mode, start)
    events = EventData(sampler.intervals, measurements.data)
    entries = _Epoch(events, process_noise, sensor_noise, modes)
    _, (states, values, failures) = problem.scan(remat(advance), start, entries)
    times, epochs = timeline.rows()
    drawn = {}
    for number, sensor in enumerate(problem.sensors):
        own = timeline.select(measurements_of(sensor), values[:, : sensor.size])
        if sensor.likelihood is not None:
            own = _from_likelihood(
                jax.random.fold_in(for_sensors, number), measurements, sensor, own
            )
        if sensor.manifold is not None:
            own = sensor.manifold.point(own, _readings(measurements, sensor, states))
        if modes is not None and (sensor.likelihood is not None or sensor.manifold is not None):
            own = jax.vmap(select_mode)(timeline.select(measurements_of(sensor), modes), own)
        drawn[sensor.name] = with_angles(sensor.angles, sensor.size).wrap(own)
    modes = None if modes is None else take(modes, epochs)
    return Draws(times, take(states, epochs), drawn, status_from_failures(problem, failures), modes)


def _readings(
    measurements: MeasurementModel, sensor: SensorCoefficients, states: Float[Array, "epochs point"]
) -> Float[Array, "samples components"]:
    """The sensor's `h` at each of its samples."""

    def reading(data: MeasurementData, x: Array) -> Array:
        assert measurements.h is not None
        return measurements.h.reading(sensor, measurements.at(data), x)

    select = functools.partial(measurements.problem.timeline.select, measurements_of(sensor))
    return jax.vmap(reading)(*jax.tree.map(select, (measurements.data, states)))


def _from_likelihood(
    key: PRNGKeyArray,
    measurements: MeasurementModel,
    sensor: SensorCoefficients,
    z: Float[Array, "samples m"],
) -> Float[Array, "samples m"]:
    assert sensor.likelihood is not None
    R = jax.vmap(lambda data: diagonal(measurements.at(data).R))(measurements.data)
    R = measurements.problem.timeline.select(measurements_of(sensor), R[:, : sensor.size])
    missing = jnp.isnan(z)
    drawn = sensor.likelihood._sample(key, jnp.where(missing, 0, z), jnp.where(missing, 1, R))
    return jnp.where(missing, jnp.nan, drawn)


def select_mode(mode: Int[Array, ""] | None, own: T) -> T:
    """Under the map over a bank's members, take the value of member `mode` in place of `own`."""
    return own if mode is None else jax.tree.map(lambda part: part[mode], all_gather(own))
