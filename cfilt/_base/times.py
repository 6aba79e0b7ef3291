"""Timestamps whose intervals stay exact in float32.

Float32 spaces Unix seconds 128 apart. A concrete time is therefore split, on the host, into three
float32 words whose sum is exact, and times are subtracted word by word. This is a floating-point
expansion: see Shewchuk, "Adaptive precision floating-point arithmetic and fast robust geometric
predicates".

The times that a user's modules hold are `Pinned` or `Sealed`. Every float leaf of a module is a
parameter to optax, and weight decay shrinks it even where its gradient is zero. The usual remedies
do not serve here. `jax.grad` refuses an integer leaf. A static field compiles again for each value,
and keeps modules that differ in it from being stacked.
"""

import dataclasses
import datetime
import functools
import inspect
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.pytrees import pytree, static

SECOND = 1e9  # dates are held in nanoseconds
GRID_TOLERANCE = 1e-3  # how far a timestamp may lie from a step of a map, in steps
_WORDS = 3
_FINER_UNITS = ("D", "s", "ms", "us", "ns")
CHANGED = "was changed by an optimizer or by jax.tree.map, but a time is not a parameter."
_Array = Array | np.ndarray


class CalendarLike(Protocol):
    """See `_model/calendars.py`."""

    @property
    def name(self) -> str: ...

    def from_dates(self, times: "Times") -> "Times": ...

    def dates(self, times: "Times") -> "Times": ...

    def restore(self, times: "Times") -> Any: ...

    def tolerance(self, kind: "Kind") -> float: ...


@dataclasses.dataclass(frozen=True)
class Kind:
    """The type in which a user gave times, so that results can be returned in the same type."""

    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009
    zone: datetime.tzinfo | None = None
    pandas: bool = False
    unit: float | None = None  # for dates, the model's unit of time, once that is known
    period: str | None = None  # the frequency, if they were periods of pandas
    calendar: CalendarLike | None = None  # on which they have been spaced evenly

    @property
    def dated(self) -> bool:
        return self.dtype.kind in "mM"

    @property
    def ticks(self) -> float:
        """The number of stored ticks in one unit of the model's time."""
        return (self.unit or SECOND) if self.dated else 1.0

    @property
    def name(self) -> str:
        """A name for messages. Times can be combined only if it is the same."""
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
        if self.calendar != other.calendar:
            raise ValueError("The times of one call are on the calendars of different steps.")
        if self.calendar is not None and str(self.zone) != str(other.zone):
            raise ValueError(
                f"step={self.calendar.name!r} needs the dates of one call in one time zone, but "
                f"they are in {self.zone} and in {other.zone}."
            )
        return dataclasses.replace(
            self,
            dtype=common_unit([self.dtype, other.dtype]),
            pandas=self.pandas or other.pandas,
            unit=self.unit or other.unit,
            period=self.period if self.period == other.period else None,
        )

    def in_units(self, ticks: Any) -> Any:
        return ticks / self.ticks if self.dated else ticks

    def restore(self, counts: np.ndarray) -> Any:
        """Convert integers, which for dates count nanoseconds, to times of this kind."""
        if not self.dated:
            return counts
        exact = counts.astype(f"{self.dtype.char}8[ns]")
        # A time that came from elsewhere, as in a stream, may need a finer unit than this kind's.
        for dtype in (self.dtype.str, *(f"{self.dtype.char}8[{unit}]" for unit in _FINER_UNITS)):
            if ((times := exact.astype(dtype)).astype(exact.dtype) == exact).all():
                break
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


@pytree
class Times:
    """Times of any shape, each the sum of its words.

    Arithmetic stays in NumPy's float64 while every word is concrete, so that checks can use it
    under `jit` too.
    """

    words: tuple[Any, ...]
    kind: Kind = static(default=NUMBERS)

    @staticmethod
    def split(times: np.ndarray | Array) -> "Times":
        if is_traced(times):
            inexact = jnp.issubdtype(times.dtype, jnp.floating)
            return Times((times,)) if inexact else Times(_split_integers(jnp, times), INTEGERS)
        times = np.asarray(times)
        if times.dtype == np.float32:
            return Times((times,))
        if times.dtype.kind in "iu":
            return Times(_split_integers(np, times.astype(np.int64)), INTEGERS)
        words, rest = [], times.astype(np.float64)
        for _ in range(_WORDS):
            words.append(np.asarray(rest, np.float32))
            rest = rest - words[-1]
        return Times(tuple(words))

    @staticmethod
    def join(parts: Sequence["Times"]) -> "Times":
        xp = jnp if is_traced(parts) else np
        columns = zip(*(part._wide(xp) for part in parts), strict=True)
        words = tuple(xp.concatenate([xp.atleast_1d(w) for w in c]) for c in columns)
        return Times(words, functools.reduce(operator.or_, (part.kind for part in parts)))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.words[0])

    @property
    def resolution(self) -> float:
        """The relative rounding error that these times came with."""
        if self.kind.dated:
            return 0.0
        return float(np.finfo(self.words[0].dtype if len(self.words) == 1 else np.float64).eps)

    @property
    def value(self) -> Any:
        """The times as plain numbers: NumPy's float64 unless they are traced."""
        high, middle, low = self._wide(self._namespace())
        return self.kind.in_units(high + middle + low)

    def as_instants(self, start: "Times") -> Array:
        """The `t` that a user's function of time receives. Dates count from `start`."""
        return jnp.asarray(self - start if self.kind.dated else self.value)

    def as_given(self) -> Any:
        """The times in the user's type. Traced dates cannot be converted, and stay `Times`."""
        if is_traced(self):
            return self if self.kind.dated else self.value
        if self.kind == NUMBERS:
            return self.value
        calendar = self.kind.calendar
        return self.kind.restore(self.counts()) if calendar is None else calendar.restore(self)

    def counts(self) -> Int[np.ndarray, "..."]:
        """Concrete integers, or the nanoseconds of dates that are on no calendar."""
        return np.asarray(sum(np.rint(word).astype(np.int64) for word in self._wide(np)))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Times":
        xp = self._namespace(index)
        return Times(tuple(xp.asarray(word)[index] for word in self.words), self.kind)

    def __sub__(self, other: "Times") -> Any:
        xp = self._namespace(other)
        both = self._wide(xp), other._wide(xp)
        difference = _subtract(*(_opaque(*both) if xp is jnp else both))
        return (self.kind | other.kind).in_units(difference)

    def intervals(self) -> Any:
        """`self[1:] - self[:-1]`, which compiles to fewer kernels in this form."""
        if "_intervals" in vars(self):  # each call reads concrete ones on the host
            return vars(self)["_intervals"]
        xp = self._namespace()
        words = self._wide(xp) if xp is np else _opaque(*self._wide(xp))
        found = self.kind.in_units(_subtract([w[1:] for w in words], [w[:-1] for w in words]))
        return vars(self).setdefault("_intervals", found) if xp is np else found

    def shifted(self, amount: Float[Array, "..."] | np.ndarray | float) -> "Times":
        xp = self._namespace(amount)
        high, middle, low = self._wide(xp)
        ticks = xp.asarray(amount, high.dtype)
        high, carry = add_exactly(high, ticks * self.kind.ticks if self.kind.dated else ticks)
        middle, carry = add_exactly(middle, carry)
        return Times((high, middle, low + carry), self.kind if self.kind.dated else NUMBERS)

    def replaced(self, where: Bool[Array, "..."], other: "Times") -> "Times":
        xp = self._namespace(where, other)
        pairs = zip(other._wide(xp), self._wide(xp), strict=True)
        return Times(tuple(xp.where(where, new, old) for new, old in pairs), self.kind | other.kind)

    def at_least(self, other: "Times") -> "Times":
        return self.replaced(self - other < 0, other)

    def at_most(self, other: "Times") -> "Times":
        return self.replaced(self - other > 0, other)

    def _namespace(self, *others: Any) -> ModuleType:
        return jnp if is_traced((self, others)) else np

    def _wide(self, xp: ModuleType) -> tuple[Any, ...]:
        """All three words, in the widest float of the namespace `xp`."""
        dtype = np.float64 if xp is np else widest_float()
        high, *rest = (xp.asarray(word, dtype) for word in self.words)
        if xp is jnp:
            rest = lax.stop_gradient(rest)  # or each word would count the derivative again
        return (high, *rest, *(xp.zeros_like(high) for _ in range(_WORDS - 1 - len(rest))))


def last_not_after(ordered: Times, times: Times, reach: Any) -> Int[Array, " rows"]:
    """The last of `ordered` that is at most `reach` after each time, or 0, found by bisection."""

    def refine(found: Array, stride: Array) -> tuple[Array, None]:
        tried = jnp.minimum(found + stride, len(ordered) - 1)
        return jnp.where(ordered[tried] - times <= reach, tried, found), None

    strides = 2 ** jnp.arange(len(ordered).bit_length(), dtype=jnp.int32)[::-1]
    return lax.scan(refine, jnp.zeros(len(times), jnp.int32), strides)[0]


def common_unit(dtypes: Sequence[np.dtype]) -> np.dtype:
    """The dtype that holds all these dates. NumPy would round months to weeks."""
    by_calendar = [np.datetime_data(dtype)[0] in ("Y", "M") for dtype in dtypes]
    if any(by_calendar) and not all(by_calendar):
        pairs = zip(dtypes, by_calendar, strict=True)
        finer = {"M": np.dtype("M8[D]"), "m": np.dtype("m8[s]")}
        dtypes = [finer[dtype.kind] if is_coarse else dtype for dtype, is_coarse in pairs]
    return functools.reduce(np.promote_types, dtypes)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def widest_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def add_exactly(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum and its error (Knuth's two-sum)."""
    if is_traced((a, b)):
        a, b = _opaque(a, b)
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _subtract(first: Sequence[Any], second: Sequence[Any]) -> Any:
    # In this order each partial sum is exact when the two times are close.
    return first[0] - second[0] + first[1] - second[1] + (first[2] - second[2])


def _opaque(*values: Any) -> tuple[Any, ...]:
    """Hide constants from XLA, which turns `(C1 - x) + C2` into `(C1 + C2) - x` and so loses C2."""
    return lax.optimization_barrier(values)


def _split_integers(xp: ModuleType, times: Any) -> tuple[Any, ...]:
    """Split by bit masks, so that each word is exact in float32."""
    signed = times.astype(np.int32) if times.dtype.itemsize < 4 else times
    size = abs(signed)
    low = size & (2**22 - 1)
    middle = size - low if size.dtype.itemsize == 4 else (size - low) & (2**44 - 1)
    parts = (size - middle - low, middle, low)
    high, middle, low = (xp.where(signed < 0, -1, 1) * part.astype(np.float32) for part in parts)
    # Round into the leading word, as for floats: `__sub__` is exact only for small later words.
    middle, low = add_exactly(middle.astype(np.float32), low.astype(np.float32))
    high, middle = add_exactly(high.astype(np.float32), middle)
    return tuple(xp.asarray(word) for word in (high, *add_exactly(middle, low)))


@jax.tree_util.register_pytree_node_class
class Pinned(Times):
    """A few times, stored as one float for each bit of their words.

    A 0 and a 1 come first, and each bit is read as the nearer of the two. An optimizer's step moves
    them along with the bits, so the time stays the same.
    """

    bits: Float[_Array, "*shape bits"]
    # For times that were traced. Its derivative counts, and its value does not.
    carrier: Float[_Array, "*shape"] | None
    dtype: np.dtype  # of the words

    def __init__(self, bits: Any, carrier: Any, dtype: np.dtype, kind: Kind):
        vars(self).update(bits=bits, carrier=carrier, dtype=dtype, kind=kind)

    @staticmethod
    def of(times: Times) -> "Pinned":
        if isinstance(times, Pinned):
            return times
        xp: ModuleType
        words: _Array
        if is_traced(times):
            xp, words = jnp, lax.stop_gradient(jnp.stack(times.words, -1))
        else:
            xp, words = np, np.stack(times.words, -1)
            if len(times.words) > 1 and (words.astype(np.float32) == words).all():
                words = words.astype(np.float32)  # `Times.join` has widened them
        shifts = _shifts(words.dtype, words.ndim)
        bits = (words.view(shifts.dtype)[..., None] >> shifts) % 2
        levels = np.broadcast_to(np.arange(2, dtype=np.float32), (*times.shape, 2))
        bits = xp.concatenate([levels, bits.astype(np.float32).reshape(*times.shape, -1)], -1)
        carrier = times.words[0] if is_traced(times) and not times.kind.dated else None
        return Pinned(bits, carrier, words.dtype, times.kind)

    @property
    def words(self) -> tuple[Any, ...]:  # type: ignore[override]
        """They are NaN if the bits can no longer be told apart."""
        if not self._holds_bits:
            return (self.bits,)
        if is_traced(self):
            return self._decode(jnp)
        if "_decoded" not in vars(self):  # each call reads them on the host
            vars(self)["_decoded"] = self._decode(np)
        return vars(self)["_decoded"]

    def _decode(self, xp: ModuleType) -> tuple[Any, ...]:
        ones, intact = self._read()
        shifts = _shifts(self.dtype, ones.ndim)
        ones = ones.reshape(*self.shape, -1, shifts.size).astype(shifts.dtype)
        words = (ones << shifts).sum(-1, dtype=shifts.dtype).view(self.dtype)
        high, *rest = xp.moveaxis(xp.where(intact[..., None], words, np.nan), -1, 0)
        if self.carrier is not None and is_traced(self.carrier):
            high += (self.carrier - lax.stop_gradient(self.carrier)).astype(self.dtype)
        return (high, *rest)

    @property
    def _holds_bits(self) -> bool:
        """`jax.tree.map` may have put anything in their place, and the result must still print."""
        size = self.bits.shape[-1] - 2 if eqx.is_inexact_array(self.bits) and self.bits.ndim else 0
        return size > 0 and size % (8 * self.dtype.itemsize) == 0

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.bits)[:-1]

    @property
    def intact(self) -> Bool[_Array, "*shape"]:
        return self._read()[1]

    def as_given(self) -> Any:
        """In a gradient, or in any other tree of a model's structure, it is what that holds."""
        if not self._holds_bits:
            return self.bits
        if not is_traced(self) and not np.any(self.bits):
            return np.zeros(self.shape)[()] if self.carrier is None else self.carrier
        if not is_traced(self) and not self.intact.all():
            raise ValueError(f"A time {CHANGED}")
        return super().as_given()

    def _read(self) -> tuple[Bool[_Array, "*shape bits"], Bool[_Array, "*shape"]]:
        bits = lax.stop_gradient(self.bits) if is_traced(self.bits) else np.asarray(self.bits)
        zero, one, bits = bits[..., :1], bits[..., 1:2], bits[..., 2:]
        with np.errstate(all="ignore"):
            bits = (bits - zero) / (one - zero)
        ones = abs(bits - 1) < 0.25
        return ones, (ones | (abs(bits) < 0.25)).all(-1)

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[np.dtype, Kind]]:
        return (self.bits, self.carrier), (self.dtype, self.kind)

    @classmethod
    def tree_unflatten(cls, static: tuple[np.dtype, Kind], leaves: tuple[Any, Any]) -> "Pinned":
        return cls(*leaves, *static)


def _shifts(dtype: np.dtype, leading: int) -> np.ndarray:
    """The position of each bit of a float, on the last axis."""
    return np.arange(8 * dtype.itemsize, dtype=f"u{dtype.itemsize}").reshape(*[1] * leading, -1)


def pin_duration(duration: Float[_Array, ""] | Pinned) -> Pinned:
    if isinstance(duration, Pinned):
        return duration
    with np.errstate(invalid="ignore", over="ignore"):  # the caller reports what is not finite
        return Pinned.of(Times(Times.split(duration).words))


def duration_of(stored: Any) -> Any:
    """What was given to `pin_duration`. Anything that is not pinned is returned as it is."""
    if not isinstance(stored, Pinned) or inside_tree_at():
        return stored
    if not stored._holds_bits:
        return stored.bits
    duration = stored.as_given()
    is_one_word = stored.bits.shape[-1] == 2 + 8 * stored.dtype.itemsize
    duration = duration if is_traced(duration) else np.asarray(duration)
    return duration.astype(stored.dtype) if is_one_word else duration


def inside_tree_at() -> bool:
    """Whether `eqx.tree_at` is reading a property. It needs the stored node, and no other value."""
    frame = inspect.currentframe()
    # It calls `where` directly, and anything else through `jax.tree.map`.
    while frame and not frame.f_globals.get("__name__", "").startswith("jax."):
        if frame.f_code.co_name == "tree_at":
            return True
        frame = frame.f_back
    return False


@jax.tree_util.register_pytree_node_class
class Sealed(Times):
    """The times of a series, which are too many to pin.

    Their gradient is zero. A step that moves them even so, as weight decay does, also moves `seal`
    away from 1, and they are then refused.
    """

    stored: tuple[Any, ...]
    seal: Float[_Array, "*shape"]

    def __init__(self, stored: tuple[Any, ...], seal: Any, kind: Kind):
        vars(self).update(stored=stored, seal=seal, kind=kind)

    @staticmethod
    def of(times: Times) -> Times:
        """Traced times are left as they are, and keep their derivative."""
        if isinstance(times, Sealed) or is_traced(times):
            return times
        return Sealed(times.words, np.ones(times.shape, np.float32), times.kind)

    @property
    def words(self) -> tuple[Any, ...]:  # type: ignore[override]
        return tuple(lax.stop_gradient(x) if is_traced(x) else x for x in self.stored)

    @property
    def intact(self) -> Bool[_Array, "*shape"]:
        return (self.seal if is_traced(self.seal) else np.asarray(self.seal)) == 1

    def tree_flatten(self) -> tuple[tuple[Any, Any], Kind]:
        return (self.stored, self.seal), self.kind

    @classmethod
    def tree_unflatten(cls, kind: Kind, leaves: tuple[Any, Any]) -> "Sealed":
        return cls(*leaves, kind)


def plain(times: Times | None) -> Any:
    """Ordinary times, so that pinned ones are decoded only once."""
    if times is None or type(times) is Times:
        return times
    decoded = Times(times.words, times.kind)
    return decoded if is_traced(times) else vars(times).setdefault("_plain", decoded)
