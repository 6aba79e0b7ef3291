from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from cfilt._math.times import Times
from cfilt._model.arrays import as_times, require_kind
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import Dynamics, LinearMap, Motion
from cfilt._model.gaussian import Gaussian, prior_coefficients
from cfilt._model.memory import check_memory
from cfilt._model.sensors import AbstractSensor, Channel, ContinuousSensor, memory_name
from cfilt._model.shared import Shared, Source


class Model(eqx.Module):
    """A system: how its state moves, what measures it, and what is known at the start.

    Args:
        dynamics: A `LinearSDE` or a `LinearMap`.
        sensors: A `DiscreteSensor` or a `ContinuousSensor` for each name.
        prior: The state's distribution at `t0`.
        t0: When the prior holds. By default the first stamp, or the start of its window.
        shared: One `colored.Shared` noise or several, to correlate the dynamics and the sensors.
    """

    dynamics: Dynamics
    sensors: dict[str, AbstractSensor]
    prior: Gaussian
    shared: tuple[Shared, ...]
    _t0: Times | None

    def __init__(
        self,
        dynamics: Dynamics,
        sensors: Mapping[str, AbstractSensor],
        prior: Gaussian,
        t0: Any = None,
        *,
        shared: Shared | Sequence[Shared] = (),
    ):
        require_kind(dynamics, Dynamics, "Model: dynamics", "a LinearSDE or a LinearMap")
        require_kind(prior, Gaussian, "Model: prior", "a Gaussian")
        require_kind(sensors, Mapping, "Model: sensors", "a dict from names to sensors")
        for name, sensor in sensors.items():
            require_kind(name, str, "Model: a sensor's name", "a string")
            kinds = "a DiscreteSensor or a ContinuousSensor"
            require_kind(sensor, AbstractSensor, f"sensor {name!r}", kinds)
            if isinstance(sensor, ContinuousSensor) and isinstance(dynamics, LinearMap):
                raise ValueError(
                    f"sensor {name!r}: a ContinuousSensor clashes with a LinearMap, whose state "
                    "does not exist between steps. Use a DiscreteSensor or a LinearSDE."
                )
        self.dynamics = dynamics
        self.sensors = dict(sorted(sensors.items()))
        self.prior = prior
        self.shared = tuple(shared) if isinstance(shared, Sequence) else (shared,)
        for noise in self.shared:
            require_kind(noise, Shared, "Model: shared", "a colored.Shared, or a sequence of them")
        self._t0 = None if t0 is None else as_times(t0, "Model: t0", ndim=0)

    def __check_init__(self) -> None:
        check_shapes(self)
        check_values(self, AT_ONCE)

    @property
    def t0(self) -> Any:
        """When the prior holds, or None if that is left to the data."""
        return None if self._t0 is None else self._t0.value


def state_size(model: Model) -> int:
    return np.size(model.prior.mean)


def channels_of(model: Model) -> list[Channel]:
    n = state_size(model)
    return [Channel.of(name, sensor, n) for name, sensor in sorted(model.sensors.items())]


def sources_of(model: Model) -> list[Source]:
    sizes = {channel.name: channel.size for channel in channels_of(model)} if model.shared else {}
    return [Source(shared, k, state_size(model), sizes) for k, shared in enumerate(model.shared)]


def coefficients_of(model: Model) -> list[Coefficient]:
    sensors = [part for channel in channels_of(model) for part in channel.given]
    shared = [part for source in sources_of(model) for part in source.given]
    return [*prior_coefficients(model.prior), *Motion.of(model.dynamics).given, *sensors, *shared]


def check_shapes(model: Model) -> None:
    F, n = Motion.of(model.dynamics).F, state_size(model)
    if F.shape != (n, n):
        raise ValueError(
            f"{F.name} has shape {F.shape}, but the prior's mean has {n} components. "
            "They must describe the same state."
        )
    for coefficient in coefficients_of(model):
        coefficient.check_shape()


def check_values(model: Model, checks: Checks) -> None:
    for coefficient in coefficients_of(model):
        coefficient.check_values(checks)
    for name, sensor in model.sensors.items():
        for term, memory in enumerate(sensor.memory):
            check_memory(memory, memory_name(name, term), checks)
    if model._t0 is not None:
        checks.finite(model._t0, "Model: t0")
