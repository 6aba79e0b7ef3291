"""What the members of a bank must have in common, and how a difference is worded."""

from collections.abc import Iterator
from typing import Any

import jax

from cfilt._math.times import Times
from cfilt._model.coefficients import PerSample
from cfilt._model.dynamics import step_of
from cfilt._model.functions import Nonlinear
from cfilt._model.kernels import outline
from cfilt._model.model import Model, coefficients_of, linear_part, nonlinear_parts, state_size
from cfilt._model.sensors import memory_name


def is_part(node: Any) -> bool:
    """Is this one thing to a user, however many leaves it has?"""
    return node is None or callable(node) or isinstance(node, PerSample | Times)


def parts_of(model: Model) -> dict[str, Any]:
    """The values of a model by their place in it, such as `sensors['gps'].R`."""
    found = jax.tree_util.tree_leaves_with_path(model, is_leaf=is_part)
    return {jax.tree_util.keystr(path)[1:].replace("._", ".").lstrip("_"): x for path, x in found}


def require_alike(first: Model, other: Model, number: int) -> None:
    theirs = dict(_traits(other))
    for trait, ours in _traits(first):
        if theirs.get(trait, ours) != ours:
            _refuse(trait, ours, theirs[trait], number)
    ours, others = parts_of(first), parts_of(other)
    for place in sorted(ours.keys() | others.keys()):
        if place.rpartition(".")[2] not in ("offset", "B", "L"):
            given = ["absent" if parts.get(place) is None else "given" for parts in (ours, others)]
            if given[0] != given[1]:
                _refuse(place, given[0], given[1], number)


def _traits(model: Model) -> Iterator[tuple[str, Any]]:
    yield "the kind of dynamics", type(model.dynamics).__name__
    yield f"the {type(model.dynamics).__name__}'s step", step_of(model.dynamics)
    yield "the time_unit, in nanoseconds,", model._unit
    yield "the number of states", state_size(model)
    yield "the prior's diffuse mask", list(model.prior.diffuse)
    yield "the list of angles", list(model.angles)
    yield "what is nonlinear", list(nonlinear_parts(model))
    yield "whether L depends on the state", isinstance(model.dynamics.L, Nonlinear)
    yield "the list of sensors", sorted(model.sensors)
    for name, sensor in model.sensors.items():
        yield f"the kind of sensor {name!r}", type(sensor).__name__
        gate = sensor.gate and f"Gate({sensor.gate.false_alarm}, patience={sensor.gate.patience})"
        yield f"the angles of sensor {name!r}", sensor.angles
        yield f"the gate of sensor {name!r}", gate
        yield f"the number of memories of sensor {name!r}", len(sensor.memory)
        for term, memory in enumerate(sensor.memory):
            yield f"the capacity of {memory_name(name, term)}", memory.capacity
    for part in coefficients_of(linear_part(model)):
        yield f"the shape of {part.name}", part.shape
        count = f"PerSample of {len(part.value.array)}" if isinstance(part.value, PerSample) else ""
        yield (
            part.name,
            count or (outline(part.value) if part.colored else "not PerSample or a kernel"),
        )


def _refuse(trait: str, ours: Any, theirs: Any, number: int) -> None:
    raise ValueError(
        f"Bank: members may differ in values, but not in structure: {trait} is {ours} in "
        f"models[0] and {theirs} in models[{number}]."
    )
