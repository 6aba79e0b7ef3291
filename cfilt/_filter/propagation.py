"""Propagation, or the time update: the transition of the augmented state across each interval.

The running integrals of continuous sensors evolve with `x`, as further rows of the drift. Each
transition also resets the integrals that were just read, and makes the clones that the last epoch
asked for. See Roumeliotis and Burdick, "Stochastic cloning: a generalized framework for processing
relative state measurements". Nonlinear dynamics are in `nonlinear.py`.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.control_flow import (
    ACCELERATOR,
    bounded_fori_loop,
    cond_if_any,
    map_entries,
    on_accelerator,
)
from cfilt._base.linalg import matvec, pad_to, psd_cholesky, sandwich
from cfilt._base.pytrees import tree_where
from cfilt._base.status import INTERVAL_TOO_LONG, failure_if, no_failure
from cfilt._base.times import Times, widest_float
from cfilt._filter.measurement import by_sample, measurements_of, memory_slots
from cfilt._filter.problem import Problem
from cfilt._gaussian.discretize import Drift, scale, square, taylor_coefficients, transition_power
from cfilt._gaussian.information import InformationForm
from cfilt._gaussian.moment_odes import Pieces, solve_transition
from cfilt._gaussian.state import (
    Charts,
    Moments,
    Transition,
    compose,
    identity_transition,
    with_charts,
)
from cfilt._model.coefficients import Coefficient
from cfilt._model.model import shared_noise_coefficients
from cfilt._model.series import Series
from cfilt._timeline.data import input_function
from cfilt._timeline.events import EventSource, take

D = TypeVar("D")

_MAX_STEPS_OF_A_CONSTANT_MAP = 2**30
_LOOP_WIDTHS_OF_A_VARYING_MAP = (128, 128, 128)


class Propagation(NamedTuple):
    transition: Transition
    failure: Int[Array, ""]
    information: InformationForm | None = None  # on the state at the start, under `KalmanBucy`
    Q_factor: Float[Array, "dynamic dynamic"] | None = None  # for the square-root form


class Propagator(abc.ABC):
    intervals: PyTree  # what it needs of each interval, with a leading axis over the epochs
    is_costly: bool = False  # should a smoother store each result, and not compute it again?

    @abc.abstractmethod
    def propagate(self, interval: PyTree, start: Moments | None = None) -> Propagation:
        """Across one entry of `intervals`. Only a nonlinear model needs the state at the start."""


class Window(NamedTuple):
    """The averaging window of a nonlinear signal with angles, during an interval."""

    age: Float[Array, "*epochs"]  # how long it has been open at the start
    goes_on: Bool[Array, "*epochs"]  # past the end
    used: Bool[Array, "*epochs m"]  # the components that its sample will have


class TimeInterval(NamedTuple):
    start: Float[Array, "*epochs"]
    length: Float[Array, "*epochs"]  # in steps, for a map
    inputs: Float[Array, "*epochs inputs"]  # held from a `Series`
    windows: dict[str, Window]
    args: dict[str, PyTree]  # of the next sample of each nonlinear signal that takes them
    pieces: Pieces | None = None  # if the inputs change within it
    step: Int[Array, "*epochs"] | None = None  # the number of its first step, if any is `PerStep`
    entries: dict[str, Array] | None = None  # of each `PerStep`, for that step


def time_intervals(problem: Problem) -> TimeInterval:
    timeline, windows = problem.timeline, {}
    for sensor in (sensor for sensor in problem.nonlinear_signals if sensor.angles):
        pending, is_open = timeline.open_windows(sensor.name)
        timestamps = problem.clock.sensors[sensor.name]
        pending = jnp.minimum(pending, len(timestamps.times) - 1)
        starts = Times.join([timeline.start, timeline.times])[:-1]
        age = starts - timestamps.window_starts()[pending]
        present = ~jnp.isnan(problem.values(sensor))
        if (anomalous := problem.outlier_mask(sensor)) is not None:
            present &= ~anomalous
        windows[sensor.name] = Window(
            jnp.where(is_open, age, 0).astype(problem.dtype),
            timestamps.times[pending] - timeline.times > 0,
            is_open[:, None] & present[pending],
        )
    args = {}
    for name in (s.name for s in problem.nonlinear_signals if s.name in problem.extras):
        held = functools.partial(take, positions=timeline.open_windows(name)[0])
        args[name] = jax.tree.map(held, problem.extras[name].args)
    lengths = timeline.intervals.astype(problem.dtype)
    pieces = _pieces(problem) if timeline.input_stride > 1 else None
    instants, inputs = timeline.interval_starts(), _held_inputs(problem)
    return TimeInterval(instants, lengths, inputs, windows, args, pieces, *_first_steps(problem))


def _first_steps(problem: Problem) -> tuple[Any, Any]:
    """The entries are gathered here, since in the scan each would have a whole table's gradient."""
    timeline, dynamics, step = problem.timeline, problem.dynamics, problem.clock.step
    if dynamics.steps is None or step is None:
        return None, None
    numbers, is_used = timeline.steps_before(step), timeline.intervals > 0
    entries = {
        field: jnp.where(jnp.expand_dims(is_used, range(1, own.ndim)), own, 0)
        for field, own in dynamics.entries_at(numbers).items()
    }
    for field, own in entries.items():
        part = getattr(dynamics, field)
        problem.checks.fail_if(
            lambda _, lacking: lacking > 0,
            (numbers + timeline.intervals).max(initial=0) - len(part.samples),
            message=f"{part.name} has {len(part.samples)} entries, which are too few. It needs one "
            "for each step from t0 to the last sample or forecast.",
        )
        with problem.checks.at_times(numbers.astype(widest_float())):
            part.check_stack(problem.checks, own, "of step {time}")
    return numbers, entries


def _pieces(problem: Problem) -> Pieces:
    timeline, times, inputs = problem.timeline, problem.clock.inputs, problem.data.inputs
    assert times is not None
    assert isinstance(inputs, Series)
    samples, offsets = timeline.input_changes(times)
    lengths = jnp.diff(offsets, axis=1, append=timeline.intervals[:, None]).astype(problem.dtype)
    values = jnp.asarray(inputs.values, problem.dtype).reshape(len(times), -1)
    return Pieces(timeline.interval_starts()[:, None] + offsets, lengths, take(values, samples))


class _Clone(NamedTuple):
    slot: Int[Array, "*epochs"]  # -1 for none
    matrix: Float[Array, "*epochs width clonable"] | None  # if it differs by sample


class AugmentationData(NamedTuple):
    previous_source: Int[Array, "*epochs"]
    clones: list[_Clone]


class Augmentation:
    """Stochastic cloning and integrator resets, as part of the next transition."""

    def __init__(self, problem: Problem):
        self.problem, layout, timeline = problem, problem.layout, problem.timeline
        self.data: AugmentationData | None = None
        if layout.size == layout.n_states:
            return
        # By the source of the epoch before. The last row is for the first epoch.
        self.keep = np.ones((len(timeline.sizes) + 1, layout.n_dynamic))
        self.keep[:, : layout.n_states] = 0
        for integral in layout.integrals.values():
            self.keep[timeline.number(integral.restart), integral.place] = 0

        self.matrices, clones = [self._cloned(source) for source in layout.clones], []
        for source, matrix in zip(layout.clones, self.matrices, strict=True):
            own = None
            if matrix.ndim == 3:
                own = _delayed(timeline.interleave({source: matrix}, jnp.zeros_like(matrix[0])), 0)
            slots = timeline.interleave({source: memory_slots(problem, source)}, jnp.int32(-1))
            clones.append(_Clone(_delayed(slots, -1), own))
        self.data = AugmentationData(_delayed(timeline.source, len(timeline.sizes)), clones)

    def augment(self, transition: Transition, data: AugmentationData | None) -> Transition:
        """Extend a transition of `x` and the integrals to the whole state."""
        if data is None:
            return transition
        layout, dtype = self.problem.layout, self.problem.dtype
        rows = [pad_to(transition.A, layout.n_clonable)]
        keep = [jnp.asarray(self.keep, dtype)[data.previous_source]]
        buffers = layout.clones.values()
        for (_, slots, width), matrix, clone in zip(
            buffers, self.matrices, data.clones, strict=True
        ):
            filled = jnp.repeat(jnp.arange(slots, dtype=jnp.int32), width) == clone.slot
            tiled = jnp.tile(matrix if clone.matrix is None else clone.matrix, (slots, 1))
            rows.append(jnp.where(filled[:, None], tiled, 0))
            keep.append((~filled).astype(dtype))
        b, Q = pad_to(transition.b, layout.size), pad_to(transition.Q, layout.size, layout.size)
        return Transition(jnp.concatenate(rows), b, Q, jnp.concatenate(keep), transition.charts)

    def _cloned(self, source: EventSource) -> Float[Array, "*samples width clonable"]:
        """A clone is `x` itself, or the term that a sliding memory adds to its sample."""
        problem, layout, dtype = self.problem, self.problem.layout, self.problem.dtype
        if (source.sensor, source.term) not in dict(problem.data.capacities):
            return jnp.eye(layout.n_states, layout.n_clonable, dtype=dtype)
        sensor = problem.sensor(source.sensor)
        H = sensor.memory[source.term]
        if not sensor.continuous:
            return pad_to(by_sample(problem, sensor, H), layout.n_clonable)
        block = by_sample(problem, sensor, H) if H.per_sample else jnp.eye(sensor.size, dtype=dtype)
        zeros = jnp.zeros((*block.shape[:-1], layout.n_clonable), dtype)
        return zeros.at[..., layout.integrals[source].place].set(block)


def _delayed(per_epoch: Array, first: int) -> Array:
    """At each epoch, the entry of the one before."""
    start = jnp.full((1, *per_epoch.shape[1:]), first, per_epoch.dtype)
    return jnp.concatenate([start, per_epoch])[:-1]


class IntervalData(NamedTuple, Generic[D]):
    dynamics: D
    augmentation: AugmentationData | None


class AugmentingPropagator(Propagator, Generic[D]):
    """A subclass propagates `x` and the integrals, and this class adds the clones and resets."""

    def __init__(self, problem: Problem, dynamics: D):
        check_varying_coefficients(problem)
        self.problem, self.augmentation = problem, Augmentation(problem)
        self.intervals = IntervalData(dynamics, self.augmentation.data)

    @abc.abstractmethod
    def propagate_dynamics(self, interval: D, start: Moments | None) -> Propagation: ...

    def part_of(self, interval: D, elapsed: Float[Array, ""], length: Float[Array, ""]) -> D:
        """The part of an interval that starts after `elapsed`. For a map, both count steps."""
        raise NotImplementedError

    def propagate(self, interval: IntervalData[D], start: Moments | None = None) -> Propagation:
        result = self.propagate_dynamics(interval.dynamics, start)
        if self.problem.uses_sqrt_form and result.Q_factor is None:
            result = result._replace(Q_factor=_factor_of(result.transition.Q))
        transition = self.augmentation.augment(result.transition, interval.augmentation)
        return result._replace(transition=transition)


def linear_propagator(problem: Problem) -> Propagator:
    varying = bool(varying_coefficients(problem) or problem.dynamics.steps)
    if problem.clock.step is not None:
        return VaryingMap(problem) if varying else LTIMap(problem)
    return LTVSDE(problem) if varying or problem.method.integrator is not None else LTISDE(problem)


class StoredPropagator(Propagator):
    """A linear model's transitions, computed for all the intervals before the scan."""

    def __init__(self, propagator: Propagator):
        intervals, self.augmentation = propagator.intervals, None
        later = None
        if isinstance(propagator, AugmentingPropagator):  # the clones' rows would be large
            self.augmentation, later = propagator.augmentation, intervals.augmentation
            intervals = intervals._replace(augmentation=None)

        def propagate(interval: PyTree) -> Propagation:
            with ACCELERATOR(False):  # outside the scan, a branch costs one wait in all
                return propagator.propagate(interval)

        self.intervals = IntervalData(map_entries(propagate, intervals), later)

    def propagate(
        self, interval: IntervalData[Propagation], start: Moments | None = None
    ) -> Propagation:
        result, later = interval
        if self.augmentation is None:
            return result
        return result._replace(transition=self.augmentation.augment(result.transition, later))


def stored_on_accelerator(problem: Problem, propagator: Propagator) -> Propagator:
    """A linear propagator whose loops of unknown length, if it has any, are outside the scan."""
    has_loops = problem.clock.step is None or not problem.data.known.has_single_steps
    return StoredPropagator(propagator) if has_loops and on_accelerator() else propagator


class _ScaledInterval(NamedTuple):
    fraction: Float[Array, "*epochs"]
    squarings: Int[Array, "*epochs"]
    inputs: Float[Array, "*epochs inputs"]


class LTISDE(AugmentingPropagator[_ScaledInterval]):
    """An SDE with constant coefficients, discretized exactly."""

    def __init__(self, problem: Problem):
        lengths = problem.timeline.intervals.astype(problem.dtype)
        self.series = taylor_coefficients(_drift_at(problem, None), lengths.max(initial=0))
        super().__init__(
            problem, _ScaledInterval(*scale(self.series, lengths), _held_inputs(problem))
        )

    def part_of(self, interval: _ScaledInterval, elapsed: Array, length: Array) -> _ScaledInterval:
        return _ScaledInterval(*scale(self.series, length), interval.inputs)

    def propagate_dynamics(self, interval: _ScaledInterval, start: Moments | None) -> Propagation:
        u = self.problem.dynamics.forcing(interval.inputs)
        return Propagation(*square(self.series.terms, interval.fraction, interval.squarings, u))


class LTVSDE(AugmentingPropagator[TimeInterval]):
    """An SDE with coefficients that vary in time, whose transition diffrax solves for."""

    is_costly = True

    def __init__(self, problem: Problem):
        super().__init__(problem, time_intervals(problem))

    def part_of(self, interval: TimeInterval, elapsed: Array, length: Array) -> TimeInterval:
        start = interval.start + elapsed.astype(interval.start.dtype)
        return interval._replace(start=start, length=length)

    def propagate_dynamics(self, interval: TimeInterval, start: Moments | None) -> Propagation:
        drift = functools.partial(forced_drift_at, self.problem, interval)
        return Propagation(
            *solve_transition(self.problem.integrator, drift, interval.start, interval.length)
        )


class _Steps(NamedTuple, Generic[D]):
    number: Int[Array, "*epochs"]
    data: D


class LTIMap(AugmentingPropagator[_Steps[Array]]):
    """A map with constant coefficients. Several steps are a matrix power."""

    def __init__(self, problem: Problem):
        self.A, self.B, self.Q = problem.dynamics.at(None, problem.dtype)
        self.Q_factor = _factor_of(self.Q) if problem.uses_sqrt_form else None
        super().__init__(problem, _Steps(_step_counts(problem), _held_inputs(problem)))

    def part_of(self, interval: _Steps[Array], elapsed: Array, length: Array) -> _Steps[Array]:
        return interval._replace(number=length.astype(jnp.int32))

    def propagate_dynamics(self, interval: _Steps[Array], start: Moments | None) -> Propagation:
        (count, inputs), Q_factor = interval, self.Q_factor
        step = Transition(self.A, matvec(self.B, self.problem.dynamics.forcing(inputs)), self.Q)
        if self.problem.data.known.has_single_steps:
            return _at_most_once(Propagation(step, no_failure(), None, Q_factor), count)
        too_long = failure_if(count > _MAX_STEPS_OF_A_CONSTANT_MAP, INTERVAL_TOO_LONG)
        transition = transition_power(step, count)
        if Q_factor is not None:
            Q_factor = cond_if_any(count != 1, lambda: _factor_of(transition.Q), Q_factor)
        return Propagation(transition, too_long, None, Q_factor)


class VaryingMap(AugmentingPropagator[_Steps[TimeInterval]]):
    """A map that differs from step to step, so that its steps are composed one at a time."""

    def __init__(self, problem: Problem):
        super().__init__(problem, _Steps(_step_counts(problem), time_intervals(problem)))

    def part_of(
        self, interval: _Steps[TimeInterval], elapsed: Array, length: Array
    ) -> _Steps[TimeInterval]:
        return _Steps(length.astype(jnp.int32), after_steps(self.problem, interval.data, elapsed))

    def one_step(
        self, t: Float[Array, ""], interval: TimeInterval, start: Moments | None, so_far: Transition
    ) -> Propagation:
        """The step from `t`. The transition `so_far` leads there from the start."""
        A, B, Q = forced_drift_at(self.problem, interval, t)
        return Propagation(Transition(A, B[:, 0], Q), no_failure())

    def propagate_dynamics(
        self, interval: _Steps[TimeInterval], start: Moments | None
    ) -> Propagation:
        (count, times), widths = interval, _LOOP_WIDTHS_OF_A_VARYING_MAP
        n = self.problem.layout.n_states
        identity = identity_transition(n, self.problem.dtype)
        if start is not None:
            identity = with_charts(identity, self.problem.manifold, None, start.mean)

        def step(k: Int[Array, ""] | int, so_far: Transition) -> Propagation:
            own = times if isinstance(k, int) else after_steps(self.problem, times, k)
            return self.one_step(own.start, own, start, so_far)

        def and_step(k: Int[Array, ""], so_far: Propagation) -> Propagation:
            transition, failure, *_ = step(k, so_far.transition)
            return Propagation(
                compose(so_far.transition, transition), jnp.maximum(so_far.failure, failure)
            )

        def all_steps() -> Propagation:
            none = Propagation(identity, no_failure())
            return bounded_fori_loop(and_step, none, count, widths)

        if self.problem.data.known.has_single_steps:
            return _at_most_once(step(0, identity), count, identity.charts)
        too_long = failure_if(count > math.prod(widths), INTERVAL_TOO_LONG)
        result = cond_if_any(count != 1, all_steps, step(0, identity))
        return result._replace(failure=jnp.maximum(result.failure, too_long))


def after_steps(problem: Problem, interval: TimeInterval, steps: Array) -> TimeInterval:
    """A map's interval, from so many steps into it."""
    start = interval.start + steps.astype(interval.start.dtype) * (problem.clock.step or 1.0)
    if interval.step is None or problem.data.known.has_single_steps:
        return interval._replace(start=start)
    step = interval.step + steps.astype(jnp.int32)  # only a stream skips steps of a `PerStep`
    return interval._replace(start=start, step=step, entries=problem.dynamics.entries_at(step))


def _at_most_once(
    step: Propagation, count: Int[Array, ""], charts: Charts | None = None
) -> Propagation:
    """One step of a map, or none, which has these `charts`."""
    A = step.transition.A
    none = jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), step)
    still = none.transition._replace(A=np.eye(len(A), dtype=A.dtype), charts=charts)
    none = none._replace(transition=still)
    result = tree_where(count == 0, none, step)
    too_long = failure_if(count > 1, INTERVAL_TOO_LONG)
    return result._replace(failure=jnp.maximum(result.failure, too_long))


def _factor_of(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return psd_cholesky(lax.stop_gradient(Q))


def _step_counts(problem: Problem) -> Int[Array, " epochs"]:
    most = 1.5 * _MAX_STEPS_OF_A_CONSTANT_MAP
    return jnp.clip(problem.timeline.intervals, 0, most).astype(jnp.int32)


def _drift_at(
    problem: Problem, t: Float[Array, ""] | None, entries: dict[str, Array] | None = None
) -> Drift:
    """The linear dynamics of `x` and of the running integrals."""
    F, B, Q = problem.dynamics.with_entries(entries or {}).at(t, problem.dtype)
    integrands = [
        jnp.eye(len(F), dtype=F.dtype) if H.per_sample else H.at(_read_at(problem, by, t), F.dtype)
        for by, (_, H, _) in problem.layout.integrals.items()
    ]
    F = jnp.concatenate([F, *integrands])
    Q = sum(_shared_noise_covs(problem), pad_to(Q, len(F), len(F)))
    return Drift(F, pad_to(B, len(F), B.shape[1]), Q)


def forced_drift_at(problem: Problem, interval: TimeInterval, t: Float[Array, ""]) -> Drift:
    """The linear drift with its inputs applied, so that `B` is the one column `B u + offset`."""
    drift, u = _drift_at(problem, t, interval.entries), inputs_at(problem, interval.inputs, t)
    return drift._replace(B=matvec(drift.B, problem.dynamics.forcing(u))[:, None])


def inputs_at(problem: Problem, held: Float[Array, " inputs"], t: Float[Array, ""]) -> Array:
    function = input_function(problem.model, problem.data)
    return held if function is None else function.at(t, problem.dtype)


def _held_inputs(problem: Problem) -> Float[Array, "epochs inputs"]:
    return problem.timeline.held_inputs(problem.data.inputs, problem.dtype)


def _read_at(
    problem: Problem, reader: EventSource, t: Float[Array, ""] | None
) -> Float[Array, ""] | None:
    """The time at which a sensor measures `x(t)`. For a sliding memory, that is later than `t`."""
    if t is None or reader.term < 0:
        return t
    return t + jnp.asarray(problem.clock.sensors[reader.sensor].memories[reader.term].lag, t.dtype)


def _shared_noise_covs(problem: Problem) -> Iterator[Float[Array, "dynamic dynamic"]]:
    """White noise that the state shares with sensors drives their integrals along with `x`."""
    layout, dtype = problem.layout, problem.dtype
    for shared in shared_noise_coefficients(problem.model):
        k = shared.noise.shape[0]
        L = jnp.zeros((layout.n_dynamic, k), dtype)
        if shared.process is not None:
            L = pad_to(shared.process.at(None, dtype), layout.n_dynamic, k)
        for sensor in problem.sensors:
            if (block := shared.sensors.get(sensor.name)) is None:
                continue
            integral = layout.integrals.get(measurements_of(sensor))
            if integral is None or sensor.H.per_sample:
                raise ValueError(
                    f"{block.name}: shared White noise is not supported with a DiscreteSensor in "
                    "continuous time, a PerSample H, or KalmanBucy. All three take a colored "
                    "kernel."
                )
            L = L.at[integral.place].set(block.at(None, dtype))
        yield sandwich(L, shared.noise.expand(shared.noise.value.intensity, dtype))


def varying_coefficients(problem: Problem) -> list[Coefficient]:
    """The functions of time that act between epochs."""
    signals = [p for s in problem.sensors if problem.is_kalman_bucy_signal(s) for p in s.given]
    integrands = [integral.H for integral in problem.layout.integrals.values()]
    inputs = input_function(problem.model, problem.data)
    parts = [*problem.dynamics.given, *signals, *integrands, *([inputs] if inputs else [])]
    return [part for part in parts if part.varies]


def check_varying_coefficients(problem: Problem) -> None:
    """Check their values at the start, the middle and the end of each interval."""
    timeline = problem.timeline
    # A memory's `H` is a function of the measurement's time, and may be undefined at other times.
    memories = [H.name for sensor in problem.sensors for H in sensor.memory]
    for part in (part for part in varying_coefficients(problem) if part.name not in memories):
        instants = timeline.interval_starts()
        if problem.clock.step is None:
            middles = instants + timeline.intervals.astype(instants.dtype) / 2
            instants = jnp.stack([instants, middles, timeline.instants(timeline.times)], 1).ravel()
        with problem.checks.at_times(instants):
            part.check_stack(problem.checks, jax.vmap(part.raw)(instants), "at t = {time}")
