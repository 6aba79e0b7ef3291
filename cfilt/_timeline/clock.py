"""`Clock`: all the times of a call without their values, and the checks that they are consistent.

It also counts the samples of each sliding memory that are pending at once, which sets the size of
the augmented state.
"""

import functools
import operator
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cfilt._base.pytrees import pytree, replace, static
from cfilt._base.status import Checks, TracedChecks
from cfilt._base.times import GRID_TOLERANCE, NUMBERS, SECOND, Kind, Times, is_traced, plain
from cfilt._model.coerce import AnyArray, check_resolution
from cfilt._model.dynamics import step_of
from cfilt._model.model import Model
from cfilt._model.sensors import ContinuousSensor, memory_name
from cfilt._model.series import Series
from cfilt._timeline.data import FilterData, Known, with_calendar


@pytree
class MemoryTimes:
    """The times of one `Memory`."""

    at: Times | None
    lag: AnyArray | None
    start: Times | None


@pytree
class Timestamps:
    """One sensor's timestamps, with its averaging windows and the times of its memories."""

    times: Times
    window: AnyArray | None
    memories: tuple[MemoryTimes, ...]
    continuous: bool = static()
    extent: AnyArray | None = None  # as in `Series`

    def numbers(self) -> Any:
        """The number of each row's sample. Rows of padding have those before 0 or past the last."""
        rows = np.arange(len(self.times), dtype=np.int32)
        return rows if self.extent is None else self.extent[0] + rows

    def real(self) -> Any:
        """Which rows are samples and not padding."""
        if self.extent is None:
            return np.ones(len(self.times), bool)
        return (self.numbers() >= 0) & (self.numbers() < self.extent[1])

    def rounding(self) -> Any:
        """The rounding error of a window's start, which is found by a subtraction."""
        return 0.0 if self.window is None else rounding_of(self.times, self.window)

    def earliest(self) -> Times:
        if self.window is None:
            return self.times[0]
        return self.times[0].replaced(self.real()[0], self.times[0].shifted(-self.window))

    def window_starts(self) -> Times:
        """Where each averaging window starts. Without `window`, the first one is empty."""
        previous = Times.join([self.earliest(), self.times[:-1]])
        reach = self.times if self.window is None else self.times.shifted(-self.window)
        if self.window is not None:
            previous = previous.at_least(reach)
        if self.extent is None:
            return previous
        lost_previous = (self.numbers() > 0) & (np.arange(len(self.times)) == 0)
        previous = previous.replaced(self.numbers() == 0, reach)
        return previous.replaced(~self.real() | lost_previous, self.times)

    def windows_with(self, memory: MemoryTimes) -> tuple[Times, Times]:
        """The part of each window in which a memory acts. A discrete sample's is its instant."""
        first = self.window_starts() if self.continuous else self.times
        if memory.start is None:
            return first, self.times
        return first.at_least(memory.start), self.times.at_least(memory.start)

    def active(self, memory: MemoryTimes) -> Any:
        """Which samples have the memory term."""
        first, last = self.windows_with(memory)
        begun = last - first > 0 if self.continuous else self.times - last >= 0
        return begun if self.extent is None else begun & self.real()


def rounding_of(times: Times, shift: Any) -> Any:
    """A bound on the rounding error in `times - shift`."""
    eps = float(np.finfo(shift.dtype).eps)
    return 4 * eps * abs(shift) + 2 * times.resolution * abs(times.value)


@pytree
class Clock:
    """The times of a call: those of the prior, the sensors, the rows, the inputs and `track`."""

    t0: Times | None
    sensors: dict[str, Timestamps]
    at: Times | None
    inputs: Times | None
    track: Times | None
    lag: AnyArray | None
    step: float | None = static()
    checkpoints: Times | None = None

    @staticmethod
    def of(model: Model, data: FilterData) -> "Clock":
        if model._t0 is None and not data.series and data.at is not None:
            raise ValueError("With no samples, at= needs the model's t0 stated.")
        (model, data), sensors = with_calendar(model, data), {}
        for name, series in data.series.items():
            sensor = model.sensors[name]
            terms = tuple(MemoryTimes(plain(m._at), m.lag, plain(m._start)) for m in sensor.memory)
            continuous = isinstance(sensor, ContinuousSensor)
            times, extent = plain(series._times), series._extent
            sensors[name] = Timestamps(times, series.window, terms, continuous, extent)
        inputs = plain(data.inputs._times) if isinstance(data.inputs, Series) else None
        t0, step = plain(model._t0), step_of(model.dynamics)
        clock = Clock(t0, sensors, data.at, inputs, data.track, data.lag, step, data.checkpoints)
        return clock._in_one_kind(model._unit)

    def _in_one_kind(self, unit: float) -> "Clock":
        """Refuse a mix of dates and numbers, and give the dates the model's unit of time."""
        places = {f"sensor {name!r}": timestamps.times for name, timestamps in self.sensors.items()}
        others = {"t0": self.t0, "at": self.at, "inputs": self.inputs, "track": self.track}
        for name, term, memory in self.memories():
            others[f"{memory_name(name, term)}: at"] = memory.at
            others[f"{memory_name(name, term)}: start"] = memory.start
        places |= {place: times for place, times in others.items() if times is not None}
        kinds = {times.kind.name: place for place, times in reversed(places.items())}
        if len(kinds) > 1:
            found = ", and ".join(f"{place} has {kind}" for kind, place in kinds.items())
            raise ValueError(f"The times of one call must not mix dates with numbers: {found}.")
        if NUMBERS.name in kinds and unit != SECOND:
            raise ValueError(
                f"The model's time_unit is for dates, but {kinds[NUMBERS.name]} has numbers. Give "
                "dates, or leave time_unit out and count the timestamps in the model's own unit."
            )
        if kinds.keys() <= {NUMBERS.name}:
            return self

        def with_unit(node: Any) -> Any:
            dated = isinstance(node, Times) and node.kind.calendar is None
            return Times(node.words, replace(node.kind, unit=unit)) if dated else node

        return jax.tree.map(with_unit, self, is_leaf=lambda node: isinstance(node, Times))

    def row_kind(self) -> Kind:
        """The type in which a result's times are returned."""
        sources = [s.times for s in self.sensors.values()] if self.at is None else [self.at]
        return functools.reduce(operator.or_, [times.kind for times in sources] or [NUMBERS])

    @property
    def slack(self) -> float:
        """Times this close count as equal, since they belong to the same step of a map."""
        return 0.0 if self.step is None else self.step / 2

    def start(self) -> Times:
        """When the prior holds."""
        if self.t0 is not None:
            return self.t0
        firsts = [timestamps.earliest() for timestamps in self.sensors.values()]
        if not firsts:
            return Times.split(np.zeros(())) if self.inputs is None else self.inputs[0]
        return functools.reduce(Times.at_most, firsts)

    def origin(self) -> "Clock":
        """The part that `start` needs, so that other traced times do not defer a check."""
        sensors = self.sensors if self.t0 is None else {}
        bare = {name: replace(timestamps, memories=()) for name, timestamps in sensors.items()}
        inputs = None if bare or self.t0 is not None else self.inputs
        return Clock(self.t0, bare, None, inputs, None, None, self.step)

    def memories(self) -> Iterator[tuple[str, int, MemoryTimes]]:
        """Each memory term, with its sensor's name and its place in that sensor."""
        for name, timestamps in self.sensors.items():
            for term, memory in enumerate(timestamps.memories):
                yield name, term, memory


_EARLY = "before t0, when the prior holds (by default the first timestamp). State an earlier t0"


def check_clock(clock: Clock, checks: Checks) -> None:
    origin = clock.origin()
    if clock.t0 is not None:
        check_resolution(clock.t0, "t0", checks)
    for argument, times in (("at", clock.at), ("track", clock.track)):
        if times is not None:
            checks.finite(times, f"{argument}[{{index}}]")
            check_resolution(times, argument, checks)
            checks.fail_if(_early, origin, times, message=f"{argument}[{{index}}] is {_EARLY}.")
            _check_grid(origin, times, f"{argument}[{{index}}]", checks)
    for name, timestamps in clock.sensors.items():
        _check_timestamps(origin, timestamps, f"sensor {name!r}", checks)
    for name, term, memory in clock.memories():
        _check_memory_times(origin, clock.sensors[name], memory, memory_name(name, term), checks)
    if clock.lag is not None:
        checks.nonnegative(clock.lag, "lag")
    if clock.inputs is not None:
        _check_inputs_start(origin, clock.inputs, checks)
        _check_grid(origin, clock.inputs, "inputs: the timestamp of sample {index}", checks)


def _early(xp: ModuleType, origin: Clock, times: Times, shift: Any = None) -> Any:
    """Whether `times - shift` is earlier than the start by more than rounding explains."""
    elapsed = times - origin.start()
    if shift is None:
        return elapsed < -origin.slack - _start_rounding(origin)
    return elapsed - shift < -origin.slack - _start_rounding(origin) - rounding_of(times, shift)


def _start_rounding(origin: Clock) -> Any:
    """The rounding error of a start that was found by subtracting a window."""
    sensors = origin.sensors.values()
    return sum(rounding_of(s.times[0], s.window) for s in sensors if s.window is not None)


def starts_late(xp: ModuleType, origin: Clock, held: Times) -> Any:
    """Whether the first timestamp of a series of held values is after the start."""
    return held[0] - origin.start() > origin.slack + _start_rounding(origin)


def _check_inputs_start(origin: Clock, inputs: Times, checks: Checks) -> None:
    def message(first: str, t0: str) -> str:
        source = "" if origin.t0 is not None else " (by default the start of the earliest sample)"
        return (
            f"inputs start after t0{source}: {first}, and t0 is {t0}. Nothing says what they were "
            "until then. Give them a sample at or before t0."
        )

    if isinstance(checks, TracedChecks):  # a status holds one time
        with checks.at_times(jnp.reshape(inputs[0] - origin.start(), 1)):
            text = message("their first sample is at t0 + {time}", "when the prior holds")
            checks.fail_if(starts_late, origin, inputs, message=text)
    elif not is_traced((origin, inputs)) and starts_late(np, origin, inputs):
        first, t0 = inputs[0].as_given(), origin.start().as_given()
        raise ValueError(message(f"their first sample is at {first}", str(t0)))


def _check_timestamps(origin: Clock, timestamps: Timestamps, owner: str, checks: Checks) -> None:
    if origin.t0 is not None:
        what = "sample 0 is" if timestamps.window is None else "the window of sample 0 opens"

        def too_early(xp: ModuleType, origin: Clock, timestamps: Timestamps) -> Any:
            if timestamps.extent is None:
                return _early(xp, origin, timestamps.times[0], timestamps.window)
            first = (timestamps.numbers() == 0) & timestamps.real()
            return first & _early(xp, origin, timestamps.times, timestamps.window)

        message = f"{owner}: {what} before t0, when the prior holds. State an earlier t0."
        checks.fail_if(too_early, origin, replace(timestamps, memories=()), message=message)
    if timestamps.continuous:
        checks.fail_if(
            lambda xp, times, own: xp.append(False, times.intervals() == 0) & own,
            timestamps.times,
            timestamps.real() & (timestamps.numbers() > 0),
            message=f"{owner}: sample {{index}} has the same timestamp as the one before it. A "
            "continuous sensor's times must increase, since each sample is a mean over a window.",
        )
    _check_grid(origin, timestamps.times, f"{owner}: the timestamp of sample {{index}}", checks)


def _check_memory_times(
    origin: Clock, timestamps: Timestamps, memory: MemoryTimes, owner: str, checks: Checks
) -> None:
    def future(xp: ModuleType, origin: Clock, timestamps: Timestamps, memory: Any) -> Any:
        first, rounding = timestamps.windows_with(memory)[0], timestamps.rounding()
        return timestamps.active(memory) & (first - memory.at < -origin.slack - rounding)

    def too_far_back(xp: ModuleType, origin: Clock, timestamps: Timestamps, memory: Any) -> Any:
        first, rounding = timestamps.windows_with(memory)[0], timestamps.rounding()
        return timestamps.active(memory) & _early(xp, origin, first, memory.lag - rounding)

    if memory.start is not None:
        check_resolution(memory.start, f"{owner}: start", checks)
    if memory.at is not None:
        check_resolution(memory.at, f"{owner}: at", checks)
        checks.fail_if(_early, origin, memory.at, message=f"{owner}: at is {_EARLY}.")
        _check_grid(origin, memory.at, f"{owner}: at", checks)
        message = (
            f"{owner}: sample {{index}} would depend on its own future, since it begins before "
            "`at`. To let the term begin there, write Memory(H, at=tau, start=tau)."
        )
        checks.fail_if(future, origin, timestamps, memory, message=message)
        return
    message = f"{owner}: sample {{index}} looks back to a time {_EARLY}, or the memory's start."
    checks.fail_if(too_far_back, origin, timestamps, memory, message=message)
    if (step := origin.step) is not None:
        message = f"{owner}: lag is not a whole number of the map's steps of {step:g}."
        checks.fail_if(lambda xp, lag: _off_grid(xp, lag / step), memory.lag, message=message)


def _off_grid(
    xp: ModuleType, steps: Any, resolution: float = 0.0, tolerance: float = GRID_TOLERANCE
) -> Any:
    rounding = max(resolution, float(np.finfo(steps.dtype).eps))
    return abs(steps - xp.rint(steps)) > tolerance + 2 * rounding * abs(steps)


def _check_grid(origin: Clock, times: Times, name: str, checks: Checks) -> None:
    if (step := origin.step) is None:
        return
    stated, tolerance = f"{step:g}.", GRID_TOLERANCE
    if (calendar := times.kind.calendar) is not None:
        tolerance = calendar.tolerance(times.kind)
        stated = (
            f"{calendar.name!r}. Each date must lie on that calendar, at one time of day. The last "
            'days of months need "ME", and a holiday may be skipped, but a weekend is not in "B".'
        )
    checks.fail_if(
        lambda xp, origin, t: _off_grid(xp, (t - origin.start()) / step, t.resolution, tolerance),
        origin,
        times,
        message=f"{name} is not a whole number of steps from t0; the map's step is {stated} "
        "For irregular times use dynamics in continuous time: a LinearSDE or an SDE.",
    )


def known_from_times(clock: Clock) -> Known:
    """What a clock shows if it is concrete. It must have passed `check_clock`."""
    if is_traced(clock):
        return Known()
    intervals = [timestamps.times.intervals() for timestamps in clock.sensors.values()]
    has_no_ties = all((each > clock.slack).all() for each in intervals)
    if (step := clock.step) is None:
        return Known(has_valid_times=True, has_no_ties=has_no_ties)
    # The other events only divide these intervals.
    sources = [timestamps.times for timestamps in clock.sensors.values()]
    start, sources = clock.start(), sources if clock.at is None else [*sources, clock.at]
    if len(sources) == len(intervals) == 1:
        gaps = np.append(sources[0][0] - start, intervals[0])
    else:
        elapsed = np.concatenate([[0], *(times - start for times in sources)])
        gaps = np.diff(np.sort(elapsed, kind="stable"))
    has_single_steps = bool((gaps < 1.5 * step).all())
    return Known(has_valid_times=True, has_single_steps=has_single_steps, has_no_ties=has_no_ties)


def with_capacities(model: Model, data: FilterData, clock: Clock) -> FilterData:
    """Add each sliding memory's capacity: as stated, or counted on the host before `jit`."""
    capacities = []
    for name, term, memory in clock.memories():
        if memory.lag is None:
            continue
        stated, owner = model.sensors[name].memory[term].capacity, memory_name(name, term)
        timestamps = replace(clock.sensors[name], memories=())
        if not is_traced((timestamps, memory)):
            timestamps, memory = jax.tree.map(np.asarray, (timestamps, memory))
            least, most = _pending(timestamps, memory, clock.slack)
            if stated is not None and stated < least:
                raise ValueError(
                    f"{owner}: capacity is {stated}, but {most} samples are pending at once."
                )
            stated = stated or most
        elif stated is None:
            raise ValueError(
                f"{owner}: the timestamps or the lag are traced, which hides how many samples are "
                "pending at once. State it as Memory(..., capacity=...): the most samples within "
                "any interval of length lag, both ends counted."
            )
        capacities.append(((name, term), min(stated, len(timestamps.times))))
    return replace(data, capacities=tuple(capacities))


def _pending(timestamps: Timestamps, memory: MemoryTimes, slack: float) -> tuple[int, int]:
    """Bounds on the most samples pending at once. They differ where rounding decides a tie."""
    active = timestamps.active(memory)
    elapsed = (timestamps.times - timestamps.times[0])[active]
    if not len(elapsed):
        return 1, 1
    lag = np.asarray(memory.lag)
    # The compiled code may hold the lag in float32.
    rounding = 4 * rounding_of(timestamps.times, lag.astype(np.float32)).max()
    least, most = (
        int((np.arange(1, len(elapsed) + 1) - np.searchsorted(elapsed, elapsed - reach)).max())
        for reach in (float(lag) + slack, float(lag) + slack + rounding)
    )
    return least, most
