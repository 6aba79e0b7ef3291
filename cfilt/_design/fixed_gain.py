"""The front end of the filters of fixed gain, `jump.filter` and `colored.Direct`.

Both integrate `xhat' = F xhat + K (z - H xhat)`, with each measurement of `z` held over its
averaging window (a zero-order hold). `FixedGainProblem` checks the data and lays it out in time.
The filter solves its own equations over those intervals, and `FixedGainProblem.estimate` turns the
solution into an `Estimate` with innovations.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import diagonals, matvec, symmetrize
from cfilt._base.status import ErrorTemplate, TracedChecks
from cfilt._base.times import Times
from cfilt._design.limits import check_finite, require_workspace
from cfilt._filter.results import Estimate, Innovations
from cfilt._filter.run import standardize
from cfilt._gaussian.state import Moments
from cfilt._model.coefficients import Coefficient, Value
from cfilt._model.dynamics import DynamicsCoefficients
from cfilt._model.model import (
    Model,
    gain_shape,
    model_precision,
    output_places,
    sensor_coefficients,
    state_size,
)
from cfilt._model.series import Series
from cfilt._timeline.clock import Clock, check_clock
from cfilt._timeline.data import (
    FilterData,
    check_data_shapes,
    check_data_values,
    input_function,
)
from cfilt._timeline.events import EventKind, EventSource, check_instants, make_timeline, take


class Held(NamedTuple):
    """The data that is constant within each interval."""

    signal: Float[Array, "*intervals m"]  # NaN where there is no measurement
    inputs: Float[Array, "*intervals inputs"]
    restarts: Bool[Array, "*intervals m"]  # no averaging window goes on from the interval before

    def correction(self, K: Float[Array, "n m"], bias: Float[Array, " m"]) -> tuple[Array, Array]:
        """The gain with zero columns for the missing components, and its `K (z - bias)`."""
        known = ~jnp.isnan(self.signal)
        K = jnp.where(known[None, :], K, 0)
        return K, matvec(K, jnp.where(known, self.signal, 0) - bias)

    def known_terms(
        self, model: Model, inputs: Coefficient | None, t: Float[Array, ""] | None
    ) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """`B u + offset`, and the sensors' offsets. `inputs` is given if `u` is a function."""
        dynamics, dtype = DynamicsCoefficients.of(model.dynamics), self.signal.dtype

        def offset(part: Coefficient | None, size: int) -> Array:
            return jnp.zeros(size, dtype) if part is None else part.at(t, dtype)

        drive = offset(dynamics.offset, state_size(model))
        if dynamics.B is not None:
            u = self.inputs if inputs is None else inputs.at(t, dtype)
            drive += matvec(dynamics.B.at(t, dtype), u)
        biases = [offset(sensor.offset, sensor.size) for sensor in sensor_coefficients(model)]
        return drive, jnp.concatenate(biases)


class FixedGainProblem:
    """One call's data, checked and laid out in time. It is built inside compiled code."""

    def __init__(
        self,
        model: Model,
        data: FilterData,
        gain: Value | None,
        checks: TracedChecks,
        switches: Times | None = None,
    ):
        """`switches` are further times at which an interval must end. They are `CHECKPOINT`s."""
        check_data_shapes(model, data)
        self.model, self.data, self.checks, self.clock = model, data, checks, Clock.of(model, data)
        inputs = data.inputs.values if isinstance(data.inputs, Series) else data.inputs
        values = [inputs, *(series.values for series in data.series.values())]
        self.dtype = model_precision(model, gain, values)
        self.timeline = make_timeline(_with_switches(self.clock, switches))
        epochs, (n, m) = len(self.timeline), gain_shape(model)
        what = f"A filter of {n:,} states and {m:,} outputs over {epochs:,} timestamps"
        require_workspace(epochs * (n**2 + m**2), self.dtype, what, "Split the record into pieces.")
        self.inputs = input_function(model, data)
        check_data_values(data, checks)
        check_clock(self.clock, checks)
        check_instants(model, data, self.timeline, checks)

    def held(self) -> Held:
        timeline, signals, restarts = self.timeline, [], []
        for sensor in sensor_coefficients(self.model):
            signal = jnp.full((len(timeline), sensor.size), jnp.nan, self.dtype)
            goes_on = jnp.ones(len(timeline), bool)
            if (series := self.data.series.get(sensor.name)) is not None:
                values = jnp.asarray(series.values, self.dtype).reshape(-1, sensor.size)
                pending, is_open = timeline.open_windows(sensor.name)
                signal = jnp.where(is_open[:, None], take(values, pending), signal)
                goes_on = is_open & jnp.append(False, is_open[:-1] & (pending[1:] == pending[:-1]))
            signals.append(signal)
            restarts.append(jnp.broadcast_to(~goes_on[:, None], signal.shape))
        inputs = timeline.held_inputs(self.data.inputs, self.dtype)
        return Held(jnp.hstack(signals), inputs, jnp.hstack(restarts))

    def estimate(self, states: Moments, integrals: Sequence[Moments]) -> Estimate:
        """The result, from the moments at every epoch. A failure is not yet marked with NaN.

        `integrals` has an entry for each sensor: the predicted integrals of all `m` outputs since
        that sensor's window opened, and the covariance of their errors.
        """
        places = zip(output_places(self.model).items(), integrals, strict=True)
        innovations = {
            name: self._innovations(name, Moments(mean[:, own], cov[:, own, own]))
            for (name, own), (mean, cov) in places
        }
        times, rows = self.timeline.rows()
        mean, cov = (take(part, rows) for part in states)
        check_finite((mean, cov), self.checks)
        no_likelihood = jnp.full((), jnp.nan, self.dtype)
        status, t0 = self.checks.status(), self.clock.start() if times.kind.dated else None
        return Estimate(times, mean, cov, no_likelihood, innovations, None, status, _t0=t0)

    def _innovations(self, name: str, integrals: Moments) -> Innovations:
        source = EventSource(EventKind.MEASUREMENT, name)
        mean, cov = (self.timeline.select(source, part) for part in integrals)
        values, windows = mean, mean[:, 0]  # empty, for a sensor without samples
        if (timestamps := self.clock.sensors.get(name)) is not None:
            values = jnp.asarray(self.data.series[name].values, self.dtype).reshape(mean.shape)
            windows = jnp.asarray(timestamps.times - timestamps.window_starts(), self.dtype)
        innovations = jax.vmap(_innovation)(values, windows, mean, cov)
        # A forecast runs without corrections, so it can overflow where the estimate does not.
        used = ~jnp.isnan(values) & (windows > 0)[:, None]
        parts = innovations.residual, diagonals(innovations.cov)
        check_finite([jnp.where(used, part, 0) for part in parts], self.checks)
        return innovations


def _with_switches(clock: Clock, switches: Times | None) -> Clock:
    """Clip the switches, so that the filter does not run before `t0` or past its last row."""
    if switches is None:
        return clock
    start, lasts = clock.start(), [timestamps.times[-1] for timestamps in clock.sensors.values()]
    if clock.at is not None and len(clock.at):
        lasts.append(clock.at[jnp.argmax(clock.at - start)])
    end = functools.reduce(Times.at_least, lasts, start)
    return dataclasses.replace(clock, checkpoints=switches.at_least(start).at_most(end))


def _innovation(y: Float[Array, " m"], window: Array, integral: Array, cov: Array) -> Innovations:
    """A measurement less the predicted mean of the signal over its averaging window."""
    known, length = ~jnp.isnan(y) & (window > 0), jnp.where(window > 0, window, 1)
    residual, cov = jnp.where(known, y - integral / length, 0), symmetrize(cov) / length**2
    shown = jnp.where(known, residual, jnp.nan), jnp.where(window > 0, cov, jnp.nan)
    return Innovations(*shown, standardize(residual, cov, known), jnp.zeros_like(known), None, None)


def refuse_anomalies(data: FilterData, filter_name: str) -> None:
    for name, series in data.series.items():
        for option in ("anomalous", "anomaly_directions"):
            if getattr(series, option) is not None:
                raise ValueError(
                    f"sensor {name!r}: {option} is not supported with {filter_name}. "
                    "Mark a bad sample with NaN."
                )
        if series.variance is not None:
            raise ValueError(
                f"sensor {name!r}: variance is not supported with {filter_name}, whose gain is "
                "designed for the model's own R."
            )


def fail_at_first(checks: TracedChecks, wrong: Array, times: Array, error: ErrorTemplate) -> None:
    """Record the `error` if anything is `wrong`, with the first such epoch as its `{time}`."""
    checks.add([error], jnp.int32(wrong.any()), time=times[wrong.argmax()])
