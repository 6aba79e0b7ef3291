"""Ready-made models, with names for their states.

Each model of motion is an ordinary `LinearSDE` or `SDE`. Each part of a time series is a `Model`,
and the parts add up with `+`.
"""

from cfilt._base.public import publish as _publish
from cfilt._model.motion import (
    constant_acceleration,
    constant_velocity,
    coordinated_turn,
    strapdown,
)
from cfilt._model.structural import arma, cycle, noise, regression, seasonal, trend
from cfilt._tools.predict import split

__all__ = [
    "arma",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "cycle",
    "noise",
    "regression",
    "seasonal",
    "split",
    "strapdown",
    "trend",
]

_publish(__name__)
