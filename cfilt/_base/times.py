"""Timestamps whose intervals stay exact in float32.

Float32 spaces Unix seconds 128 apart. A concrete time is therefore split, on the host, into three
float32 words whose sum is exact, and times are subtracted word by word. This is a floating-point
expansion: see Shewchuk, "Adaptive precision floating-point arithmetic and fast robust geometric
predicates".
"""

import dataclasses
import datetime
import functools
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.pytrees import pytree, static

SECOND = 1e9  # dates are held in nanoseconds
_WORDS = 3


@dataclasses.dataclass(frozen=True)
class Kind:
    """The type in which a user gave times, so that results can be returned in the same type."""

    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009
    zone: datetime.tzinfo | None = None
    pandas: bool = False
    unit: float | None = None  # for dates, the model's unit of time, once that is known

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
        dtype = np.promote_types(self.dtype, other.dtype)
        return Kind(dtype, self.zone, self.pandas or other.pandas, self.unit or other.unit)

    def in_units(self, ticks: Any) -> Any:
        return ticks / self.ticks if self.dated else ticks

    def restore(self, counts: np.ndarray) -> Any:
        """Convert integers, which for dates count nanoseconds, to times of this kind."""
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
        counts = sum(np.rint(word).astype(np.int64) for word in self._wide(np))
        return self.kind.restore(np.asarray(counts))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Times":
        xp = self._namespace(index)
        return Times(tuple(xp.asarray(word)[index] for word in self.words), self.kind)

    def __sub__(self, other: "Times") -> Any:
        xp = self._namespace(other)
        (high, middle, low), theirs = self._wide(xp), other._wide(xp)
        # In this order each partial sum is exact when the two times are close.
        difference = high - theirs[0] + middle - theirs[1] + (low - theirs[2])
        return (self.kind | other.kind).in_units(difference)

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
            high, *rest = _opaque(high, *rest)
            rest = lax.stop_gradient(rest)  # or each word would count the derivative again
        return (high, *rest, *(xp.zeros_like(high) for _ in range(_WORDS - 1 - len(rest))))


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
