"""Whether the times of a call fit together."""

import dataclasses
from typing import Any

import numpy as np

from cfilt._math.times import Times
from cfilt._model.checks import Checks
from cfilt._model.dates import check_resolution
from cfilt._model.sensors import memory_name
from cfilt._timeline.clock import Clock
from cfilt._timeline.stamps import Recall, Stamps, rounding_of

_GRID_TOLERANCE = 1e-3  # in steps
_EARLY = "before t0, when the prior holds (by default the first stamp). State an earlier t0"


def check_clock(clock: Clock, checks: Checks) -> None:
    origin = clock.origin()
    if clock.t0 is not None:
        check_resolution(clock.t0, "t0", checks)
    for argument, times in (("at", clock.at), ("track", clock.track)):
        if times is not None:
            checks.finite(times, f"{argument}[{{index}}]")
            check_resolution(times, argument, checks)
            checks.forbid(_early, origin, times, message=f"{argument}[{{index}}] is {_EARLY}.")
            _check_grid(origin, times, f"{argument}[{{index}}]", checks)
    for name, stamps in clock.sensors.items():
        _check_stamps(origin, stamps, f"sensor {name!r}", checks)
    for name, term, recall in clock.recalls():
        _check_recall(origin, clock.sensors[name], recall, memory_name(name, term), checks)
    if clock.lag is not None:
        message = "lag must be finite and not negative."
        checks.forbid(lambda xp, lag: ~(xp.isfinite(lag) & (lag >= 0)), clock.lag, message=message)
    if clock.inputs is not None:
        checks.forbid(
            starts_late,
            origin,
            clock.inputs,
            message="inputs start after t0, so nothing says what they were at first. "
            "Give them a sample at or before t0.",
        )
        _check_grid(origin, clock.inputs, "inputs: the stamp of sample {index}", checks)


def _early(xp: Any, origin: Clock, times: Times, shift: Any = None) -> Any:
    """Is `times - shift` earlier than the start, by more than rounding explains?"""
    elapsed = times - origin.start()
    if shift is None:
        return elapsed < -origin.slack - _start_rounding(origin)
    return elapsed - shift < -origin.slack - _start_rounding(origin) - rounding_of(times, shift)


def _start_rounding(origin: Clock) -> Any:
    """A start that was found by subtracting a window carries that subtraction's rounding."""
    windowed = [stamps for stamps in origin.sensors.values() if stamps.window is not None]
    return sum(rounding_of(stamps.times[0], stamps.window) for stamps in windowed)


def starts_late(xp: Any, origin: Clock, held: Times) -> Any:
    """Is the first stamp of a series of held values after the start?"""
    return held[0] - origin.start() > origin.slack + _start_rounding(origin)


def _check_stamps(origin: Clock, stamps: Stamps, owner: str, checks: Checks) -> None:
    if origin.t0 is not None:
        what = "sample 0 is" if stamps.window is None else "the window of sample 0 opens"

        def too_early(xp: Any, origin: Clock, stamps: Stamps) -> Any:
            if stamps.extent is None:
                return _early(xp, origin, stamps.times[0], stamps.window)
            return (
                (stamps.numbers() == 0)
                & stamps.real()
                & _early(xp, origin, stamps.times, stamps.window)
            )

        checks.forbid(
            too_early,
            origin,
            dataclasses.replace(stamps, recalls=()),
            message=f"{owner}: {what} before t0, when the prior holds. State an earlier t0.",
        )
    if stamps.continuous:
        checks.forbid(
            lambda xp, times, own: xp.append(False, times[1:] - times[:-1] == 0) & own,
            stamps.times,
            stamps.real() & (stamps.numbers() > 0),
            message=f"{owner}: sample {{index}} has the same stamp as the one before it. A "
            "continuous sensor's times must increase, since each sample is a mean over a span.",
        )
    _check_grid(origin, stamps.times, f"{owner}: the stamp of sample {{index}}", checks)


def _check_recall(
    origin: Clock, stamps: Stamps, recall: Recall, owner: str, checks: Checks
) -> None:
    def future(xp: Any, origin: Clock, stamps: Stamps, recall: Any) -> Any:
        first = stamps.spans_with(recall)[0]
        # A span that was found by subtracting a window carries that subtraction's rounding.
        rounding = 0.0 if stamps.window is None else rounding_of(stamps.times, stamps.window)
        return stamps.active(recall) & (first - recall.at < -origin.slack - rounding)

    def too_far_back(xp: Any, origin: Clock, stamps: Stamps, recall: Any) -> Any:
        first = stamps.spans_with(recall)[0]
        window = 0.0 if stamps.window is None else rounding_of(stamps.times, stamps.window)
        return stamps.active(recall) & _early(xp, origin, first, recall.lag - window)

    if recall.start is not None:
        check_resolution(recall.start, f"{owner}: start", checks)
    if recall.at is not None:
        check_resolution(recall.at, f"{owner}: at", checks)
        checks.forbid(_early, origin, recall.at, message=f"{owner}: at is {_EARLY}.")
        _check_grid(origin, recall.at, f"{owner}: at", checks)
        message = (
            f"{owner}: sample {{index}} would depend on its own future, since it begins before "
            "`at`. To let the term begin there, write Memory(H, at=tau, start=tau)."
        )
        checks.forbid(future, origin, stamps, recall, message=message)
        return
    message = f"{owner}: sample {{index}} looks back to a time {_EARLY}, or the memory's start."
    checks.forbid(too_far_back, origin, stamps, recall, message=message)
    if (step := origin.step) is not None:
        message = f"{owner}: lag is not a whole number of the LinearMap's steps of {step:g}."
        checks.forbid(lambda xp, lag: _off_grid(xp, lag / step), recall.lag, message=message)


def _off_grid(xp: Any, steps: Any, resolution: float = 0.0) -> Any:
    rounding = max(resolution, float(np.finfo(steps.dtype).eps))
    return abs(steps - xp.rint(steps)) > _GRID_TOLERANCE + 2 * rounding * abs(steps)


def _check_grid(origin: Clock, times: Times, name: str, checks: Checks) -> None:
    if (step := origin.step) is not None:
        checks.forbid(
            lambda xp, origin, t: _off_grid(xp, (t - origin.start()) / step, t.resolution),
            origin,
            times,
            message=f"{name} is not a whole number of steps from t0; the LinearMap's step is "
            f"{step:g}. For irregular times use a LinearSDE.",
        )
