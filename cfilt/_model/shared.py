"""Process and measurement noise that are correlated with each other."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from cfilt._model.arrays import AnyArray, as_floats, require_kind
from cfilt._model.coefficients import Coefficient, as_noise, extent
from cfilt._model.kernels import Kernel


class Shared(eqx.Module):
    """One noise `n(t)` that drives the state and disturbs sensors, on top of their own noise.

    Args:
        kernel: The covariance function of `n`.
        process: A matrix `G`: the dynamics get `G n`, as they get `L w`.
        sensors: A matrix `D` by sensor name: that sensor reads `D n` too.
    """

    kernel: Kernel
    process: Float[AnyArray, "n k"] | None
    sensors: dict[str, Float[AnyArray, "m k"]]

    def __init__(
        self, kernel: Any, *, process: Any = None, sensors: Mapping[str, Any] | None = None
    ):
        noise = as_noise(kernel, "colored.Shared: kernel")
        if not isinstance(noise, Kernel):
            raise ValueError("colored.Shared: kernel must be a kernel, such as colored.White(1).")
        sensors = {} if sensors is None else sensors
        require_kind(sensors, Mapping, "colored.Shared: sensors", "a dict from names to matrices")
        if process is None and not sensors:
            raise ValueError("colored.Shared acts on nothing: give process= or sensors=.")
        self.kernel = noise
        self.process = None if process is None else as_floats(process, "colored.Shared: process")
        self.sensors = {
            name: as_floats(D, f"colored.Shared: sensors[{name!r}]")
            for name, D in sorted(sensors.items())
        }


class Source:
    """The coefficients of one `Shared` noise in a model."""

    def __init__(self, shared: Shared, number: int, states: int, sizes: Mapping[str, int]):
        owner = f"shared[{number}]"
        for name in shared.sensors.keys() - sizes.keys():
            raise ValueError(f"{owner} names the unknown sensor {name!r}.")
        first = next(iter(shared.sensors.values())) if shared.process is None else shared.process
        k = extent(first, f"{owner}: each matrix", -1)
        self.noise = Coefficient(f"{owner}: kernel", shared.kernel, (k, k), is_covariance=True)
        self.process = None
        if shared.process is not None:
            self.process = Coefficient(f"{owner}: process", shared.process, (states, k))
        self.sensors = {
            name: Coefficient(f"{owner}: sensors[{name!r}]", D, (sizes[name], k))
            for name, D in shared.sensors.items()
        }

    @property
    def given(self) -> list[Coefficient]:
        return [self.noise, *([self.process] if self.process else []), *self.sensors.values()]
