"""Whether functions of time can be told the time: they get it as one number."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cfilt._math.times import widest_float
from cfilt._model.checks import Checks
from cfilt._model.functions import Nonlinear, reads_time
from cfilt._model.model import Model, coefficients_of, linear_part, state_size
from cfilt._model.nonlinear import SDE, Map, law_of
from cfilt._timeline.epochs import Timeline
from cfilt._timeline.record import Record, input_size

_COARSEST = 1e-4  # the rounding of `t`, as a share of the record's length


def check_instants(model: Model, record: Record, timeline: Timeline, checks: Checks) -> None:
    if widest_float().itemsize == 8 or not len(timeline) or timeline.times.kind.dated:
        return

    def too_coarse(_: Any, start: Any, length: Any) -> Any:
        return (length > 0) & (abs(start) * np.finfo(np.float32).eps > _COARSEST * length)

    if _uses_time(model, record):
        checks.forbid(
            too_coarse,
            timeline.start.value,
            timeline.times[-1] - timeline.start,
            message="A function of t clashes with stamps this far from zero, since it gets t in "
            "float32. Count the stamps from a nearby origin, give them as dates, or use float64.",
        )


def _uses_time(model: Model, record: Record) -> bool:
    x, size = jnp.zeros(state_size(model)), input_size(record)
    of_state = [model.dynamics.L, *(sensor.H for sensor in model.sensors.values())]
    calls: list[tuple[Any, ...]] = [(f.h, x) for f in of_state if isinstance(f, Nonlinear)]
    if isinstance(model.dynamics, SDE | Map):
        calls.append((law_of(model.dynamics), x, jnp.zeros(size) if size else None))
    calls += [(part.value,) for part in coefficients_of(linear_part(model)) if part.varies]
    return callable(record.inputs) or any(reads_time(*call) for call in calls)
