"""Calendars: a map's steps of months, business days or local days, whose lengths differ.

A date is moved to `k * spacing + phase`, where `k` numbers the calendar's period that holds it, and
`phase` is the time since that period began. Dates of one phase are then evenly spaced, so the rest
of cfilt sees an ordinary map with a step of 1. The move is exact, and results undo it.
"""

import contextlib
import dataclasses
import datetime
import functools
import re
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from cfilt._base.times import (
    GRID_TOLERANCE,
    SECOND,
    CalendarLike,
    Kind,
    Sealed,
    Times,
    add_exactly,
    is_traced,
    last_not_after,
)
from cfilt._model.coerce import import_extra

INFER = "infer"

_HOUR = 3600 * int(SECOND)
_DAY = 24 * _HOUR
_FIRST_DAY, _LAST_DAY = np.datetime64("1677-10-01"), np.datetime64("2262-04-01")
_NAMES = {"3MS": "QS", "3ME": "QE", "12MS": "YS", "12ME": "YE", "7D": "W"}


class _Grid(NamedTuple):
    starts: Int[np.ndarray, " periods"]  # in nanoseconds of local time
    spacing: float  # a power of two, and at least twice the longest period
    shortest: int


@dataclasses.dataclass(frozen=True)
class Calendar:
    """One step is `count` periods of the pandas offset `base`, or else `count` nanoseconds."""

    name: str
    offset: Any  # as the user stated it
    base: Any
    count: int

    def from_dates(self, times: Times) -> Times:
        """The times on this calendar. They must be dates or durations, and on no other."""
        kind = dataclasses.replace(times.kind, calendar=self)
        if (length := self._fixed_length(kind)) is not None:
            return Times(times.words, dataclasses.replace(kind, unit=float(length)))
        if kind.dtype.kind == "m":
            raise ValueError(f"step={self.name!r} is not supported with durations: it needs dates.")
        grid, flat = _grid_of(self.base), tuple(word.reshape(-1) for word in times.words)
        locate = _locate_traced if is_traced(times) else _locate
        periods, *phase = locate(Times(flat, times.kind), grid)
        words = periods.astype(np.float32) * np.float32(grid.spacing), *phase
        kind = dataclasses.replace(kind, unit=self.count * grid.spacing)
        return Times(tuple(word.reshape(times.shape) for word in words), kind)

    def dates(self, times: Times) -> Times:
        """The inverse of `from_dates`, for concrete times."""
        kind = dataclasses.replace(times.kind, calendar=None, unit=None)
        if self._fixed_length(kind) is not None:
            return Times(times.words, kind)
        grid, (high, *rest) = _grid_of(self.base), (np.asarray(w, float) for w in times.words)
        periods = np.rint((high + sum(rest)) / grid.spacing - 0.25)
        phase = sum(np.rint(w).astype(np.int64) for w in (high - periods * grid.spacing, *rest))
        starts = _in_utc(grid.starts.take(periods.astype(np.int64), mode="clip"), kind.zone)
        return Times(Times.split(np.asarray(starts + phase)).words, kind)

    def restore(self, times: Times) -> Any:
        """In the user's type. An index of pandas gets back its periods, or its frequency."""
        dates = self.dates(times).as_given()
        if times.kind.period is not None and hasattr(dates, "to_period"):
            return dates.to_period(times.kind.period)
        if hasattr(dates, "freq"):
            # It fails if the rows skip steps or are out of order, and in pandas 2 not by a
            # `ValueError` if a day has no midnight.
            with contextlib.suppress(Exception):
                dates.freq = self.offset
        return dates

    def tolerance(self, kind: Kind) -> float:
        """How far a date may lie from the phase of the others, in steps."""
        if self._fixed_length(kind) is not None:
            return GRID_TOLERANCE
        # On the day when the clocks change, one time of day is an hour nearer to midnight.
        change = 0 if _has_fixed_offset(kind.zone) else _HOUR
        return (GRID_TOLERANCE * _grid_of(self.base).shortest + change) / kind.ticks

    def _fixed_length(self, kind: Kind) -> int | None:
        if self.base is None:
            return self.count
        is_fixed = self.base == _pandas().offsets.Day() and _has_fixed_offset(kind.zone)
        return self.count * _DAY if is_fixed else None


def _pandas() -> ModuleType:
    return import_extra("pandas", "pandas", "A calendar step")


def _has_fixed_offset(zone: datetime.tzinfo | None) -> bool:
    return zone is None or zone.utcoffset(None) is not None


def as_calendar_step(step: Any, name: str) -> Any:
    """A checked frequency, as a string or an offset of pandas."""
    if isinstance(step, str) and step == INFER:
        return step
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in ("M", "Y"):
        step = f"{step.astype('m8[M]').astype(int)}MS"
    elif isinstance(step, datetime.timedelta | np.timedelta64):
        step = _pandas().offsets.Nano(_pandas().Timedelta(step).as_unit("ns").value)
    try:
        calendar_named(step)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a positive number, a timedelta, or a frequency of pandas such as "
            f'"MS", "QS", "YS", "W", "B", "D" or "h", but is {step!r}. {error}'
        ) from None
    return step


@functools.cache
def calendar_named(step: Any) -> Calendar:
    """Quarters and years count months, and weeks count days, so that any anchor serves."""
    pd, offsets = _pandas(), _pandas().offsets
    # The frequency of a period has no E, which pandas asks of an offset.
    text = re.sub(r"^(\d*[MQY])(-\w+)?$", r"\1E\2", step) if isinstance(step, str) else step
    offset = pd.tseries.frequencies.to_offset(text)
    starts, ends, days = offsets.MonthBegin(), offsets.MonthEnd(), offsets.Day()
    multiples = {
        offsets.QuarterBegin: (starts, 3),
        offsets.YearBegin: (starts, 12),
        offsets.QuarterEnd: (ends, 3),
        offsets.YearEnd: (ends, 12),
        offsets.Week: (days, 7),
        offsets.Day: (days, 1),
    }
    if type(offset) is pd.DateOffset:
        units = {
            "months": (starts, 1),
            "years": (starts, 12),
            "weeks": (days, 7),
            "days": (days, 1),
        }
        (unit, count), *others = (offset.kwds or {"days": 1}).items()
        if others or unit not in units:
            raise ValueError(f"A DateOffset must have just one of {', '.join(units)}.")
        base, count = units[unit][0], units[unit][1] * count
    elif isinstance(offset, offsets.BusinessHour):
        raise ValueError("Business hours are not supported. Number the rows instead.")
    elif isinstance(offset, offsets.Tick) and type(offset) not in multiples:
        base, count = None, offset.base.nanos
    else:
        base, count = multiples.get(type(offset), (offset.base, 1))
    if count * offset.n < 1:
        raise ValueError("It must move forward.")
    return Calendar(
        step if isinstance(step, str) else offset.freqstr, offset, base, count * offset.n
    )


@functools.cache
def _grid_of(base: Any) -> _Grid:
    """Every period that a date can lie in."""
    pd, days = _pandas(), np.arange(_FIRST_DAY, _LAST_DAY)
    # pandas would list the common ones in a loop of Python, for up to a second.
    if isinstance(base, pd.offsets.BusinessDay):
        days = days[np.is_busday(days, busdaycal=base.calendar or np.busdaycalendar())]
    elif base in (pd.offsets.MonthBegin(), pd.offsets.MonthEnd()):
        days = days[days == days.astype("M8[M]")] - int(base == pd.offsets.MonthEnd())
    elif base != pd.offsets.Day():
        days = pd.date_range("1679", "2260", freq=base).to_numpy()
    starts = days.astype("M8[ns]").astype(np.int64)
    lengths = np.diff(starts)
    return _Grid(starts, 2.0 ** (int(lengths.max() + _HOUR).bit_length() + 1), int(lengths.min()))


def _in_utc(local: Int[np.ndarray, "..."], zone: datetime.tzinfo | None) -> Int[np.ndarray, "..."]:
    """The first instant with each local time, or the next where the clocks skip it."""
    if zone is None:
        return local
    index = _pandas().DatetimeIndex(np.ravel(local).astype("M8[ns]"))
    index = index.tz_localize(
        zone, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward"
    )
    return index.asi8.reshape(np.shape(local))


def _locate(times: Times, grid: _Grid) -> tuple[np.ndarray, ...]:
    """The number of each date's period, and its phase in two words."""
    utc, zone = times.counts(), times.kind.zone
    index = _pandas().DatetimeIndex(utc.astype("M8[ns]"), tz="UTC")
    local = utc if zone is None else index.tz_convert(zone).tz_localize(None).asi8
    periods = np.maximum(np.searchsorted(grid.starts, local, side="right") - 1, 0)
    phase = utc - _in_utc(grid.starts[periods], zone)
    high = phase.astype(np.float32)
    return periods, high, (phase - high.astype(np.int64)).astype(np.float32)


def _locate_traced(times: Times, grid: _Grid) -> tuple[Any, ...]:
    starts = Times(Times.split(_in_utc(grid.starts, times.kind.zone)).words, times.kind)
    periods = last_not_after(starts, times, 0.0)
    pairs = zip(Times.join([times]).words, starts[periods].words, strict=True)
    terms = [jnp.asarray(term, np.float32) for a, b in pairs for term in (a, -b)]
    for _ in range(2):  # each pass leaves more of the sum in the last terms
        for k in range(1, len(terms)):
            terms[k], terms[k - 1] = add_exactly(terms[k - 1], terms[k])
    return periods, terms[-1], sum(terms[:-1])


def on_calendar(times: Times, calendar: CalendarLike | None, name: str) -> Times:
    """The times on `calendar`, or on none. Those of a series keep their seal."""
    if (own := times.kind.calendar) == calendar:
        return times
    if own is not None and is_traced(times):
        raise ValueError(
            f"{name}: traced times on the calendar {own.name!r} are not supported with a model "
            "that has another step. Pass the dates themselves."
        )
    if calendar is not None and not times.kind.dated:
        raise ValueError(
            f"step={calendar.name!r} needs dates, but {name} has numbers. Give dates or periods, "
            "or make step a number."
        )
    moved = times if own is None else own.dates(times)
    moved = moved if calendar is None else calendar.from_dates(moved)
    return Sealed(moved.words, times.seal, moved.kind) if isinstance(times, Sealed) else moved


def calendar_for(step: Any, samples: Sequence[Times]) -> CalendarLike | None:
    """That of a map's `step`, which may leave it to the dates of the samples."""
    if step is None or isinstance(step, float):
        return None
    if not (isinstance(step, str) and step == INFER):
        return calendar_named(step)
    for times in (times for times in samples if times.kind.calendar is not None):
        return times.kind.calendar
    if not samples or not all(times.kind.dated for times in samples):
        return None
    names, is_clear = steps_between(samples)
    if is_clear:
        return calendar_named(names[0])
    reason = f"they fit {choices(names)}" if names else "there are not two that differ"
    if is_traced(samples):
        reason = "they are traced, as under jit or vmap"
    raise ValueError(
        f"The model takes its step from the dates, but {reason}. State step= in the model, as a "
        "frequency or an offset of pandas. It may be given to any one part of a sum."
    )


def choices(names: Sequence[str]) -> str:
    return " or ".join(f'step="{name}"' for name in names)


def steps_between(samples: Sequence[Times]) -> tuple[list[str], bool]:
    """The frequencies that some dates may have, and whether there is one clear choice.

    The coarsest kind is taken on which at least half of the rows are one step apart.
    """
    periods = {times.kind.period for times in samples}
    if len(periods) == 1 and (period := periods.pop()) is not None:
        return [period], True
    if is_traced(samples):
        return [], False
    counts = np.unique(np.concatenate([times.counts().ravel() for times in samples]))
    if len(counts) < 2:
        return [], False
    dates = Times(Times.split(counts).words, samples[0].kind)
    found: list[str] = []
    groups = [["MS"], ["ME"], ["B", "D"], ["BMS"], ["BME"], ["SMS"], ["SME"]]
    tick = _pandas().Timedelta(int(np.gcd.reduce(np.diff(counts))))
    fixed = _pandas().tseries.frequencies.to_offset(tick).base.freqstr
    for group in [*groups * (dates.kind.dtype.kind == "M"), [fixed]]:
        shares = dict(filter(None, (_share_of_single_steps(dates, name) for name in group)))
        if max(shares.values(), default=0) >= 0.5:
            names = [name for name, share in shares.items() if share == 1] or list(shares)
            return names, len(names) == 1
        found = found or list(shares)
    return found, False


def _share_of_single_steps(dates: Times, base: str) -> tuple[str, float] | None:
    """For the largest multiple of `base` that holds the dates, with its name."""
    calendar = calendar_named(base)
    moved = calendar.from_dates(dates)
    elapsed = moved - moved[0]
    steps = np.diff(np.rint(elapsed).astype(np.int64))
    if (abs(elapsed - np.rint(elapsed)) > calendar.tolerance(moved.kind)).any() or not steps.all():
        return None
    count = np.gcd.reduce(steps)
    name = base if count == 1 else f"{count}{base}"
    # Five business days are a week.
    return (
        None
        if name.endswith("B") and count > 1
        else (_NAMES.get(name, name), np.mean(steps == count))
    )
