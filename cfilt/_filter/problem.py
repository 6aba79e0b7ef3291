"""A model, its data and a method, checked and laid out in time for an estimator."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.batching import sequential_vmap_scan
from cfilt._base.control_flow import on_accelerator
from cfilt._base.linalg import mask_rows_cols, pad_to
from cfilt._base.native_loop import native_scan
from cfilt._base.pytrees import replace
from cfilt._base.status import (
    COLLAPSED,
    IMPOSSIBLE_MEASUREMENT,
    INDEFINITE_FIT,
    INTERVAL_TOO_LONG,
    LAST_WARNING,
    NEEDS_THE_PAST,
    NO_PARTICLE_FITS,
    NOISELESS,
    NOT_FINITE,
    PRECISION_LOST,
    SOLVE_FAILED,
    TURNED_TOO_FAR,
    ErrorTemplate,
    Status,
    TracedChecks,
)
from cfilt._gaussian.linearize import Affine, NoisyFunction, linearize_taylor
from cfilt._gaussian.manifold import EUCLIDEAN, Manifold, Point, with_angles
from cfilt._gaussian.ode import Integrator
from cfilt._gaussian.product import Product
from cfilt._gaussian.sqrt import SqrtCov, spare_columns
from cfilt._gaussian.state import DiffusePart, GaussianState, Moments
from cfilt._model.augment import (
    Extras,
    NonlinearTerms,
    augment_with_shaping_filters,
    nonlinear_terms,
    sensor_noise_states,
)
from cfilt._model.binding import warn_of_unread_parameters
from cfilt._model.coerce import LARGE, MAX_STATES, check_size_limit, is_placeholder, require_kind
from cfilt._model.dynamics import DynamicsCoefficients, step_of
from cfilt._model.manifolds import check_plain_columns, check_user_blocks, columns_of
from cfilt._model.model import (
    Model,
    Stationary,
    check_curved_values,
    check_prior,
    check_shapes,
    check_values,
    coefficients_of,
    depends_on_data,
    linear_part,
    nonlinear_parts,
    prior_coefficients,
    sensor_coefficients,
    state_size,
    stated_part,
)
from cfilt._model.sensors import SensorCoefficients, matrices_on_state
from cfilt._timeline.augmented_state import Layout, make_layout
from cfilt._timeline.clock import Clock, check_clock
from cfilt._timeline.data import (
    FilterData,
    check_data_shapes,
    check_data_values,
    input_size,
    with_plain_times,
    working_precision,
)
from cfilt._timeline.events import EventKind, Timeline, check_instants, make_timeline
from cfilt._timeline.sample_data import (
    are_inputs_only_sampled,
    bound_to,
    extras_at_samples,
    in_coordinates,
)
from cfilt._timeline.stationary_prior import stationary_prior

_MOST_PIECES = 32


class AbstractMethod(eqx.Module):
    """A value of `method=`. These are the choices that shape the problem itself."""

    integrator: Integrator | None

    # Do continuous sensors drive the Kalman-Bucy equations, in place of giving measurements?
    _uses_kalman_bucy: ClassVar[bool] = False
    _uses_sigma_points: ClassVar[bool] = False
    _takes_pieces: ClassVar[bool] = False  # can the inputs change within an interval?
    _can_avoid_matrices: ClassVar[bool] = False  # those of states by states
    _collapse_warning: ClassVar[str] = ""  # for a filter of samples, with the `{time}`

    def __init__(self, *, integrator: Integrator | None = None):
        name = f"{type(self).__name__}: integrator"
        require_kind(integrator, Integrator | None, name, "a cfilt.Integrator")
        self.integrator = integrator

    def _check(self, model: Model) -> None:
        """Raise if the method does not support the model."""
        if step_of(model.dynamics) and self.integrator is not None:
            raise ValueError(
                f"An integrator is not supported with a {type(model.dynamics).__name__}, "
                "which has nothing to solve."
            )

    @property
    def _size(self) -> int:
        """The number of its particles or members."""
        return 0

    def _uses_sqrt_form(self, dtype: np.dtype) -> bool:
        return False

    def _spread(self, n: int) -> float:
        """How many standard deviations from the mean it evaluates a function of `n` states."""
        return 0.0

    def _linearize(
        self, function: NoisyFunction, around: Moments, output_space: Manifold = EUCLIDEAN
    ) -> Affine:
        return linearize_taylor(function, around.mean)


@dataclasses.dataclass(frozen=True)
class Problem:
    """It is made inside compiled code. Whatever is built from it adds its own `checks`."""

    model: Model  # the linear part, with shaping filters in place of colored noise
    nonlinear: NonlinearTerms
    data: FilterData
    method: AbstractMethod
    dtype: np.dtype
    dynamics: DynamicsCoefficients
    sensors: list[SensorCoefficients]  # those that have samples
    clock: Clock
    timeline: Timeline
    layout: Layout
    checks: TracedChecks
    extras: dict[str, Extras]  # at each sample, for the sensors whose `h` or `D` takes them
    manifold: Manifold  # of `x`, and so of the augmented state
    origin: Point | None  # the prior's mean, if that has curved blocks
    n_stated: int  # the tangent components of `x`, without the states of any shaping filters
    sensor_noise_states: Bool[np.ndarray, " states"]

    @property
    def point_size(self) -> int:
        """The number of stored components of `x`, with the states of any shaping filters."""
        return self.layout.n_states + self.manifold.excess

    @property
    def state_space(self) -> Manifold:
        """That in which augmented states are averaged: the manifold, or else one with angles."""
        angles = self.model.angles
        return with_angles(angles, self.layout.size) if angles else self.manifold

    def stated(self, points: Point) -> Point:
        """Only the user's states."""
        return points[..., : self.n_stated + self.manifold.excess]

    @property
    def integrator(self) -> Integrator:
        return self.method.integrator or Integrator()

    @property
    def scan(self) -> Callable[..., tuple[PyTree, PyTree]]:
        """`lax.scan`, or the version that is faster under this call's `vmap`."""
        sequential = self.data.mapped and len(self.timeline) and not on_accelerator()
        return sequential_vmap_scan if sequential else native_scan

    @property
    def width(self) -> int:
        """The size of the widest sensor. All measurements are padded to it."""
        return max((sensor.size for sensor in self.sensors), default=1)

    @property
    def is_single_precision(self) -> bool:
        return self.dtype.itemsize < 8

    @property
    def is_gaussian(self) -> bool:
        return all(sensor.likelihood is None for sensor in self.sensors)

    @property
    def uses_sqrt_form(self) -> bool:
        return self.method._uses_sqrt_form(self.dtype)

    @property
    def avoids_matrices(self) -> bool:
        """Whether the method can do without those of states by states, and the model allows it."""
        is_plain = self.layout.size == self.n_stated and self.manifold == EUCLIDEAN
        if not (self.method._can_avoid_matrices and is_plain and self.nonlinear.dynamics):
            return False
        noises = self.dynamics.Q, prior_coefficients(self.model.prior)[1]
        return self.dynamics.L is None and all(noise.is_diagonal for noise in noises)

    @property
    def is_large(self) -> bool:
        """Whether the result has variances in place of covariances."""
        return self.avoids_matrices and self.n_stated > LARGE

    @property
    def is_wide(self) -> bool:
        """Whether each `R`, and each innovation's covariance, is only its diagonal."""
        if not self.method._can_avoid_matrices or self.width <= LARGE:
            return False
        is_nonlinear = all(is_placeholder(sensor.H.value) for sensor in self.sensors)
        return (
            (is_nonlinear or min(self.width, self.n_stated) <= MAX_STATES)
            and self.layout.size == self.n_stated
            and all(s.R.is_diagonal and s.gate is None for s in self.sensors)
            and all(series.anomaly_directions is None for series in self.data.series.values())
        )

    @property
    def nonlinear_signals(self) -> list[SensorCoefficients]:
        """The nonlinear continuous sensors, whose `h` is integrated along with the dynamics."""
        return [s for s in self.sensors if s.continuous and s.name in self.nonlinear.sensors]

    @property
    def has_nonlinear_drift(self) -> bool:
        return self.nonlinear.dynamics is not None or bool(self.nonlinear_signals)

    def is_kalman_bucy_signal(self, sensor: SensorCoefficients) -> bool:
        return sensor.continuous and self.method._uses_kalman_bucy

    def linearize(
        self, function: NoisyFunction, around: Moments, output_space: Manifold = EUCLIDEAN
    ) -> Affine:
        """A function of a point, by the method's rule, in the error about the mean."""
        manifold, mean = self.manifold, around.mean
        if isinstance(manifold, Product) and not self.method._uses_sigma_points:
            return linearize_taylor(function, mean, manifold.directions(mean))
        local = around._replace(mean=manifold.plain(mean))
        return self.method._linearize(
            lambda x: function(manifold.point(x, mean)), local, output_space
        )

    def sensor(self, name: str) -> SensorCoefficients:
        return next(sensor for sensor in self.sensors if sensor.name == name)

    def prior(self) -> GaussianState:
        """The augmented state at `t0`, whose integrals and clones are zero."""
        mean, cov = (part.at(None, self.dtype) for part in prior_coefficients(self.model.prior))
        size, unknown = self.layout.size, np.flatnonzero(self.model.prior.diffuse)
        mean, cov, diffuse = pad_to(mean, size), pad_to(cov, size, size), None
        if len(unknown):
            axes = np.eye(size, dtype=self.dtype)[:, unknown]
            cov = mask_rows_cols(cov, jnp.asarray(~axes.any(1)))
            diffuse = DiffusePart.of(jnp.asarray(axes))
        spare = spare_columns(size, self.layout.n_dynamic + self.width)
        sqrt = SqrtCov.of(cov, spare, self.layout.n_states) if self.uses_sqrt_form else None
        if self.origin is not None:
            mean = self.manifold.point(mean, self.origin)
        return GaussianState(mean, cov, sqrt, diffuse, self.manifold)

    def values(self, sensor: SensorCoefficients) -> Float[Array, "samples m"]:
        values = self.data.series[sensor.name].values
        return jnp.asarray(values, self.dtype).reshape(-1, sensor.size)

    def variances(self, sensor: SensorCoefficients) -> Float[Array, "samples m"] | None:
        """What each sample adds to the diagonal of `R`."""
        if (given := self.data.series[sensor.name].variance) is None:
            return None
        variances = jnp.asarray(given, self.dtype).reshape(-1, sensor.size)
        return jnp.where(jnp.isfinite(variances), variances, 0)

    def outlier_mask(self, sensor: SensorCoefficients) -> Bool[Array, "samples m"] | None:
        mask = self.data.series[sensor.name].anomalous
        return None if mask is None else jnp.reshape(mask, (-1, sensor.size))

    def outlier_directions(self, sensor: SensorCoefficients) -> Float[Array, "samples m r"] | None:
        series = self.data.series[sensor.name]
        if (C := series.anomaly_directions) is None:
            return None
        return jnp.broadcast_to(jnp.asarray(C, self.dtype), (len(series.values), *C.shape[-2:]))


def make_problem(
    model: Model, data: FilterData, method: AbstractMethod, dtype: np.dtype | None = None
) -> Problem:
    """The precision is that of the model and the data, unless `dtype` states it."""
    dtype = working_precision(model, data) if dtype is None else dtype
    with_args = [name for name, series in data.series.items() if series.args is not None]
    if with_args or data.inputs is not None:
        warn_of_unread_parameters(model, with_args, has_inputs=data.inputs is not None)
    given, reads_data = model, depends_on_data(model)
    model = bound_to(model, data, dtype) if reads_data else model
    linear = linear_part(model, input_size(data))
    check_shapes(linear)
    check_data_shapes(linear, data)
    data = _without_constant_folding(data)
    checks, known = TracedChecks(), data.known
    with checks.unless(known.has_valid_prior):
        check_prior(linear.prior, checks)
    with checks.unless(known.has_valid_model):
        check_values(linear, checks, with_prior=False)
    with checks.unless(known.has_valid_samples):
        check_data_values(data, checks)
    linear, data = with_plain_times(linear, data)
    clock = Clock.of(linear, data)
    with checks.unless(known.has_valid_times):
        check_clock(clock, checks)

    as_given = data
    extras = extras_at_samples(model, linear, data, clock, dtype, checks) if reads_data else {}
    if reads_data and are_inputs_only_sampled(given):  # their changes then need no epochs
        linear = replace(linear, dynamics=replace(linear.dynamics, B=None))
        data, clock = replace(data, inputs=None), replace(clock, inputs=None)
    if any(sensor._blocks for sensor in linear.sensors.values()):
        data, extras = in_coordinates(linear, data, extras, dtype, checks)
    nonlinear = NonlinearTerms(None, {})
    if nonlinear_parts(model):
        nonlinear = nonlinear_terms(model, linear, input_size(data), dtype)
    states = state_size(linear), np.zeros(state_size(linear), bool)
    if any(part.colored for part in coefficients_of(linear)):
        states = state_size(linear), sensor_noise_states(linear)
        linear = augment_with_shaping_filters(linear, dtype)
    if isinstance(linear.prior, Stationary):
        with checks.unless(known.is_resumed):
            linear = replace(linear, prior=stationary_prior(linear, data, clock, dtype, checks))
    sensors = [sensor for sensor in sensor_coefficients(linear) if sensor.name in data.series]
    dynamics = DynamicsCoefficients.of(linear.dynamics)
    stride = 1 if nonlinear.dynamics is None else _input_stride(method, data, clock, sensors)
    steps = 0
    if dynamics.steps and not known.has_single_steps and data.checkpoints is None:
        # Each interval then reads one entry, which the scan takes as its input.
        steps, data = dynamics.steps, replace(data, known=known._replace(has_single_steps=True))
    timeline = make_timeline(clock, has_no_ties=known.has_no_ties, input_stride=stride, steps=steps)
    check_instants(model, as_given, timeline, checks)
    layout = make_layout(state_size(linear), sensors, data, timeline, not method._uses_kalman_bucy)
    origin = None
    if model._manifold is not None:
        origin = jnp.asarray(stated_part(model.prior).mean, dtype).reshape(-1)
        _check_on_manifold(model, model._manifold, origin, clock, checks)
    laid_out = clock, timeline, layout, checks, extras, model._manifold or EUCLIDEAN, origin
    problem = Problem(linear, nonlinear, data, method, dtype, dynamics, sensors, *laid_out, *states)
    if not problem.avoids_matrices:
        check_size_limit(problem.n_stated, "The state")
    for sensor in [] if problem.is_wide else sensors:
        check_size_limit(sensor.size, f"sensor {sensor.name!r}")
    return problem


def _input_stride(
    method: AbstractMethod, data: FilterData, clock: Clock, sensors: list[SensorCoefficients]
) -> int:
    """How many changes of the inputs a nonlinear SDE takes within one interval, in equal steps.

    An epoch costs about two steps, and every other event adds an interval of this many pieces.
    """
    steps = method.integrator.steps if method.integrator and method._takes_pieces else None
    # A stream, an iterated smoother and a signal's angles each need the state at every change.
    needs_all = data.checkpoints is not None or data.iterations > 1
    if steps is None or clock.inputs is None or needs_all:
        return 1
    if any(sensor.continuous and sensor.angles for sensor in sensors):
        return 1
    others = sum(len(series.values) for series in data.series.values()) + len(clock.at or ())
    best = math.sqrt(2 * len(clock.inputs) / (steps * max(others, 1)))
    return int(np.clip(best, 1, _MOST_PIECES))


def _check_on_manifold(
    model: Model, manifold: Product, origin: Point, clock: Clock, checks: TracedChecks
) -> None:
    check_curved_values(model, checks)
    check_user_blocks(manifold, origin, "Model: manifold", checks)
    for name, timestamps in clock.sensors.items():
        for label, H in matrices_on_state(name, model.sensors[name]).values():
            if callable(H):
                instants = timestamps.times.as_instants(clock.start())
                values = jax.vmap(columns_of(H, label, manifold.size).raw)(instants)
                check_plain_columns(manifold, values.reshape(-1, manifold.size), label, checks)


def _without_constant_folding(data: FilterData) -> FilterData:
    """XLA takes long to fold the data that a user's `jit` closes over."""
    return jax.tree.map(
        lambda leaf: lax.optimization_barrier(leaf) if isinstance(leaf, jnp.ndarray) else leaf, data
    )


_CAUSES = {
    IMPOSSIBLE_MEASUREMENT: "the measurement is impossible: the model predicts it exactly, and "
    "differently. Give the sensor some noise R, or the state some noise Q.",
    PRECISION_LOST: "the sensor's noise is lost in the rounding error of a much wider "
    "covariance. {remedies}",
    NOT_FINITE: "the result is not finite. An unstable model may have overflowed over a "
    "long interval, or one of the model's functions may have returned NaN.{values}",
    INTERVAL_TOO_LONG: "the interval that ends here is too long for these dynamics. "
    "Check the units of the timestamps and of t0.",
    SOLVE_FAILED: "the solve across the interval that ends here failed: it ran out of steps, "
    "or met NaN. Pass an Integrator with more max_steps, or with a stiff solver such as "
    "diffrax.Kvaerno5().",
    NEEDS_THE_PAST: "parallel=True is not supported with a noiseless measurement that no process "
    "noise has reached since the epoch before. Give the sensor some noise R, or use "
    "parallel=False.",
    INDEFINITE_FIT: "the sigma points give a covariance that is not positive semidefinite, since "
    "the central one has a negative weight. Raise Unscented's kappa, alpha or beta.",
    TURNED_TOO_FAR: "a continuous sensor's angle is over half a turn from its mean over the open "
    "window, so its branch is lost. Shorten the window, or keep other samples and queries out of "
    "it.",
    NO_PARTICLE_FITS: "the particles have collapsed: the measurement is impossible for every one "
    "of them. Check it for an outlier or a logger's fill value, or use more particles.",
    NOISELESS: "{method} is not supported with this noiseless measurement, since its draws cannot "
    "meet it exactly. Give the sensor some noise R, or use Kalman or Extended.",
}
_IMPOSSIBLE_VALUE = (
    " Or the value may be impossible under the sensor's likelihood, as a logger's fill value is."
)


def status_from_failures(problem: Problem, failures: Int[Array, " epochs"]) -> Status:
    """The problem's first failed check, or else the first epoch that failed, with what to try."""
    timeline = problem.timeline
    if len(timeline):
        hints = {
            "remedies": _remedies_for_wide_covariance(problem),
            "method": type(problem.method).__name__,
            "values": "" if problem.is_gaussian else _IMPOSSIBLE_VALUE,
        }
        places = [
            f"sensor {source.sensor!r}, sample {{index}} (t = {{time}})"
            if source.kind == EventKind.MEASUREMENT
            else "At t = {time}"
            for source in timeline.sizes
        ]
        templates = [
            ErrorTemplate(f"{place}: {_CAUSES[kind].format(**hints)}", RuntimeError)
            for place in places
            for kind in sorted(_CAUSES)
        ]
        epoch = lax.argmax(failures > LAST_WARNING, 0, jnp.int32)
        kind = failures[epoch].astype(jnp.int32) - LAST_WARNING
        choice = jnp.where(kind > 0, timeline.source[epoch] * len(_CAUSES) + kind, 0)
        index, time = timeline.index_in_source(epoch), timeline.instants(timeline.times[epoch])
        problem.checks.add(templates, choice, index, time)
    warned = jnp.minimum(failures.max(initial=0), LAST_WARNING)
    status = replace(problem.checks.status(), _warned=warned, _warnings=_warnings(problem))
    if not problem.method._collapse_warning:
        return status
    times = jnp.where(failures == COLLAPSED, timeline.instants(timeline.times), jnp.inf)
    return replace(status, _collapsed_at=lax.stop_gradient(times).min(initial=jnp.inf))


_USE_FLOAT64 = 'compute in float64 (set "jax_enable_x64", and pass no float32 array)'


def _remedies_for_wide_covariance(problem: Problem) -> str:
    """Only those that the call does not use already."""
    remedies = {
        _USE_FLOAT64: problem.is_single_precision,
        'use form="factored"': not problem.uses_sqrt_form,
        "narrow the prior or make it diffuse": not any(problem.model.prior.diffuse),
        "give a very precise sensor more noise R": True,
    }
    offered = "; ".join(remedy for remedy, applies in remedies.items() if applies)
    return f"Check the units of the timestamps, or else: {offered}."


def _warnings(problem: Problem) -> tuple[str, ...]:
    """In the order of their numbers in `status.py`."""
    start = f"The result may be less accurate than it claims: {problem.dtype.name} cannot hold"
    in_float64 = f", or {_USE_FLOAT64}" * problem.is_single_precision
    return (
        f"{start} a covariance that is so much wider in one direction than in another. "
        + _remedies_for_wide_covariance(problem),
        f"{start} values or states so large: their rounding error is a good share of their "
        f"deviation. Subtract a nearby origin from them and from any regressors{in_float64}.",
        "The branch of an angle at a sigma point cannot be told, so the result may be wrong. On "
        "the way there the angle jumps by half a turn, as a bearing does at its sensor, or cannot "
        "be followed, or a rotation on the manifold passes half a turn. Lower Unscented's alpha, "
        "narrow the prior, or use Extended().",
        "The Integrator's steps are too long for the time constants of the dynamics, as across a "
        "gap in the data, so the result may be wrong. Give it more steps or a solver of a higher "
        "order, or leave steps out.",
        "The smoother's iterations have not converged: the last one moved the path by more than a "
        "standard deviation. Give it more iterations, and if that does not help, a better prior.",
        "A LogDensity has a jump or several narrow peaks in z, which its quadrature does not "
        "resolve, so the result and its gradient may be wrong. Smooth its edges, as by a sigmoid, "
        "or write it as a Mixture.",
        problem.method._collapse_warning,
    )
