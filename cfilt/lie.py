"""Rotations and poses: the curved blocks of a model's or a sensor's `manifold`."""

from cfilt._base.public import publish as _publish
from cfilt._gaussian.lie import SE2, SE3, SE23, SO3

__all__ = ["SE2", "SE3", "SE23", "SO3"]

_publish(__name__)
