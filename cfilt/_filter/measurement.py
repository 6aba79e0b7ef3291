"""The measurement model: each epoch's sample, as a function of the augmented state.

A continuous sensor's sample is the mean over its averaging window, and so reads a running integral.
A `Memory` reads a clone of a past state. All sensors are padded to the widest, so that one compiled
step serves them all.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import map_entries, remat, save_for_backward, switch
from cfilt._base.linalg import (
    any_of,
    diagonal,
    dynamic_index,
    matmul,
    matvec,
    matvecs,
    pad_to,
    sandwich,
)
from cfilt._base.status import TOO_LARGE, failure_if, no_failure
from cfilt._base.times import Times
from cfilt._filter.problem import Problem
from cfilt._gaussian.gaussian_sum import Matrices, for_each
from cfilt._gaussian.kalman import LinearMeasurement, is_rounded
from cfilt._gaussian.manifold import (
    EUCLIDEAN,
    Angles,
    Euclidean,
    Manifold,
    Point,
    Tangent,
    with_angles,
)
from cfilt._gaussian.moment_odes import solve_mean
from cfilt._gaussian.outliers import left_null_space, without_outlier
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import GaussianState, Moments, leading
from cfilt._model.augment import Extras
from cfilt._model.coefficients import Coefficient
from cfilt._model.coerce import is_placeholder
from cfilt._model.manifolds import check_points
from cfilt._model.sensors import SensorCoefficients, memory_name
from cfilt._timeline.events import TRACK, EventKind, EventSource

T = TypeVar("T")


class Linearization(NamedTuple):
    """A measurement, linearized about a Gaussian."""

    raw: LinearMeasurement
    projected: LinearMeasurement  # free of its `anomaly_directions`; without them, `raw` itself
    intercept: Float[Array, " m"]  # what the linearization has subtracted from `y`
    failure: Int[Array, ""] | None = None  # of the fit to sigma points


class Projection(NamedTuple):
    """What a sample's `anomaly_directions` leave of it."""

    rows: Float[Array, "*epochs m m"]  # orthogonal to the directions
    y: Float[Array, "*epochs m"]  # with the same product with `rows`, and free of a huge outlier


class Measurement(NamedTuple):
    """`y = H z + h(t, x) + e`, with `Cov e = R`. It is not yet linearized."""

    H: Float[Array, "m n"]  # if the problem `is_wide`, it has no columns in place of zeros
    R: Float[Array, "m m"]  # and this is only the diagonal
    y: Float[Array, " m"]  # less the offset; NaN where it is missing
    mask: Bool[Array, " m"]  # the components to use
    projection: Projection | None
    source: Int[Array, ""]  # a position in `Timeline.sizes`
    t: Float[Array, ""] | None
    h: "NonlinearSensors | None"
    # Only where its rounding is checked, or where a likelihood keeps it from being subtracted.
    offset: Float[Array, " m"] | None = None
    decorrelated: Float[Array, " m"] | None = None  # `y`, for sequential processing
    extras: dict[str, Extras] | None = None  # for each `h` that takes any
    origin: Point | None = None  # of the state's coordinates, if that is not the prior's mean

    def extras_of(self, sensor: SensorCoefficients) -> Extras:
        return (self.extras or {}).get(sensor.name, Extras())

    def expected(self, z: Point, manifold: Manifold) -> Float[Array, " m"]:
        """`H z + h(t, x)`, without any curved blocks of `h`."""
        linear = matvec(self.H, manifold.plain(z))
        return linear if self.h is None else linear + self.h.value(self, z)

    def expected_at(self, points: Point, manifold: Manifold) -> Float[Array, "count m"]:
        """What `y` is compared with, for many states. A curved block's residual is exact."""
        if self.h is None or not self.h.sensors:
            return matvecs(self.H, manifold.plain(points))
        values = jax.vmap(functools.partial(self.h.value, self, against_y=True))(points)
        return (
            values
            if _is_all_nonlinear(self.h.problem)
            else values + matvecs(self.H, manifold.plain(points))
        )

    def check_rounding(self, variances: Float[Array, " m"]) -> Int[Array, ""]:
        """A warning if the values are too large for residuals of these variances."""
        sizes = abs(self.y) + (0 if self.offset is None else abs(self.offset))
        return failure_if(any_of(self.mask & is_rounded(sizes, variances)), TOO_LARGE)

    @property
    def variances(self) -> Float[Array, " m"]:
        return self.R if self.R.ndim == 1 else diagonal(self.R)

    @property
    def space(self) -> Euclidean:
        """That of the residuals, in which some components may be angles."""
        if self.h is None or not self.h.is_angle.any():
            return EUCLIDEAN
        return Angles(jnp.asarray(self.h.is_angle)[self.source])

    def linearize(
        self, prior: GaussianState | None = None, around: Moments | None = None
    ) -> Linearization:
        """Linearize in the coordinates of `prior`, about `around` or else about `prior` itself.

        Without `prior`, this is the linear part alone.
        """
        raw = LinearMeasurement(self.H, self.R, self.y, self.mask)
        intercept, failure = jnp.zeros(len(self.y), self.y.dtype), None
        if self.h is not None and prior is not None:
            raw, intercept, failure = self.h.linearize(self, prior, around or prior.moments)
        projected = raw
        if self.projection is not None:
            projected = raw._replace(y=self.projection.y - intercept).project(self.projection.rows)
        return Linearization(raw, projected, intercept, failure)


class Comparison(NamedTuple):
    """A measurement, and what each of many states expects of it. Each may have its own matrices."""

    y: Float[Array, " m"]
    mask: Bool[Array, " m"]
    expected: Float[Array, "count m"]
    H: Matrices
    R: Matrices
    projection: Projection | None = None

    @property
    def residuals(self) -> Float[Array, "count m"]:
        return jnp.where(self.mask[None], jnp.where(self.mask, self.y, 0)[None] - self.expected, 0)

    def projected(self) -> "Comparison":
        """Free of any `anomaly_directions`."""
        if self.projection is None:
            return self
        rows, y = self.projection
        y, mask = matvec(rows, jnp.where(self.mask, y, 0)), ((rows != 0) & self.mask[None]).any(1)
        H, R = (
            for_each(lambda H: matmul(rows, H), self.H),
            for_each(lambda R: sandwich(rows, R), self.R),
        )
        return Comparison(y, mask, matvecs(rows, self.expected), H, R)


class SensorSwitch:
    """Runs one branch for each of some sensors, and another for all other event sources."""

    def __init__(self, problem: Problem, sensors: list[SensorCoefficients]):
        # By source: the position in `sensors`, counted from 1, or 0.
        self._choices = np.zeros(len(problem.timeline.sizes), np.int32)
        for position, sensor in enumerate(sensors, 1):
            self._choices[problem.timeline.number(measurements_of(sensor))] = position

    def is_other(self, source: Int[Array, ""]) -> Bool[Array, ""]:
        return jnp.asarray(self._choices)[source] == 0

    def __call__(
        self, source: Int[Array, ""], branches: Sequence[Callable[[], T]], other: Callable[[], T]
    ) -> T:
        if not branches:
            return other()
        choice = jnp.asarray(self._choices)[source]
        if self._choices.all():
            return switch(choice - 1, branches)
        return switch(choice, [other, *branches])


class NonlinearSensors:
    """The functions `h` of the discrete sensors, and the components of any that are angles."""

    def __init__(self, problem: Problem):
        self.problem, timeline = problem, problem.timeline
        self.sensors = [
            s for s in problem.sensors if s.name in problem.nonlinear.sensors and not s.continuous
        ]
        self.switch = SensorSwitch(problem, self.sensors)
        self.is_angle = np.zeros((len(timeline.sizes), problem.width), bool)
        for sensor in problem.sensors:
            self.is_angle[timeline.number(measurements_of(sensor)), list(sensor.angles)] = True

    def value(
        self, measurement: Measurement, z: Point, against_y: bool = False
    ) -> Float[Array, " m"]:
        problem = self.problem
        zero = jnp.zeros(problem.width, problem.dtype)

        def h(sensor: SensorCoefficients) -> Array:
            point = self.reading(sensor, measurement, z[: problem.point_size])
            if against_y and (y := measurement.extras_of(sensor).y) is not None:
                y = jnp.where(jnp.isnan(y), point, y)
                return pad_to(_against(lambda reading: reading, y, sensor, None)(point), len(zero))
            return pad_to((sensor.manifold or EUCLIDEAN).plain(point), len(zero))

        return _zero_if_undefined(self._of_source(measurement, h, zero), measurement.mask)

    def linearize(
        self, measurement: Measurement, prior: GaussianState, around: Moments
    ) -> tuple[LinearMeasurement, Float[Array, " m"], Int[Array, ""]]:
        """The linear measurement, its intercept, and any failure.

        Angles are unwrapped about the prediction.
        """
        problem, (H, R, y, mask, *_) = self.problem, measurement
        width, n, dtype = problem.width, problem.layout.n_states, problem.dtype
        intercept, failure = jnp.zeros(width, dtype), no_failure()
        origin = prior.mean if measurement.origin is None else measurement.origin
        is_at_origin = around.mean is origin
        around = around._replace(mean=prior.manifold.coordinates(around.mean, prior.mean))
        if self.sensors:
            zeros = jnp.zeros((width, n), dtype), intercept, jnp.zeros_like(R), failure
            linearize = functools.partial(
                self._linearize_h,
                measurement,
                leading(around, n),
                origin[: problem.point_size],
                is_at_origin,
            )
            # Reverse mode stores the result, and compiles the branch again only to transpose it.
            fit = self._of_source(
                measurement, lambda sensor: remat(lambda: linearize(sensor))(), zeros
            )
            jacobian, intercept, error_cov, failure = *save_for_backward(fit[:2]), *fit[2:]
            H = H + pad_to(_zero_if_undefined(jacobian, mask[:, None]), problem.layout.size)
            R = R + _zero_if_undefined(error_cov, mask[:, None] & mask[None, :])
            intercept = _zero_if_undefined(intercept, mask)
        if self.is_angle.any():
            residual = jnp.where(jnp.isnan(y), 0, y - intercept - matvec(H, around.mean))
            intercept += lax.stop_gradient(residual - measurement.space.wrap(residual))
        return LinearMeasurement(H, R, y - intercept, mask), intercept, failure

    def reading(self, sensor: SensorCoefficients, measurement: Measurement, x: Point) -> Point:
        assert measurement.t is not None
        extras = measurement.extras_of(sensor)
        return self.problem.nonlinear.sensors[sensor.name](measurement.t, x, extras)

    def extras_by_epoch(self) -> dict[str, Extras] | None:
        """The epochs of other sources get the first sample's, for which `h` is defined."""
        problem, found = self.problem, {}
        for sensor in (sensor for sensor in self.sensors if sensor.name in problem.extras):
            spread = functools.partial(self._by_epoch, measurements_of(sensor))
            found[sensor.name] = jax.tree.map(spread, problem.extras[sensor.name])
        return found or None

    def _by_epoch(self, source: EventSource, per_sample: Array) -> Array:
        return self.problem.timeline.interleave({source: per_sample}, per_sample[0])

    def _linearize_h(
        self,
        measurement: Measurement,
        around: Moments,
        origin: Point,
        is_at_origin: bool,
        sensor: SensorCoefficients,
    ) -> tuple[Float[Array, "m n"], Float[Array, " m"], Float[Array, "m m"], Int[Array, ""]]:
        problem, width, m = self.problem, self.problem.width, sensor.size
        no_noise = jnp.zeros((m, m), problem.dtype)
        to_point = functools.partial(problem.manifold.point, origin=origin)
        h: Callable[[Point], Array] = functools.partial(self.reading, sensor, measurement)
        if (y := measurement.extras_of(sensor).y) is not None:
            center = h(origin if is_at_origin else to_point(around.mean))
            y = jnp.where(jnp.isnan(y), center, y)
            h = _against(h, y, sensor, center if is_at_origin else None)
        space = with_angles(sensor.angles, m)
        if is_at_origin:
            fit = problem.linearize(lambda x: (h(x), no_noise), around._replace(mean=origin), space)
        else:
            fit = problem.method._linearize(lambda x: (h(to_point(x)), no_noise), around, space)
        error_cov = fit.linearization_error_cov
        return (
            pad_to(fit.jacobian, width, len(around.cov)),
            pad_to(fit.value - matvec(fit.jacobian, around.mean), width),
            pad_to(error_cov, width, width),
            fit.failure(around, measurement.R[:m, :m] + error_cov, measurement.mask[:m]),
        )

    def _of_source(
        self, measurement: Measurement, function: Callable[[SensorCoefficients], T], otherwise: T
    ) -> T:
        """`function` of the measurement's sensor, if that has an `h`."""
        branches = [functools.partial(function, sensor) for sensor in self.sensors]
        return self.switch(measurement.source, branches, lambda: otherwise)


def _against(
    h: Callable[[Point], Point], y: Point, sensor: SensorCoefficients, center: Point | None
) -> Callable[[Point], Tangent]:
    """`h`, with the negative of `y`'s residual in place of each curved block.

    A filter takes both in the coordinates about the predicted reading, `center`, so that its gain
    does not depend on `y`. An iteration takes the exact residual, and so ends at the optimum.
    """
    values = sensor.manifold or EUCLIDEAN

    def compared(x: Point) -> Tangent:
        reading = h(x)
        origin = reading if center is None else center
        measured = values.coordinates(y, origin) - values.plain(y)
        return values.coordinates(reading, origin) - measured

    return compared


def _zero_if_undefined(part: Array, used: Bool[Array, "..."]) -> Array:
    """A function may be undefined where there is no measurement to compare it with."""
    return jnp.where(used | jnp.isfinite(part), part, 0)


class MeasurementData(NamedTuple):
    """What is stored for each epoch. A field is None if no epoch needs it."""

    source: Int[Array, "*epochs"] | None
    H: Float[Array, "*epochs m columns"] | None
    R: Float[Array, "*epochs m m"] | None
    y: Float[Array, "*epochs m"]
    weight: Float[Array, "*epochs"] | None
    ignored: Bool[Array, "*epochs m"] | None
    slots: list[Int[Array, "*epochs"]]  # of the clone that each sliding memory reads, or -1
    projection: Projection | None
    t: Float[Array, "*epochs"] | None
    offset: Float[Array, "*epochs m"] | None
    variance: Float[Array, "*epochs m"] | None
    extras: dict[str, Extras] | None
    decorrelated: Float[Array, "*epochs m"] | None = None


@dataclasses.dataclass(frozen=True)
class MeasurementModel:
    problem: Problem
    data: MeasurementData
    # A matrix is stored once for each source, unless it differs by sample.
    H_by_source: Float[Array, "*sources m columns"] | None
    R_by_source: Float[Array, "*sources m m"] | None
    h: NonlinearSensors | None

    def at(self, data: MeasurementData) -> Measurement:
        """The measurement of one epoch, from its entry of `self.data`."""
        problem, layout, width = self.problem, self.problem.layout, self.problem.width
        source = jnp.int32(0) if data.source is None else data.source

        def lookup(own: Array | None, table: Array | None) -> Array:
            if table is None:
                assert own is not None
                return own
            return table if table.ndim == 2 else dynamic_index(table, source)

        own = data.projection, source, data.t, self.h, data.offset, data.decorrelated, data.extras
        if problem.is_wide:
            assert data.variance is not None
            return Measurement(
                lookup(data.H, self.H_by_source), data.variance, data.y, self.mask(data), *own
            )
        columns, R = [lookup(data.H, self.H_by_source)], lookup(data.R, self.R_by_source)
        for memory, slot in zip(_sliding_memories(problem), data.slots, strict=True):
            _, slots, size = layout.clones[memory]
            rows, places = jnp.indices((width, slots * size), jnp.int32)
            columns.append(((places == slot * size + rows) & (rows < size)).astype(problem.dtype))
        H = pad_to(jnp.concatenate(columns, axis=1), layout.size)
        if data.variance is not None:
            R = R + jnp.where(np.eye(width, dtype=bool), data.variance[None, :], 0)
        if data.weight is not None:
            H, R = data.weight * H, data.weight * R
        return Measurement(H, R, data.y, self.mask(data), *own)

    def mask(self, data: MeasurementData) -> Bool[Array, " m"]:
        # A mask that does not come from `y` may be the same for a whole `vmap`. The covariances
        # are then computed only once.
        is_given = self.problem.data.missing is not None
        mask = jnp.ones(len(data.y), bool) if is_given else ~jnp.isnan(data.y)
        return mask if data.ignored is None else mask & ~data.ignored


def make_measurement_model(problem: Problem) -> MeasurementModel:
    timeline, dtype, width = problem.timeline, problem.dtype, problem.width
    columns, masks_given = problem.layout.n_fixed_columns, problem.data.missing is not None
    columns = 0 if _lacks_H(problem) else columns
    Hs, Rs, ys, weights, ignored, projections, cleaned, offsets, variances = ({} for _ in range(9))
    for sensor in problem.sensors:
        source, (H, R, y, weight, missing) = measurements_of(sensor), _samples_of(problem, sensor)
        Hs[source], ys[source] = pad_to(H, width, columns), pad_to(y, width, fill=jnp.nan)
        own_variances = problem.variances(sensor)
        if problem.is_wide:
            own_variances = R if own_variances is None else R + own_variances
        else:
            Rs[source] = pad_to(R, width, width)
        if own_variances is not None:
            variances[source] = pad_to(own_variances, width)
        if sensor.likelihood is not None and not sensor.R.is_diagonal:
            check_diagonal(problem, sensor, R, f"the likelihood {type(sensor.likelihood).__name__}")
        if sensor.manifold is not None:
            _check_reading(problem, sensor, sensor.manifold)
        if not sensor.is_additive:
            known = offsets_of(problem, sensor)
            offsets[source] = jnp.zeros(width, dtype) if known is None else pad_to(known, width)
        elif (sensor.offset or sensor.D) and problem.is_single_precision:
            offsets[source] = pad_to(jnp.nan_to_num(problem.values(sensor) - y), width)
        if weight is not None:
            weights[source] = weight
        masks = [missing if masks_given else None, problem.outlier_mask(sensor)]
        if problem.is_kalman_bucy_signal(sensor):
            ignored[source] = jnp.ones(width, bool)
        elif given := [mask for mask in masks if mask is not None]:
            ignored[source] = pad_to(given[0] | given[-1], width, fill=True)
        if (rows := outlier_projections(problem, sensor, ~missing)) is not None:
            projections[source] = pad_to(rows, width, width)
            cleaned[source] = pad_to(_without_outliers(problem, sensor, ~missing), width)

    slots = []
    for memory in _sliding_memories(problem):
        _check_capacity(problem, memory)
        own = {EventSource(EventKind.MEASUREMENT, memory.sensor): memory_slots(problem, memory)}
        slots.append(timeline.interleave(own, jnp.int32(-1)))

    def by_epoch(parts: dict[EventSource, Array], blank: Array) -> Array | None:
        return timeline.interleave(parts, blank) if parts else None

    def tabulate(parts: dict[EventSource, Array], blank: Array) -> tuple[Array | None, ...]:
        """By epoch or by source."""
        if any(part.ndim > blank.ndim for part in parts.values()):
            return by_epoch(parts, blank), None
        table = [parts.get(source, blank) for source in timeline.sizes] or [blank]
        return None, table[0] if len(table) == 1 else jnp.stack(table)

    H_by_epoch, H_by_source = tabulate(Hs, jnp.zeros((width, columns), dtype))
    R_by_epoch = R_by_source = None
    if not problem.is_wide:
        R_by_epoch, R_by_source = tabulate(Rs, jnp.zeros((width, width), dtype))
    h, projection = NonlinearSensors(problem), None
    if projections:
        projection = Projection(
            timeline.interleave(projections, jnp.eye(width, dtype=dtype)),
            timeline.interleave(ys | cleaned, jnp.zeros(width, dtype)),
        )
    data = MeasurementData(
        timeline.source if len(timeline.sizes) > 1 else None,
        H_by_epoch,
        R_by_epoch,
        timeline.interleave(ys, jnp.full(width, jnp.nan, dtype)),
        by_epoch(weights, jnp.ones((), dtype)),
        by_epoch(ignored, jnp.full(width, masks_given)),
        slots,
        projection,
        timeline.instants(timeline.times) if h.sensors else None,
        by_epoch(offsets, jnp.zeros(width, dtype)),
        by_epoch(variances, jnp.zeros(width, dtype)),
        h.extras_by_epoch(),
    )
    is_nonlinear = h.sensors or h.is_angle.any()
    return MeasurementModel(problem, data, H_by_source, R_by_source, h if is_nonlinear else None)


def _is_all_nonlinear(problem: Problem) -> bool:
    """Whether every `H` is zero."""
    sensors = problem.sensors
    return all(is_placeholder(s.H.value) and not (s.continuous or s.memory) for s in sensors)


def _lacks_H(problem: Problem) -> bool:
    return problem.is_wide and _is_all_nonlinear(problem)


def _check_reading(problem: Problem, sensor: SensorCoefficients, manifold: Product) -> None:
    """At the prior's mean. It shows an `H` that reads the wrong components."""
    t = problem.timeline.instants(problem.clock.sensors[sensor.name].times[0])
    extras = jax.tree.map(lambda part: part[0], problem.extras[sensor.name])
    reading = problem.nonlinear.sensors[sensor.name](t, problem.prior().mean, extras)
    name = f"sensor {sensor.name!r}: what it reads at the prior's mean"
    check_points(manifold, reading, name, problem.checks)


def check_diagonal(
    problem: Problem, sensor: SensorCoefficients, R: Float[Array, "*samples m m"], option: str
) -> None:
    problem.checks.fail_if(
        lambda xp, R: (R != 0) & ~xp.eye(sensor.size, dtype=bool)[None],
        R.reshape(-1, sensor.size, sensor.size),
        message=f"{sensor.R.name} must be diagonal, since {option} takes each component by itself.",
    )


def measurements_of(sensor: SensorCoefficients) -> EventSource:
    return EventSource(EventKind.MEASUREMENT, sensor.name)


def outlier_projections(
    problem: Problem, sensor: SensorCoefficients, present: Bool[Array, "samples m"]
) -> Float[Array, "samples m m"] | None:
    """The combinations of each sample's components that its `anomaly_directions` do not affect."""
    directions = problem.outlier_directions(sensor)
    return None if directions is None else jax.vmap(left_null_space)(directions, present)


def _without_outliers(
    problem: Problem, sensor: SensorCoefficients, present: Bool[Array, "samples m"]
) -> Float[Array, "samples m"]:
    """The outlier goes before the offset, which its rounding would swallow."""
    directions = problem.outlier_directions(sensor)
    assert directions is not None
    y = jax.vmap(without_outlier)(problem.values(sensor), directions, present)
    return _less_offset(problem, sensor, y)


def _less_offset(
    problem: Problem, sensor: SensorCoefficients, y: Float[Array, "samples m"]
) -> Float[Array, "samples m"]:
    offsets = offsets_of(problem, sensor) if sensor.is_additive else None
    return y if offsets is None else y - offsets


def offsets_of(problem: Problem, sensor: SensorCoefficients) -> Float[Array, "#samples m"] | None:
    """The known terms of each sample: `offset + D u`."""
    offset = None
    if sensor.offset is not None:
        offset = jnp.atleast_2d(by_sample(problem, sensor, sensor.offset))
    if sensor.D is None:
        return offset
    D, u = by_sample(problem, sensor, sensor.D), problem.extras[sensor.name].u
    assert u is not None
    Du = jax.vmap(matvec, (0 if D.ndim == 3 else None, 0))(D, u)
    return Du if offset is None else offset + Du


class _Samples(NamedTuple):
    """All of one sensor's. `H` and `R` have a leading axis only if they differ by sample."""

    H: Float[Array, "*samples m columns"]
    R: Float[Array, "*samples m m"]
    y: Float[Array, "samples m"]
    weight: Float[Array, " samples"] | None  # turns an integral into a mean
    missing: Bool[Array, "samples m"]


def _samples_of(problem: Problem, sensor: SensorCoefficients) -> _Samples:
    layout, dtype, masks = problem.layout, problem.dtype, problem.data.missing
    y = problem.values(sensor)
    R = _variances_of(problem, sensor) if problem.is_wide else by_sample(problem, sensor, sensor.R)
    missing = jnp.isnan(y) if masks is None else jnp.reshape(masks[sensor.name], y.shape)
    y = _less_offset(problem, sensor, y)
    if _lacks_H(problem):
        return _Samples(jnp.zeros((sensor.size, 0), dtype), R, y, None, missing)

    integral = layout.integrals.get(measurements_of(sensor))
    if integral is None or sensor.H.per_sample:
        H = by_sample(problem, sensor, sensor.H)
    else:
        H = jnp.eye(sensor.size, dtype=dtype)
    weight = None
    if sensor.continuous:
        timestamps = problem.clock.sensors[sensor.name]
        lengths = (timestamps.times - timestamps.window_starts()).astype(dtype)
        missing |= lengths[:, None] <= 0
        y = jnp.where(lengths[:, None] > 0, y, jnp.nan)
        lengths = jnp.where(lengths > 0, lengths, 1)
        H, weight = _scaled(H, lengths) if integral is None else H, 1 / lengths

    place = slice(0, layout.n_states) if integral is None else integral.place
    blocks = [(place, H), *_fixed_memory_blocks(problem, sensor)]
    shape = max((block.shape[:-1] for _, block in blocks), key=len)
    H = jnp.zeros((*shape, layout.n_fixed_columns), dtype)
    for place, block in blocks:
        H = H.at[..., place].set(jnp.broadcast_to(block, (*shape, block.shape[-1])))
    return _Samples(H, R, y, weight, missing)


def _variances_of(problem: Problem, sensor: SensorCoefficients) -> Float[Array, "#samples m"]:
    """Of an `R` that `is_diagonal`. Unless it is constant, it is a scalar."""
    if not (sensor.R.per_sample or sensor.R.varies):
        return sensor.R.variances(None, problem.dtype)[None]
    scalars = by_sample(problem, sensor, sensor.R._replace(shape=(1, 1)))[:, 0]
    return jnp.broadcast_to(scalars, (len(scalars), sensor.size))


def _fixed_memory_blocks(problem: Problem, sensor: SensorCoefficients) -> list[tuple[slice, Array]]:
    """The place of each `Memory(at=)`'s clone, and its `H`, integrated over a window if any."""
    timestamps, blocks = problem.clock.sensors[sensor.name], []
    for term, (part, memory) in enumerate(zip(sensor.memory, timestamps.memories, strict=True)):
        if memory.at is not None:
            first, last = timestamps.windows_with(memory)
            H = by_sample(problem, sensor, part, (first, last))
            if sensor.continuous:
                H = _scaled(H, last - first)
            elif memory.start is not None:
                H = _scaled(H, timestamps.active(memory))
            clones = problem.layout.clones[EventSource(EventKind.CLONE, sensor.name, term)]
            blocks.append((clones.place, H))
    return blocks


def _scaled(H: Float[Array, "*samples m n"], factors: Array) -> Float[Array, "samples m n"]:
    return H.reshape(-1, *H.shape[-2:]) * factors.astype(H.dtype)[:, None, None]


def by_sample(
    problem: Problem,
    sensor: SensorCoefficients,
    part: Coefficient,
    windows: tuple[Times, Times] | None = None,
) -> Array:
    """A coefficient at each sample, or its mean over each window. A constant stays as it is."""
    timestamps, dtype = problem.clock.sensors[sensor.name], problem.dtype
    if part.per_sample:
        return jax.vmap(lambda one: part.expand(one, dtype))(part.samples)
    if not part.varies:
        return part.at(None, dtype)
    first, last = windows or (timestamps.window_starts(), timestamps.times)
    raw = jax.vmap(part.raw)(problem.timeline.instants(last))
    part.check_stack(problem.checks, raw, "at sample {index}")
    if not sensor.continuous:
        return jax.vmap(lambda one: part.expand(one, dtype))(raw)

    def mean(window: tuple[Array, Array]) -> tuple[Array, Array]:
        return solve_mean(problem.integrator, lambda t: part.at(t, dtype), *window)

    intervals = problem.timeline.instants(first), (last - first).astype(dtype)
    means, failed = map_entries(mean, intervals)
    problem.checks.fail_if(
        lambda _, failed: failed > 0,
        failed,
        message=f"{part.name} could not be averaged over the window of sample {{index}}: the solve "
        "failed. Check the function for NaN, or raise the Integrator's max_steps.",
        exception=RuntimeError,
    )
    return means


def _sliding_memories(problem: Problem) -> list[EventSource]:
    return [EventSource(EventKind.CLONE, *term) for term, _ in problem.data.capacities]


def memory_slots(problem: Problem, source: EventSource) -> Int[Array, " clones"]:
    """The slot of each clone that a source makes, or -1 for a sample that needs none."""
    slots = jnp.arange(problem.timeline.sizes[source], dtype=jnp.int32)
    if source == TRACK:
        return jnp.asarray(problem.timeline.track_order)
    timestamps = problem.clock.sensors[source.sensor]
    memory = timestamps.memories[source.term]
    if memory.lag is None:
        return slots
    capacity = problem.layout.clones[source].slots
    return jnp.where(timestamps.active(memory), timestamps.numbers() % capacity, -1)


def _check_capacity(problem: Problem, source: EventSource) -> None:
    """Each slot must have been read before it is filled again."""
    timeline, slots = problem.timeline, problem.layout.clones[source].slots
    filled = timeline.epochs_of(source)
    read = timeline.epochs_of(EventSource(EventKind.MEASUREMENT, source.sensor))
    used = memory_slots(problem, source) >= 0
    problem.checks.fail_if(
        lambda _, overwritten: overwritten,
        used[:-slots] & used[slots:] & (filled[slots:] < read[:-slots]),
        message=f"{memory_name(source.sensor, source.term)}: more than its capacity of {slots} "
        "samples are pending at once, from sample {index} on. Raise the capacity.",
    )
