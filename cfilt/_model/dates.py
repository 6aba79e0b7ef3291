"""From what a user passes for times, dates included, to `Times`. pandas is never imported here."""

import datetime
from typing import Any

import numpy as np

from cfilt._math.kinds import NUMBERS, Kind
from cfilt._math.times import Times, is_traced
from cfilt._model.arrays import as_numbers
from cfilt._model.checks import Checks

_DATES = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
_UNITS = {"ns": "ns", "us": "us", "ms": "ms", "s": "s", "min": "m", "h": "h", "D": "D", "W": "W"}


def as_times(value: Any, name: str, ndim: int | None, *, dates: bool = True) -> Times:
    """`ndim` is 0 or 1; or None, for one time or several as one axis."""
    times = value if isinstance(value, Times) else _dates(value, name)
    if times is not None and times.kind.dated and not dates:
        raise ValueError(f"{name}: dates clash with a design. Count from t0, in numbers.")
    if times is None:
        if _is_text(value):
            raise ValueError(
                f"{name} must hold numbers or dates, not text. Use np.datetime64 on it."
            )
        array = as_numbers(value, name)
        if array.dtype == np.bool_:
            raise ValueError(f"{name} must hold times, but is bool of shape {array.shape}.")
        with np.errstate(invalid="ignore", over="ignore"):  # the caller reports what is not finite
            times = Times.split(array)
    if ndim is None and not times.shape:
        times = times[None]
    if len(times.shape) != (1 if ndim is None else ndim):
        wanted = "one time" if ndim == 0 else "a one-dimensional array of times"
        raise ValueError(f"{name} must be {wanted}, but has shape {times.shape}.")
    # A single time is never a row of a result, so `0` and `0.0` may share a compilation.
    return Times(times.words, NUMBERS) if ndim == 0 and not times.kind.dated else times


def as_unit(value: Any, name: str) -> float:
    """In nanoseconds."""
    if isinstance(value, str) and value in _UNITS:
        value = np.timedelta64(1, _UNITS[value])  # type: ignore[call-overload]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        length = np.asarray(value, "m8[ns]").astype(np.int64)
        if length > 0:
            return float(length)
    raise ValueError(f"{name} must be a timedelta or one of {', '.join(_UNITS)}, but is {value!r}.")


def _is_text(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return getattr(value.dtype, "kind", "") in ("U", "S")
    return isinstance(next(iter(value), 0) if np.iterable(value) else value, str)


def _dates(value: Any, name: str) -> Times | None:
    """None for anything but dates and durations."""
    pandas = type(value).__module__.partition(".")[0] == "pandas"
    if pandas and getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        zone = getattr(value.dtype, "tz", None)
        array = np.asarray(value if zone is None else value.array.tz_convert(None))
    elif getattr(value, "dtype", None) not in (None, object) or is_traced(value):
        if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "mM":
            return None
        array, zone = np.asarray(value), None
    elif (found := _one_by_one(value, name)) is None:
        return None
    else:
        array, zone = found
    if np.ma.is_masked(value) or np.isnat(array).any():
        first = np.argmax(np.ma.getmaskarray(value) if np.ma.is_masked(value) else np.isnat(array))
        raise ValueError(f"{name}: the date of sample {first} is missing.")
    try:
        exact = array.astype(f"{array.dtype.char}8[ns]")
        overflowed = (exact.astype(array.dtype) != array).any()
    except OverflowError:  # NumPy 2.5 raises where earlier versions wrap around
        overflowed = True
    if overflowed:
        raise ValueError(f"{name} must lie between the years 1678 and 2262. Use numbers instead.")
    return Times(Times.split(exact.astype(np.int64)).words, Kind(array.dtype, zone, pandas))


def _one_by_one(value: Any, name: str) -> tuple[np.ndarray, datetime.tzinfo | None] | None:
    # Not `np.array`, which would turn NumPy's own dates into integers.
    items = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not any(isinstance(item, _DATES) for item in items):
        return None
    for number, item in enumerate(items):
        if not isinstance(item, _DATES):
            raise ValueError(f"{name} mixes dates with numbers: entry {number} is {item!r}.")
    zones = [getattr(item, "tzinfo", None) for item in items]
    if any(zones) and not all(zones):
        raise ValueError(f"{name} mixes dates with a time zone and dates without one.")

    def convert(item: Any) -> Any:
        if hasattr(item, "to_numpy"):
            return item.to_numpy()
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return np.timedelta64(item)
        return np.datetime64(
            item.astimezone(datetime.UTC).replace(tzinfo=None) if zones[0] else item
        )

    array = np.array([convert(item) for item in items])
    return array if np.iterable(value) else array.reshape(()), zones[0]


def check_resolution(times: Times, name: str, checks: Checks) -> None:
    """Rounding must be small beside the mean gap. Small whole numbers have none."""

    def too_coarse(xp: Any, t: Any) -> Any:
        gap = (t.max() - t.min()) / max(t.size - 1, 1)
        rounding = times.resolution * abs(t).max() / 2
        fractional = (t != xp.rint(t)).any() & (gap > 0) & (rounding > gap / 4)
        return fractional | ((rounding > 1) & (rounding > gap / 1000))

    if len(times.words) == 1 and times.words[0].size:
        message = (
            f"{name}: the times have lost their precision in {times.words[0].dtype}. Give float64, "
            "integers or dates, outside jit: to a Series, a Model or cfilt.online.stamp."
        )
        checks.forbid(too_coarse, times.words[0], message=message)
