"""The times of a call: when the prior holds, when windows open, and whether all that fits."""

import functools
from typing import Any

import equinox as eqx
import numpy as np

from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray
from cfilt._model.checks import Checks
from cfilt._model.dynamics import LinearMap
from cfilt._model.model import Model
from cfilt._model.sensors import ContinuousSensor
from cfilt._model.series import Series
from cfilt._timeline.record import Record

_GRID_TOLERANCE = 1e-3  # in steps


class Stamps(eqx.Module):
    """When one sensor's samples were taken."""

    times: Times
    window: AnyArray | None
    continuous: bool = eqx.field(static=True)

    def earliest(self) -> Times:
        return self.times[0] if self.window is None else self.times[0].shifted(-self.window)

    def openings(self) -> Times:
        """Where each span starts. Without a window, the first span is empty."""
        previous = Times.join([self.earliest(), self.times[:-1]])
        return (
            previous if self.window is None else previous.at_least(self.times.shifted(-self.window))
        )


class Clock(eqx.Module):
    t0: Times | None
    sensors: dict[str, Stamps]
    at: Times | None
    inputs: Times | None
    step: float | None = eqx.field(static=True)

    @staticmethod
    def of(model: Model, record: Record) -> "Clock":
        if model._t0 is None and not record.data and record.at is not None:
            raise ValueError("With no samples, at= needs the model's t0 stated.")
        return Clock(
            model._t0,
            {
                name: Stamps(
                    series._times, series.window, isinstance(model.sensors[name], ContinuousSensor)
                )
                for name, series in record.data.items()
            },
            record.at,
            record.inputs._times if isinstance(record.inputs, Series) else None,
            model.dynamics.step if isinstance(model.dynamics, LinearMap) else None,
        )

    def start(self) -> Times:
        """When the prior holds."""
        if self.t0 is not None:
            return self.t0
        firsts = [stamps.earliest() for stamps in self.sensors.values()]
        if not firsts:
            return Times.split(np.zeros(())) if self.inputs is None else self.inputs[0]
        return functools.reduce(Times.at_most, firsts)

    def is_before_start(self, times: Times, shift: Any = 0.0) -> Any:
        """Is `times - shift` earlier than the start, by more than rounding explains?"""
        start = self.start()
        if self.step is not None:
            return (times - start) - shift < -self.step / 2
        eps = float(np.finfo(shift.dtype).eps) if hasattr(shift, "dtype") else 0.0
        rounding = 4 * eps * abs(shift) + 2 * times.resolution * abs(times.value) * (shift != 0)
        return (times - start) - shift < -rounding


def check_clock(clock: Clock, checks: Checks) -> None:
    if clock.at is not None:
        checks.finite(clock.at, "at[{index}]")
        checks.forbid(
            lambda xp, clock: clock.is_before_start(clock.at),
            clock,
            message="at[{index}] is before t0, when the prior holds (by default the first stamp). "
            "State an earlier t0 in the model.",
        )
        _check_grid(clock, clock.at, "at[{index}]", checks)
    for name in clock.sensors:
        _check_sensor(clock, name, checks)
    if clock.inputs is not None:
        checks.forbid(
            lambda xp, clock: clock.inputs[0] - clock.start() > _input_slack(clock),
            clock,
            message="inputs start after t0, so nothing says what they were at first. "
            "Give them a sample at or before t0.",
        )
        _check_grid(clock, clock.inputs, "inputs: the stamp of sample {index}", checks)


def _input_slack(clock: Any) -> Any:
    if clock.step is not None:
        return clock.step / 2
    # A start found by subtracting a window carries that subtraction's rounding.
    windows = [
        s.window for s in clock.sensors.values() if s.window is not None and clock.t0 is None
    ]
    return sum(
        4 * float(np.finfo(window.dtype).eps) * window
        + 2 * clock.inputs.resolution * abs(clock.inputs[0].value)
        for window in windows
    )


def _check_sensor(clock: Clock, name: str, checks: Checks) -> None:
    stamps, owner = clock.sensors[name], f"sensor {name!r}"
    if clock.t0 is not None:
        window = stamps.window
        what = "sample 0 is" if window is None else "the window of sample 0 opens"
        checks.forbid(
            lambda xp, clock, times, shift: clock.is_before_start(times[0], shift),
            Clock(clock.t0, {}, None, None, clock.step),
            stamps.times,
            np.float32(0) if window is None else window,
            message=f"{owner}: {what} before t0, when the prior holds. State an earlier t0.",
        )
    if stamps.continuous:
        checks.forbid(
            lambda xp, times: xp.append(False, times[1:] - times[:-1] == 0),
            stamps.times,
            message=f"{owner}: sample {{index}} has the same stamp as the one before it. A "
            "continuous sensor's times must increase, since each sample is a mean over a span.",
        )
    _check_grid(clock, stamps.times, f"{owner}: the stamp of sample {{index}}", checks)


def _check_grid(clock: Clock, times: Times, name: str, checks: Checks) -> None:
    def off_grid(xp: Any, clock: Any, times: Times) -> Any:
        steps = (times - clock.start()) / clock.step
        rounding = max(times.resolution, float(np.finfo(steps.dtype).eps))
        return abs(steps - xp.rint(steps)) > _GRID_TOLERANCE + 2 * rounding * abs(steps)

    if clock.step is not None:
        checks.forbid(
            off_grid,
            clock,
            times,
            message=f"{name} is not a whole number of steps from t0; the LinearMap's step is "
            f"{clock.step:g}. For irregular times use a LinearSDE.",
        )
