"""Stamps with no data, in the form that the engine takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfilt._model.arrays import require_kind
from cfilt._model.dates import as_times
from cfilt._model.model import Model, channels_of, linear_part
from cfilt._model.series import Series
from cfilt._timeline.record import require_sensor


def blank_data(
    model: Model, times: Mapping[str, Any], window: Mapping[str, Any]
) -> dict[str, Series]:
    """A series of zeros for each sensor that `times` names."""
    for argument, given in (("times", times), ("window", window)):
        require_kind(given, Mapping, argument, "a dict with sensor names as keys")
        for name in given:
            require_sensor(model, name, argument)
    blank = {}
    for channel in channels_of(linear_part(model)):
        if (name := channel.name) in times:
            stamps = as_times(times[name], f"times[{name!r}]", ndim=1)
            zeros = np.zeros((len(stamps), channel.size), np.float32)
            try:
                blank[name] = Series(stamps, zeros, window=window.get(name))
            except ValueError as error:
                raise ValueError(str(error).replace("Series", f"sensor {name!r}", 1)) from None
    return blank
