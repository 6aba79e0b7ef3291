"""The Kalman-Bucy filter, in which continuous sensors act during the propagation.

Each sample is held over its averaging window, and taken for the signal itself. See Kalman and Bucy,
"New results in linear filtering and prediction theory".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import ldl, mask_rows_cols, matmul, pad_to, vecmat
from cfilt._base.status import is_singular
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import (
    Augmentation,
    IntervalData,
    Propagation,
    Propagator,
    TimeInterval,
    check_varying_coefficients,
    forced_drift_at,
    time_intervals,
)
from cfilt._gaussian.discretize import Drift
from cfilt._gaussian.information import InformationForm
from cfilt._gaussian.moment_odes import solve_kalman_bucy
from cfilt._gaussian.state import Moments, identity_transition
from cfilt._model.coefficients import Coefficient
from cfilt._model.sensors import SensorCoefficients
from cfilt._timeline.events import EventKind, EventSource, take


class _HeldSample(NamedTuple):
    """What one sensor holds during an interval."""

    y: Float[Array, "*epochs m"]  # NaN outside its windows
    coefficients: dict[str, Array]  # those that are given per sample, by name
    variance: Float[Array, "*epochs m"] | None
    has_begun: dict[int, Bool[Array, "*epochs"]]  # for each memory that has a `start`


class _Signals(NamedTuple):
    interval: TimeInterval
    held: list[_HeldSample]


class KalmanBucyPropagator(Propagator):
    is_costly = True

    def __init__(self, problem: Problem):
        check_varying_coefficients(problem)
        self.problem = problem
        self.sensors = [s for s in problem.sensors if problem.is_kalman_bucy_signal(s)]
        for sensor in self.sensors:
            _refuse_unsupported(problem, sensor)
            _require_noise(problem, sensor)
        held = [_held_sample(problem, sensor) for sensor in self.sensors]
        self.augmentation = Augmentation(problem)
        self.identity = identity_transition(problem.layout.n_states, problem.dtype)
        self.intervals = IntervalData(
            _Signals(time_intervals(problem), held), self.augmentation.data
        )

    def propagate(
        self, interval: IntervalData[_Signals], start: Moments | None = None
    ) -> Propagation:
        problem, (times, held) = self.problem, interval.dynamics
        size = problem.layout.size

        def system(t: Float[Array, ""]) -> tuple[Drift, InformationForm]:
            F, B, Q = forced_drift_at(problem, times, t)
            drift = Drift(pad_to(F, size, size), pad_to(B, size, 1), pad_to(Q, size, size))
            rates = [
                _information_rate(problem, *p, t) for p in zip(self.sensors, held, strict=True)
            ]
            zero = InformationForm(*(jnp.zeros((size,) * k, problem.dtype) for k in (1, 2, 0)))
            return drift, jax.tree.map(lambda *terms: sum(terms), zero, *rates)

        # The signals read the clones, so these are made first.
        cloning = self.augmentation.augment(self.identity, interval.augmentation).dense()
        (transition, information), failure = solve_kalman_bucy(
            problem.integrator, system, cloning, times.start, times.length
        )
        return Propagation(transition, failure, information)


def _held_sample(problem: Problem, sensor: SensorCoefficients) -> _HeldSample:
    timeline, y = problem.timeline, problem.values(sensor)
    pending, is_open = timeline.open_windows(sensor.name)
    if (mask := problem.outlier_mask(sensor)) is not None:
        y = jnp.where(mask, jnp.nan, y)
    return _HeldSample(
        jnp.where(is_open[:, None], take(y, pending), jnp.nan),
        {part.name: take(part.samples, pending) for part in sensor.given if part.per_sample},
        None if (variances := problem.variances(sensor)) is None else take(variances, pending),
        {
            term: timeline.passed(EventSource(EventKind.BEGIN, sensor.name, term)) > 0
            for term, memory in enumerate(problem.clock.sensors[sensor.name].memories)
            if memory.start is not None
        },
    )


def _information_rate(
    problem: Problem, sensor: SensorCoefficients, held: _HeldSample, t: Float[Array, ""]
) -> InformationForm:
    """The signal's log-likelihood ratio against pure noise, per unit of time."""

    def now(part: Coefficient) -> Array:
        if part.per_sample:
            return part.expand(held.coefficients[part.name], problem.dtype)
        return part.at(t, problem.dtype)

    present = ~jnp.isnan(held.y)
    y = jnp.where(present, held.y, 0)
    offset = jnp.zeros_like(y) if sensor.offset is None else now(sensor.offset)
    H = pad_to(now(sensor.H), problem.layout.size)
    for term, part in enumerate(sensor.memory):
        place = problem.layout.clones[EventSource(EventKind.CLONE, sensor.name, term)].place
        H = H.at[:, place].set(jnp.where(held.has_begun.get(term, True), now(part), 0))
    # The offset is one more column of `H`, for a state that is always 1.
    columns = jnp.concatenate([H, offset[:, None]], axis=1)
    R = now(sensor.R) if held.variance is None else now(sensor.R) + jnp.diag(held.variance)
    weighted = ldl(mask_rows_cols(R, present)).solve(columns)
    return InformationForm(
        vecmat(y - offset, weighted[:, :-1]),
        matmul(H.T, weighted[:, :-1]),
        ((y - offset / 2) * weighted[:, -1]).sum(),
    )


def _refuse_unsupported(problem: Problem, sensor: SensorCoefficients) -> None:
    memories = problem.clock.sensors[sensor.name].memories
    options = {
        "a Memory with a lag": any(memory.lag is not None for memory in memories),
        "angles": bool(sensor.angles),
        "a Gate": sensor.gate is not None,
        "anomaly_directions": problem.outlier_directions(sensor) is not None,
    }
    for option in (option for option, used in options.items() if used):
        raise ValueError(
            f"sensor {sensor.name!r}: {option} on a continuous sensor is not supported with "
            "KalmanBucy. The default method, Kalman, takes it."
        )


def _require_noise(problem: Problem, sensor: SensorCoefficients) -> None:
    R = sensor.R
    if R.per_sample:
        stack = jax.vmap(lambda one: R.expand(one, problem.dtype))(R.samples)
    elif R.varies:
        instants = problem.timeline.instants(problem.clock.sensors[sensor.name].times)
        stack = jax.vmap(lambda t: R.at(t, problem.dtype))(instants)
    else:
        stack = R.at(None, problem.dtype)[None]
    if (variances := problem.variances(sensor)) is not None:
        missing = jnp.isnan(problem.values(sensor))
        stack = stack + jax.vmap(jnp.diag)(jnp.where(missing, 1, variances))
    problem.checks.fail_if(
        lambda _, stack: jax.vmap(is_singular)(stack),
        stack,
        message=f"{R.name} is singular, which is not supported with KalmanBucy: its equations "
        "invert R. The default method, Kalman, takes a singular R.",
    )
