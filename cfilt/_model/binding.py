"""Binding a model to a call's data, for the parts that take a sample's `args` or the inputs `u`.

Their shapes are unknown until then, so `linear_part` leaves them out, and the call checks them.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from cfilt._base.pytrees import replace
from cfilt._model.coefficients import PerSample, extent
from cfilt._model.coerce import Nonlinear, shape_from, warn_if_not_given
from cfilt._model.dynamics import LinearMap, LinearSDE
from cfilt._model.model import Model, point_size, state_size
from cfilt._model.sensors import (
    AbstractSensor,
    parts_of_sensor,
    reads_args,
    reads_inputs,
    with_parts,
)


def bind(
    model: Model,
    args: Mapping[str, PyTree],
    inputs: int,
    dtype: np.dtype,
    missing: Mapping[str, Bool[Array, " samples"]] | None = None,
) -> Model:
    """The model with an array for each `PerSample` function, and a shape for each `Nonlinear` one.

    `args` has an entry for each sensor with samples, and `inputs` is the size of `u`. Another
    sensor stays unbound if it lacks something. `missing` marks the samples that have no value.
    """
    states, u = state_size(model), np.zeros(inputs, dtype) if inputs else None

    def with_shape(function: Nonlinear, name: str, own: PyTree) -> Nonlinear:
        example = jax.tree.map(lambda leaf: leaf[0], own)
        call = functools.partial(function._call, u=jax.tree.map(jnp.asarray, u), args=example)
        wanted = ", ".join(["t", "x", *function._extras])
        return replace(function, _shape=shape_from(call, [(), (point_size(model),)], name, wanted))

    def bound(name: str, place: str, part: Any) -> Any:
        owner = f"sensor {name!r}"
        if isinstance(part, Nonlinear) and part._is_unbound:
            return with_shape(part, f"{owner}: h", args.get(name))
        if isinstance(part, PerSample) and part._is_unbound:
            part = _evaluated(part, f"{owner}: {place}", args[name], (missing or {}).get(name))
        if place == "D" and inputs and (columns := extent(part, f"{owner}: D", -1)) != inputs:
            raise ValueError(f"{owner}: D has {columns} columns, but u has {inputs} components.")
        return part

    sensors = dict(model.sensors)
    for name, sensor in model.sensors.items():
        if (lacking := _lacking(sensor, args.get(name), inputs)) is None:
            sensors[name] = with_parts(sensor, functools.partial(bound, name))
        elif name in args:
            raise ValueError(f"sensor {name!r} {lacking}")

    dynamics = model.dynamics
    if isinstance(dynamics.L, Nonlinear) and dynamics.L._is_unbound:
        name = f"{type(dynamics).__name__}: L"
        if not inputs:
            raise ValueError(f"{name} {_NEEDS_INPUTS}")
        dynamics = replace(dynamics, L=with_shape(dynamics.L, name, None))
    if inputs and only_sensors_read_inputs(model):
        dynamics = replace(dynamics, B=np.zeros((states, inputs), bool))
    return replace(model, dynamics=dynamics, sensors=sensors)


def warn_of_unread_parameters(model: Model, with_args: Iterable[str], *, has_inputs: bool) -> None:
    """Of a function that seems to expect the inputs, or the `args` of the sensors `with_args`."""
    of_state = [model.dynamics.L, *(sensor.H for sensor in model.sensors.values())]
    for part in (part for part in of_state if has_inputs and isinstance(part, Nonlinear)):
        warn_if_not_given(part.h, "u", "tx")
    for name in with_args:
        for part in parts_of_sensor(model.sensors[name]).values():
            if isinstance(part, Nonlinear):
                warn_if_not_given(part.h, "args", "tx")
            elif callable(part):
                warn_if_not_given(part, "args", "t")


def only_sensors_read_inputs(model: Model) -> bool:
    is_unforced = isinstance(model.dynamics, LinearSDE | LinearMap) and model.dynamics.B is None
    return is_unforced and any(map(reads_inputs, model.sensors.values()))


_NEEDS_INPUTS = "takes u, and so needs inputs: pass inputs=, a Series or a function of t."


def _lacking(sensor: AbstractSensor, args: PyTree, inputs: int) -> str | None:
    if reads_inputs(sensor) and not inputs:
        return _NEEDS_INPUTS
    if reads_args(sensor) and not jax.tree.leaves(args):
        return (
            "takes args, but its samples have none. Give them as Series(..., args=), in the times "
            "of a simulation too, or give online.init an example."
        )
    return None


def _evaluated(
    part: PerSample, name: str, args: PyTree, missing: Bool[Array, " samples"] | None
) -> PerSample:
    function = part._function
    assert function is not None
    example = jax.tree.map(lambda leaf: leaf[0], args)
    shape_from(lambda: function(example), [], name, "one sample's args")
    values = jax.vmap(lambda own: jnp.asarray(function(own)))(args)
    if missing is not None:  # the function may be undefined where there is nothing to measure
        is_unused = jnp.expand_dims(missing, range(1, values.ndim))
        values = jnp.where(is_unused & ~jnp.isfinite(values), 0, values)
    return PerSample(values)
