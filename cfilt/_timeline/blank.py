"""Series of zeros, which stand in for the data where a call has only timestamps."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from cfilt._base.pytrees import replace
from cfilt._base.times import (
    is_traced,
)
from cfilt._model.coerce import as_times, require_kind
from cfilt._model.manifolds import make_manifold
from cfilt._model.model import (
    Model,
    linear_part,
    sensor_coefficients,
)
from cfilt._model.sensors import (
    AbstractSensor,
)
from cfilt._model.series import Series, check_series_shape
from cfilt._timeline.data import require_sensor, without_origin


def blank_data(
    model: Model, times: Mapping[str, Any], window: Mapping[str, Any], *, takes_series: bool = False
) -> dict[str, Series]:
    """A series of zeros for each sensor that `times` names. A rotation in it is the identity."""
    for argument, given in (("times", times), ("window", window)):
        require_kind(given, Mapping, argument, "a dict with sensor names as keys")
        for name in given:
            require_sensor(model, name, argument)
    blank = {}
    # An unbound sensor's size is unknown. It lacks something, which the call will report.
    sizes = {sensor.name: sensor.point_size for sensor in sensor_coefficients(linear_part(model))}
    for name in sorted(times):
        if takes_series and isinstance(times[name], Series):
            blank[name] = _blank_like(times[name], f"times[{name!r}]", window.get(name))
            continue
        timestamps = as_times(times[name], f"times[{name!r}]", ndim=1)
        zeros = np.zeros((len(timestamps), sizes.get(name, 1)), np.float32)
        try:
            blank[name] = Series(timestamps, zeros, window=window.get(name))
        except ValueError as error:
            raise ValueError(str(error).replace("Series", f"sensor {name!r}", 1)) from None
    return {name: _with_identities(name, model.sensors[name], own) for name, own in blank.items()}


def _with_identities(name: str, sensor: AbstractSensor, blank: Series) -> Series:
    size, owner = blank.values.shape[1], f"sensor {name!r}: manifold"
    if (manifold := make_manifold(sensor._blocks, size, owner, "each sample")) is None:
        return blank
    ones = np.isin(np.arange(size), [block.stored.start for block in manifold.curved])
    return replace(blank, values=blank.values + ones[None].astype(np.float32))


def _blank_like(series: Series, owner: str, window: Any) -> Series:
    """Zeros with the series' gaps, and all else that it has but for its known outliers."""
    check_series_shape(series, owner)
    if window is not None:
        raise ValueError(f"{owner} is a Series, so state its window as Series(..., window=).")
    xp = jnp if is_traced(series.values) else np
    shape = len(series.values), math.prod(series.values.shape[1:])
    zeros = xp.where(xp.isnan(xp.asarray(series.values)), np.nan, 0).astype(np.float32)
    variance = series.variance
    return replace(
        without_origin(series),
        values=zeros.reshape(shape),
        variance=variance if variance is None or variance.ndim == 2 else variance[:, None],
        anomalous=None,
        anomaly_directions=None,
    )
