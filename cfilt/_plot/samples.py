"""Which samples can be drawn on a state's axis."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from cfilt._inference.estimate import Estimate
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank, member
from cfilt._model.coefficients import PerSample
from cfilt._model.functions import Nonlinear
from cfilt._model.model import Model, state_size
from cfilt._model.sensors import AbstractSensor, ContinuousSensor
from cfilt._model.series import Series
from cfilt._plot.canvas import Line, positions


class Component(NamedTuple):
    label: str
    x: Line
    rejected: Bool[np.ndarray, " points"]
    state: int | None  # the one that it reads directly, if any
    values: Line  # in that state's units


def check_data(estimate: Estimate, data: Mapping[str, Series]) -> None:
    require_kind(data, Mapping, "data", "a dict of Series")
    for name in sorted(data.keys() | estimate.innovations.keys()):
        if name not in estimate.innovations:
            raise ValueError(f"data names the sensor {name!r}, of which the estimate has nothing.")
        require_kind(data.get(name), Series | None, f"data[{name!r}]", "a Series")
        found = len(data[name].values) if name in data else 0
        if found != (count := len(estimate.innovations[name].residual)):
            raise ValueError(
                f"data has {found} samples of {name!r}, and the estimate was made from {count}."
            )


def components_of(
    estimate: Estimate, model: Model | Bank, data: Mapping[str, Series]
) -> Iterator[Component]:
    require_kind(model, Model | Bank, "model", "a Model or a Bank, to say what the samples read")
    check_data(estimate, data)
    models = [member(model, k) for k in range(len(model))] if isinstance(model, Bank) else [model]
    n = estimate.mean.shape[1]
    if state_size(models[0]) != n or not data.keys() <= models[0].sensors.keys():
        raise ValueError("model must be the estimate's own, but has other states or sensors.")
    for name, series in sorted(data.items()):
        own, x = estimate.innovations[name], positions(series._times)
        used, rejected = ~np.isnan(np.asarray(own.residual)), np.asarray(own.rejected)
        values = np.where(used, np.reshape(np.asarray(series.values), used.shape), np.nan)
        sensors, m = [each.sensors[name] for each in models], used.shape[1]
        for row in range(m):
            readings = {_reading(sensor, row, m, n) for sensor in sensors}
            state, scale, offset = (len(readings) == 1 and readings.pop()) or (None, 1.0, 0.0)
            label = name if m == 1 else f"{name}[{row}]"
            label += " (span means)" * isinstance(sensors[0], ContinuousSensor)
            yield Component(label, x, rejected[:, row], state, (values[:, row] - offset) / scale)


def _reading(sensor: AbstractSensor, row: int, m: int, n: int) -> tuple[int, float, float] | None:
    """The state, scale and offset of a row that reads one present state through constants."""
    parts: list[Any] = [sensor.H, 0.0 if sensor.offset is None else sensor.offset]
    parts += [term.H for term in sensor.memory]
    if row in sensor.angles or any(
        callable(part) or isinstance(part, PerSample | Nonlinear) for part in parts
    ):
        return None
    H, *memory = (np.reshape(np.asarray(part), (m, n))[row] for part in (parts[0], *parts[2:]))
    if np.count_nonzero(H) != 1 or np.any(memory):
        return None
    state = int(np.flatnonzero(H)[0])
    return state, float(H[state]), float(np.broadcast_to(np.asarray(parts[1]), m)[row])
