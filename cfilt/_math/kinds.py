"""What kind of thing a user's times were, so that results can come back as the same."""

import dataclasses
import datetime
from typing import Any

import numpy as np

SECOND = 1e9  # dates are held in nanoseconds


@dataclasses.dataclass(frozen=True)
class Kind:
    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009
    zone: datetime.tzinfo | None = None
    pandas: bool = False
    unit: float | None = None  # for dates, the model's unit of time, once that is known

    @property
    def dated(self) -> bool:
        return self.dtype.kind in "mM"

    @property
    def ticks(self) -> float:
        """How many of the numbers held make one unit of time."""
        return (self.unit or SECOND) if self.dated else 1.0

    @property
    def name(self) -> str:
        """Times can meet only if this is the same."""
        if self.dtype.kind == "M":
            return "dates with a time zone" if self.zone else "dates without a time zone"
        return "durations" if self.dated else "numbers"

    def __or__(self, other: "Kind") -> "Kind":
        """The kind that holds both."""
        if self == other:
            return self
        if self.name != other.name:
            raise ValueError(f"The times of one call mix {self.name} with {other.name}.")
        if not self.dated:
            return INTEGERS if self.dtype.kind == other.dtype.kind == "i" else NUMBERS
        dtype = np.promote_types(self.dtype, other.dtype)
        return Kind(dtype, self.zone, self.pandas or other.pandas, self.unit or other.unit)

    def restore(self, counts: np.ndarray) -> Any:
        """From whole numbers: for dates, of nanoseconds."""
        if not self.dated:
            return counts
        times = counts.astype(f"{self.dtype.char}8[ns]").astype(self.dtype)
        if self.pandas and times.ndim <= 1:
            import pandas as pd

            index = pd.Index(np.atleast_1d(times))
            index = index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)
            return index if times.ndim else index[0]
        if self.zone is None:
            return times[()]

        def local(time: datetime.datetime) -> datetime.datetime:
            return time.replace(tzinfo=datetime.UTC).astimezone(self.zone)

        return np.frompyfunc(local, 1, 1)(times.astype("M8[us]").astype(object))


NUMBERS, INTEGERS = Kind(), Kind(np.dtype(np.int64))
