"""From an estimator's passes over the epochs to an `Estimate`, with its rows and innovations.

This runs inside compiled code. A failure is in the status, and is not yet marked with NaN.
"""

import functools
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.linalg import inverse_root, ldl, mask_rows_cols, matvec, pad_to, sandwich
from cfilt._base.pytrees import replace
from cfilt._base.status import ILL_CONDITIONED, Status
from cfilt._base.times import Times
from cfilt._filter.measurement import (
    MeasurementData,
    MeasurementModel,
    measurements_of,
    outlier_projections,
)
from cfilt._filter.problem import Problem, status_from_failures
from cfilt._filter.results import (
    Estimate,
    Innovations,
    Joint,
    Population,
    Tracked,
    with_variances_apart,
)
from cfilt._filter.scan import Estimator, ForwardPass, InnovationRecord, Scan, Step, run_forward
from cfilt._gaussian.least_squares import OpenDirections
from cfilt._gaussian.outliers import outlier_along_directions, outlier_in_components
from cfilt._gaussian.state import Moments, as_reported, leading, leading_directions
from cfilt._model.coerce import check_bytes, check_memory_limit
from cfilt._model.model import sensor_coefficients
from cfilt._model.sensors import SensorCoefficients
from cfilt._timeline.events import TRACK

State = TypeVar("State")
Prior = TypeVar("Prior")


class Run(NamedTuple, Generic[State]):
    estimate: Estimate
    forward: ForwardPass[State]
    horizons: Int[Array, " rows"]  # the last epoch whose measurement each row uses
    smoothed_record: PyTree = None


def run_filter(estimator: Estimator[State, Prior], scan: Scan[State] | None = None) -> Run[State]:
    problem, n = estimator.problem, estimator.problem.layout.n_states
    _check_memory(problem, n, "The estimate")

    def keep(step: Step[State]) -> tuple[PyTree, InnovationRecord]:
        moments, undetermined = estimator.posterior(step.state).marginal()
        clones = _tracked_clones(problem, as_reported(moments, undetermined))
        population = estimator.population(step.state)
        row = leading(moments, n), leading_directions(undetermined, n), clones, population
        return row, step.updated.innovation

    forward, kept = run_forward(estimator, keep, scan)
    rows, innovations = kept
    times, epochs = problem.timeline.rows()
    origins = problem.timeline.select(TRACK, rows[0].mean)
    moments, undetermined, clones, population = problem.timeline.at_rows(rows, epochs)
    estimate = _estimate(problem, forward, times, moments, undetermined, innovations, population)
    tracked = _tracked(problem, times, clones, origins)
    return Run(replace(estimate, tracked=tracked), forward, epochs)


def run_smoother(estimator: Estimator[State, Prior]) -> Run[State]:
    problem, timeline = estimator.problem, estimator.problem.timeline
    _check_memory(problem, problem.layout.size, "The smoother")
    forward, kept = run_forward(estimator, lambda s: (s.for_smoother, s.updated.innovation))
    stored, innovations = kept
    times, epochs = timeline.rows()
    if problem.clock.lag is None or not len(epochs):
        horizons = jnp.full_like(epochs, len(timeline) - 1)
        smoothed = estimator.smooth(forward, stored, epochs, None)
    else:
        horizons = jnp.maximum(timeline.last_within(times, problem.clock.lag), epochs)
        smoothed = estimator.smooth(forward, stored, epochs, horizons)
    moments, failures, record, undetermined, population = smoothed
    # A later measurement without noise rightly cancels a variance altogether.
    is_excused = (failures == ILL_CONDITIONED) & _has_noiseless_samples(estimator.measurements)
    warned = jnp.where(is_excused, 0, failures)
    if problem.method._collapse_warning:  # which is reported with its time
        warned = jnp.zeros_like(forward.failures).at[epochs].max(warned)
    else:
        warned = warned.max(initial=0)
    forward = forward._replace(failures=jnp.maximum(forward.failures, warned))
    estimate = _estimate(problem, forward, times, moments, undetermined, innovations, population)
    return Run(estimate, forward, horizons, record)


def run_likelihood(estimator: Estimator[State, Prior]) -> tuple[ForwardPass[State], Status]:
    """The forward pass alone, which keeps no trajectory."""
    forward, _ = run_forward(estimator, lambda _: None)
    return forward, status_from_failures(estimator.problem, forward.failures)


def _has_noiseless_samples(measurements: MeasurementModel) -> Bool[Array, ""]:
    def is_noiseless(data: MeasurementData) -> Bool[Array, " m"]:
        measurement = measurements.at(data)
        return measurement.mask & (measurement.variances == 0)

    return jax.vmap(is_noiseless)(measurements.data).any()


def _estimate(
    problem: Problem,
    forward: ForwardPass,
    times: Times,
    moments: Moments,
    undetermined: OpenDirections | None,
    records: InnovationRecord,
    population: Population | None,
) -> Estimate:
    innovations = {
        sensor.name: _with_requested(
            problem, sensor, _sensor_innovations(problem, sensor, records), records, forward
        )
        for sensor in sensor_coefficients(problem.model)
    }
    status, total = status_from_failures(problem, forward.failures), forward.log_densities.sum()
    joint = None
    if undetermined is not None:
        joint, moments = (
            Joint(moments, undetermined, {}),
            jax.vmap(as_reported)(moments, undetermined),
        )
    start = problem.timeline.start if times.kind.dated else None
    estimate = Estimate(times, *moments, total, innovations, None, status, _joint=joint, _t0=start)
    estimate = estimate if population is None else replace(estimate, **population._asdict())
    return with_variances_apart(estimate) if problem.is_large else estimate


def _with_requested(
    problem: Problem,
    sensor: SensorCoefficients,
    innovations: Innovations,
    records: InnovationRecord,
    forward: ForwardPass,
) -> Innovations:
    select = functools.partial(problem.timeline.select, measurements_of(sensor))
    if problem.data.reports_likelihood_terms:
        innovations = replace(innovations, log_likelihood=select(forward.log_densities))
    if records.gain is not None:
        gain = pad_to(select(records.gain)[..., : sensor.size], sensor.size)
        innovations = replace(innovations, gain=gain)
    return innovations


def _check_memory(problem: Problem, size: int, what: str) -> None:
    epochs, itemsize = len(problem.timeline), problem.dtype.itemsize
    if not problem.is_large:
        count = epochs * (1 + 2 * problem.timeline.sizes.get(TRACK, 0))
        check_memory_limit(count, size, itemsize, what)
    if not problem.is_wide:
        check_memory_limit(epochs, problem.width, itemsize, "The innovations")
    if problem.data.reports_particles:
        check_sample_memory(problem, problem.method._size * (size + 1), "The particles")


def check_sample_memory(problem: Problem, numbers: int, what: str) -> None:
    """Refuse to store so many numbers at each epoch if they exceed `MAX_BYTES`."""
    needed = numbers * len(problem.timeline) * problem.dtype.itemsize
    check_bytes(needed, what, "Use fewer of them, or split the record into pieces.")


def _tracked_clones(problem: Problem, moments: Moments) -> tuple[Array, ...]:
    """The mean and covariance of each tracked `x(tau)`, and its covariance with `x`."""
    if problem.clock.track is None:
        return ()
    clones, n = problem.layout.clones.get(TRACK), problem.layout.n_states
    count, place = (clones.slots, clones.place) if clones else (0, slice(0))
    on_diagonal = jnp.eye(count, dtype=bool)[:, None, :, None]
    cov = jnp.where(on_diagonal, moments.cov[place, place].reshape(count, n, count, n), 0).sum(2)
    cross = moments.cov[:n, place].reshape(n, count, n).swapaxes(0, 1)
    return problem.manifold.plain(moments.mean)[place].reshape(count, n), cov, cross


def _tracked(
    problem: Problem,
    rows: Times,
    clones: tuple[Array, ...],
    origins: Float[Array, "instants point"],
) -> Tracked | None:
    """On a manifold, each clone is in the coordinates about the mean of its own epoch."""
    if (track := problem.clock.track) is None:
        return None
    if problem.origin is not None:
        origins = jnp.zeros_like(origins).at[problem.timeline.track_order].set(origins)
        clones = problem.manifold.point(clones[0], origins[None]), *clones[1:]
    reached = jax.vmap(lambda row: row - track)(rows) >= -problem.clock.slack
    mean, cov, cross = (
        jnp.where(jnp.expand_dims(reached, range(2, part.ndim)), part, jnp.nan) for part in clones
    )
    return Tracked(track, mean, cov, cross)


def _sensor_innovations(
    problem: Problem, sensor: SensorCoefficients, records: InnovationRecord
) -> Innovations:
    if sensor.name not in problem.data.series:
        vector, matrix = (jnp.zeros((0, *[sensor.size] * rank), problem.dtype) for rank in (1, 2))
        outlier = (None, None) if sensor.gate is None else (vector, matrix)
        return Innovations(vector, matrix, vector, vector.astype(bool), *outlier)

    def own(part: Array) -> Array:
        unpadded = part[(slice(None), *[slice(sensor.size)] * (part.ndim - 1))]
        return problem.timeline.select(measurements_of(sensor), unpadded)

    return innovations_of(problem, sensor, *jax.tree.map(own, records[:-1]))


def innovations_of(
    problem: Problem,
    sensor: SensorCoefficients,
    residual: Float[Array, "samples m"],
    cov: Float[Array, "samples m m"],
    standardized: Float[Array, "samples m"] | None,
    gated: Bool[Array, "samples m"] | None,
) -> Innovations:
    """Add the estimates of the outliers, and the standardized residuals unless they are given."""
    present, mask = ~jnp.isnan(residual), problem.outlier_mask(sensor)
    rejected = jnp.zeros_like(present) if gated is None else gated
    if mask is not None:
        rejected |= mask & present
    if problem.is_wide:  # without the covariance, no outlier can be estimated
        assert standardized is not None
        return with_variances_apart(Innovations(residual, cov, standardized, rejected, None, None))
    rows, S, diffuse = outlier_projections(problem, sensor, present), cov, jnp.zeros_like(present)
    if any(problem.model.prior.diffuse):
        S, diffuse = jnp.where(jnp.isinf(cov), 0, cov), jnp.isinf(cov).any(2) & present
    if standardized is None and rows is not None:
        projected = jax.vmap(matvec)(rows, jnp.where(present, residual, 0))
        used = (rows != 0).any(2) & ~diffuse.any(1, keepdims=True)
        standardized = jax.vmap(standardize)(projected, jax.vmap(sandwich)(rows, S), used)
    elif standardized is None or problem.is_kalman_bucy_signal(sensor):
        standardized = jax.vmap(standardize)(residual, S, present & ~rejected)

    undetermined = diffuse.any(1)[:, None]
    if rows is not None and (directions := problem.outlier_directions(sensor)) is not None:
        outlier, outlier_cov = jax.vmap(outlier_along_directions)(residual, S, rows, directions)
    elif mask is not None or sensor.gate is not None:
        outlier, outlier_cov = jax.vmap(outlier_in_components)(residual, S, rejected)
        undetermined &= rejected
    else:
        return Innovations(residual, cov, standardized, rejected, None, None)
    outlier = jnp.where(undetermined, jnp.nan, outlier)
    outlier_cov = jnp.where(undetermined[:, None] & undetermined[..., None], jnp.nan, outlier_cov)
    return Innovations(residual, cov, standardized, rejected, outlier, outlier_cov)


def standardize(
    residual: Float[Array, " m"], S: Float[Array, "m m"], used: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """The whitened residual. It is NaN for a component that is unused, or adds nothing."""
    L_inv, D, _ = ldl(mask_rows_cols(S, used))
    whitened = matvec(L_inv, jnp.where(used, residual, 0)) * inverse_root(D)
    return jnp.where(D > 0, whitened, jnp.nan)
