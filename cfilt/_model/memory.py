"""Readings that refer to the past."""

from typing import Any

import equinox as eqx
from jaxtyping import Float

from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray, as_count, as_scalar
from cfilt._model.checks import Checks
from cfilt._model.coefficients import Value, as_value
from cfilt._model.dates import as_times


class Memory(eqx.Module):
    """Adds `H x(at)` or `H x(t - lag)` to what a sensor reads.

    Args:
        H: A matrix with the sensor's rows, a function of the reading's time `t`, or `PerSample`.
        at: The one instant that every sample remembers.
        lag: How far each sample looks back. Give either this or `at`.
        start: When the term begins; before then the sensor reads without it. A continuous sample
            whose span holds `start` gets the term for the part after it.
        capacity: With `lag`, the most samples that are pending at once: those within any stretch
            of `lag`, both ends counted. It is needed only where the stamps or the lag are traced.
    """

    H: Value
    _at: Times | None
    lag: Float[AnyArray, ""] | None
    _start: Times | None
    capacity: int | None = eqx.field(static=True)

    def __init__(
        self,
        H: Any,
        *,
        at: Any = None,
        lag: Any = None,
        start: Any = None,
        capacity: int | None = None,
    ):
        if (at is None) == (lag is None):
            raise ValueError("Memory: give exactly one of at (an instant) and lag (a delay).")
        self.H = as_value(H, "Memory: H")
        self._at = None if at is None else as_times(at, "Memory: at", ndim=0)
        self.lag = None if lag is None else as_scalar(lag, "Memory: lag")
        self._start = None if start is None else as_times(start, "Memory: start", ndim=0)
        self.capacity = None if capacity is None else as_count(capacity, "Memory: capacity")

    @property
    def at(self) -> Any:
        """The remembered instant, or None."""
        return None if self._at is None else self._at.as_given()

    @property
    def start(self) -> Any:
        """When the term begins, or None."""
        return None if self._start is None else self._start.as_given()


def check_memory(memory: Memory, owner: str, checks: Checks) -> None:
    for name, value in (("at", memory._at), ("lag", memory.lag), ("start", memory._start)):
        if value is not None:
            checks.finite(value, f"{owner}: {name}")
    if memory.lag is not None:
        checks.forbid(
            lambda _, lag: lag < 0,
            memory.lag,
            message=f"{owner}: lag is negative, so each sample would depend on its own future.",
        )
