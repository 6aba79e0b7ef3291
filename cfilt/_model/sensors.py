"""What is measured. A sensor is checked when it joins a model, which knows its name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx

from cfilt._model.arrays import as_rows, require_kind
from cfilt._model.coefficients import (
    Coefficient,
    Value,
    as_noise,
    as_optional_value,
    as_value,
    extent,
)
from cfilt._model.functions import Nonlinear
from cfilt._model.gate import Gate
from cfilt._model.kernels import Kernel
from cfilt._model.memory import Memory


class AbstractSensor(eqx.Module):
    H: Value | Nonlinear
    R: Value | Kernel
    offset: Value | None
    memory: tuple[Memory, ...]
    gate: Gate | None
    angles: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        H: Any,
        R: Any,
        *,
        offset: Any = None,
        memory: Memory | Sequence[Memory] = (),
        gate: Gate | None = None,
        angles: int | Sequence[int] = (),
    ):
        kind = type(self).__name__
        self.H = H if isinstance(H, Nonlinear) else as_value(H, f"{kind}: H")
        self.R = as_noise(R, f"{kind}: R")
        self.offset = as_optional_value(offset, f"{kind}: offset")
        self.memory = tuple(memory) if isinstance(memory, Sequence) else (memory,)
        for term in self.memory:
            require_kind(term, Memory, f"{kind}: memory", "a cfilt.Memory, or a sequence of them")
        require_kind(gate, Gate | None, f"{kind}: gate", "a cfilt.Gate")
        self.gate = gate
        self.angles = as_rows(angles, f"{kind}: angles")


class DiscreteSensor(AbstractSensor):
    """A reading at an instant: `y = H x(t) + offset + e`, with `Cov e = R`.

    Args:
        H: A matrix with one row per component, a function of `t`, `PerSample` or `Nonlinear`.
        R: The covariance of the noise, which may be singular, in the same forms. A scalar is that
            multiple of the identity. For noise that is not white, a kernel from `cfilt.colored`.
        offset: A vector, in the same forms.
        memory: One `Memory` or several, each of which adds a past state to the reading.
        gate: A `Gate`, to find and drop anomalous components.
        angles: The numbers of the components that are angles in radians, so that a whole turn is
            no difference.
    """

    __init__ = AbstractSensor.__init__  # or a type checker would make one from the fields


class ContinuousSensor(AbstractSensor):
    """A signal that is always on: `dz = (H x + offset) dt + dv`, with `Cov dv = R dt`.

    A sample is the mean of the signal since the sample before, so its noise has the covariance
    `R` divided by that span. The arguments are those of `DiscreteSensor`, with `R` an intensity.
    """

    __init__ = AbstractSensor.__init__


class Channel(NamedTuple):
    """The coefficients of one named sensor."""

    name: str
    continuous: bool
    H: Coefficient
    R: Coefficient
    offset: Coefficient | None
    memory: list[Coefficient]
    gate: Gate | None
    angles: tuple[int, ...]

    @staticmethod
    def of(name: str, sensor: AbstractSensor, states: int) -> "Channel":
        owner = f"sensor {name!r}"
        if isinstance(sensor.H, Nonlinear):
            raise ValueError(f"{owner}: Nonlinear clashes with this call: it needs a linear model.")
        m = extent(sensor.H, f"{owner}: H", 0)
        if not all(0 <= row < m for row in sensor.angles):
            raise ValueError(f"{owner}: angles must be rows from 0 to {m - 1}: {sensor.angles}.")
        offset = sensor.offset
        return Channel(
            name,
            isinstance(sensor, ContinuousSensor),
            Coefficient(f"{owner}: H", sensor.H, (m, states)),
            Coefficient(f"{owner}: R", sensor.R, (m, m), is_covariance=True),
            None if offset is None else Coefficient(f"{owner}: offset", offset, (m,)),
            [
                Coefficient(f"{memory_name(name, k)}: H", term.H, (m, states))
                for k, term in enumerate(sensor.memory)
            ],
            sensor.gate,
            sensor.angles,
        )

    @property
    def size(self) -> int:
        return self.H.shape[0]

    @property
    def given(self) -> list[Coefficient]:
        return [part for part in (self.H, self.R, self.offset, *self.memory) if part is not None]


def memory_name(sensor: str, term: int) -> str:
    return f"sensor {sensor!r}, memory {term}"
