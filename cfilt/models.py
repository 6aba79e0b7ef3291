"""Ready-made dynamics. Each is an ordinary `LinearSDE` or `SDE`, with names for its states."""

from cfilt._base.public import publish as _publish
from cfilt._model.motion import (
    constant_acceleration,
    constant_velocity,
    coordinated_turn,
    strapdown,
)

__all__ = ["constant_acceleration", "constant_velocity", "coordinated_turn", "strapdown"]

_publish(__name__)
