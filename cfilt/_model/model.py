from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from cfilt._math.pytrees import altered
from cfilt._math.times import Times
from cfilt._model.arrays import as_rows, require_kind
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.coefficients import Coefficient
from cfilt._model.dates import as_times, as_unit
from cfilt._model.dynamics import Motion, step_of
from cfilt._model.functions import Nonlinear
from cfilt._model.gaussian import Gaussian, prior_coefficients
from cfilt._model.memory import check_memory
from cfilt._model.nonlinear import SDE, Dynamics, Map, check_law, linear_dynamics, linear_sensor
from cfilt._model.sensors import AbstractSensor, Channel, ContinuousSensor, memory_name
from cfilt._model.shared import Shared, Source


class Model(eqx.Module):
    """A system: how its state moves, what measures it, and what is known at the start.

    Args:
        dynamics: A `LinearSDE`, a `LinearMap`, an `SDE` or a `Map`.
        sensors: A `DiscreteSensor` or a `ContinuousSensor` for each name.
        prior: The state's distribution at `t0`.
        t0: When the prior holds. By default the first stamp, or the start of its window.
        shared: One `colored.Shared` noise or several, to correlate the dynamics and the sensors.
        angles: The numbers of the states that are angles in radians. A bank then mixes its members,
            and a study takes its errors, without counting whole turns.
        time_unit: Where the stamps are dates, the unit in which rates, lags, windows and steps are
            given: "ns", "us", "ms", "s", "min", "h", "D", "W" or a timedelta.
    """

    dynamics: Dynamics
    sensors: dict[str, AbstractSensor]
    prior: Gaussian
    shared: tuple[Shared, ...]
    angles: tuple[int, ...] = eqx.field(static=True)
    _t0: Times | None
    _unit: float = eqx.field(static=True)  # in nanoseconds

    def __init__(
        self,
        dynamics: Dynamics,
        sensors: Mapping[str, AbstractSensor],
        prior: Gaussian,
        t0: Any = None,
        *,
        shared: Shared | Sequence[Shared] = (),
        angles: int | Sequence[int] = (),
        time_unit: Any = "s",
    ):
        require_kind(dynamics, Dynamics, "Model: dynamics", "a LinearSDE, LinearMap, SDE or Map")
        require_kind(prior, Gaussian, "Model: prior", "a Gaussian")
        require_kind(sensors, Mapping, "Model: sensors", "a dict from names to sensors")
        for name, sensor in sensors.items():
            require_kind(name, str, "Model: a sensor's name", "a string")
            kinds = "a DiscreteSensor or a ContinuousSensor"
            require_kind(sensor, AbstractSensor, f"sensor {name!r}", kinds)
            if isinstance(sensor, ContinuousSensor) and step_of(dynamics):
                raise ValueError(
                    f"sensor {name!r}: a ContinuousSensor clashes with a "
                    f"{type(dynamics).__name__}, whose state does not exist between steps. "
                    "Use a DiscreteSensor or a LinearSDE."
                )
        self.dynamics = dynamics
        self.sensors = dict(sorted(sensors.items()))
        self.prior = prior
        self.shared = tuple(shared) if isinstance(shared, Sequence) else (shared,)
        for noise in self.shared:
            require_kind(noise, Shared, "Model: shared", "a colored.Shared, or a sequence of them")
        self._t0 = None if t0 is None else as_times(t0, "Model: t0", ndim=0)
        self.angles, n = as_rows(angles, "Model: angles"), np.size(prior.mean)
        if not all(0 <= state < n for state in self.angles):
            raise ValueError(f"Model: angles must be states from 0 to {n - 1}: {self.angles}.")
        self._unit = as_unit(time_unit, "Model: time_unit")

    def __check_init__(self) -> None:
        if isinstance(self.dynamics, SDE | Map):
            check_law(self.dynamics, state_size(self), inputs=None)
        linear = linear_part(self)
        check_shapes(linear)
        check_values(linear, AT_ONCE)

    @property
    def t0(self) -> Any:
        """When the prior holds, or None if that is left to the data."""
        return None if self._t0 is None else self._t0.as_given()


def gain_shape(model: Model) -> tuple[int, int]:
    """States by outputs."""
    return state_size(model), sum(channel.size for channel in channels_of(model))


def output_places(model: Model) -> dict[str, slice]:
    """Where each sensor's components lie among all the outputs."""
    channels, first = channels_of(model), 0
    return {c.name: slice(first, first := first + c.size) for c in channels}


def state_size(model: Model) -> int:
    return np.size(model.prior.mean)


def angle_mask(model: Model, size: int) -> np.ndarray | None:
    """Over a state of this size, which may hold more than the model's own."""
    return np.isin(np.arange(size), model.angles) if model.angles else None


def nonlinear_parts(model: Model) -> dict[str, Any]:
    """By a name for messages."""
    parts: dict[str, Any] = {}
    if isinstance(model.dynamics, SDE | Map):
        parts[f"a nonlinear {type(model.dynamics).__name__}"] = model.dynamics
    for name, sensor in model.sensors.items():
        if isinstance(sensor.H, Nonlinear):
            parts[f"the Nonlinear sensor {name!r}"] = sensor.H
    return parts


def linear_part(model: Model, inputs: int = 0) -> Model:
    """With zeros for whatever is nonlinear. The functions below refuse any other model."""
    if not nonlinear_parts(model):
        return model
    n = state_size(model)
    sensors = {name: linear_sensor(name, sensor, n) for name, sensor in model.sensors.items()}
    return altered(model, dynamics=linear_dynamics(model.dynamics, n, inputs), sensors=sensors)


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
