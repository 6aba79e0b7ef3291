"""Dates and durations from NumPy, `datetime`, pandas, Arrow, Polars and xarray, as `Times`.

None of those optional libraries is imported here: their objects are known by their attributes.
"""

import datetime
import sys
import zoneinfo
from typing import Any, NamedTuple

import numpy as np

from cfilt._base.times import Kind, Times, common_unit

_DATES = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64


class _Dates(NamedTuple):
    array: np.ndarray  # in UTC, if there is a zone
    zone: datetime.tzinfo | None


def read_dates(value: Any, name: str) -> Times | None:
    """Convert dates or durations, and return None for anything else."""
    if (found := _read(value, name)) is None:
        return None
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
    kind = Kind(array.dtype, zone, pandas=_library(value) == "pandas", period=_period_of(value))
    return Times(Times.split(exact.astype(np.int64)).words, kind)


def _period_of(value: Any) -> str | None:
    held = getattr(value, "array", value) if _library(value) == "pandas" else None
    return held.freqstr if held is not None and hasattr(held, "start_time") else None


def _read(value: Any, name: str) -> _Dates | None:
    if _library(value) == "xarray":
        value = getattr(value, "data", value)  # NumPy's array, or that of pandas with a time zone
    if _library(value) == "pandas" and hasattr(value, "dtype"):
        value = _from_pandas(getattr(value, "array", value))
    if _is_arrow_scalar(value):
        found = _read(sys.modules["pyarrow"].repeat(value, 1), name)
        return found and found._replace(array=found.array.reshape(()))
    if not hasattr(value, "__array__"):
        return _from_objects(value, name)
    if (zone := _zone_of(value)) is not None and _library(value) == "pandas":
        value = value.tz_convert(None)
    array = np.asarray(value)
    if array.dtype == object:
        return _from_objects(array[()], name)
    return _Dates(array, zone) if array.dtype.kind in "mM" else None


def _from_pandas(array: Any) -> Any:
    """The storage of a column, with categories expanded and each period at its start."""
    if hasattr(array, "categories"):
        array = array.categories.array.take(array.codes, allow_fill=True)
    if hasattr(array.dtype, "pyarrow_dtype"):
        return sys.modules["pyarrow"].array(array)
    return array.to_timestamp() if hasattr(array, "to_timestamp") else array


def _zone_of(column: Any) -> datetime.tzinfo | None:
    """Arrow and Polars hold UTC, and beside it a zone's name or an offset such as "+02:00"."""
    dtype = getattr(column, "type" if _library(column) == "pyarrow" else "dtype", None)
    dtype = getattr(dtype, "value_type", dtype)  # Arrow's dictionary encoding
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if not isinstance(zone, str):
        return zone
    if zone[0] in "+-":
        return datetime.datetime.strptime(zone, "%z").tzinfo
    return datetime.UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)


def _from_objects(value: Any, name: str) -> _Dates | None:
    # Not `np.array`, which would turn NumPy's own dates into integers.
    several = np.iterable(value) and not isinstance(value, str)
    items = list(value) if several else [value]
    found = [_one_date(item, name) for item in items]
    if not (dates := [date for date in found if date is not None]):
        return None
    for number, (item, date) in enumerate(zip(items, found, strict=True)):
        if item is None or type(item).__name__ in ("NaTType", "NAType"):
            raise ValueError(f"{name}: the date of sample {number} is missing.")
        if date is None:
            raise ValueError(f"{name} mixes dates with numbers: entry {number} is {item!r}.")
    if len({date.zone is None for date in dates}) > 1:
        raise ValueError(f"{name} mixes dates with a time zone and dates without one.")
    dtypes = {date.array.dtype for date in dates}
    if len({dtype.kind for dtype in dtypes}) > 1:
        raise ValueError(f"{name} mixes dates with durations.")
    dtype = common_unit(list(dtypes))
    array = np.array([date.array.astype(dtype) for date in dates])
    return _Dates(array if several else array[0, ...], dates[0].zone)


def _one_date(item: Any, name: str) -> _Dates | None:
    if isinstance(item, int | float):
        return None
    if _library(item) == "pandas" and hasattr(item, "start_time"):  # a period
        item = item.start_time
    if not isinstance(item, _DATES):
        is_wrapped = _is_arrow_scalar(item) or getattr(item, "shape", None) == ()
        return _read(item, name) if is_wrapped else None
    zone = getattr(item, "tzinfo", None)
    if hasattr(item, "to_numpy"):
        return _Dates(np.asarray(item.to_numpy()), zone)
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return _Dates(np.asarray(np.timedelta64(item)), None)
    if isinstance(item, datetime.datetime) and zone is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return _Dates(np.asarray(np.datetime64(item)), zone)


def _is_arrow_scalar(value: Any) -> bool:
    return _library(value) == "pyarrow" and hasattr(value, "as_py")


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]
