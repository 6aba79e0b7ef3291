"""Nonlinear dynamics, and the linear model that is left when the nonlinear terms are taken out."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from cfilt._math.pytrees import altered
from cfilt._model.arrays import require_kind
from cfilt._model.coefficients import Value, as_noise, as_optional_value
from cfilt._model.dynamics import LinearMap, LinearSDE, as_step
from cfilt._model.functions import Nonlinear, as_function, needs_two_times, shape_from
from cfilt._model.kernels import Kernel
from cfilt._model.sensors import AbstractSensor


class SDE(eqx.Module):
    """Nonlinear, in continuous time: `dx = drift(t, x, u) dt + L dw`, with `Cov dw = Q dt`.

    Args:
        drift: Returns a vector like `x`. `u` is the `inputs` of a call as a vector, or None.
            Make it an `eqx.Module` if it has parameters to tune.
        Q: As in `LinearSDE`.
        L: As in `LinearSDE`, or a function `L(t, x)`, which is read in Ito's sense.
    """

    drift: Callable[..., Any]
    Q: Value | Kernel
    L: Value | Nonlinear | None

    def __init__(self, drift: Callable[..., Any], Q: Any, *, L: Any = None):
        self.drift, self.Q, self.L = _parts("SDE", "drift", drift, Q, L)


class Map(eqx.Module):
    """Nonlinear, in discrete time: `x(t + step) = transition(t, x, u) + L w`, with `Cov w = Q`.

    The arguments are as in `SDE` and `LinearMap`.
    """

    transition: Callable[..., Any]
    Q: Value | Kernel
    L: Value | Nonlinear | None
    step: float = eqx.field(static=True)

    def __init__(self, transition: Callable[..., Any], Q: Any, *, L: Any = None, step: float = 1.0):
        self.transition, self.Q, self.L = _parts("Map", "transition", transition, Q, L)
        self.step = as_step(step, "Map: step")


Dynamics = LinearSDE | LinearMap | SDE | Map


def _parts(kind: str, name: str, function: Any, Q: Any, L: Any) -> tuple[Any, Any, Any]:
    require_kind(function, Callable, f"{kind}: {name}", "a function of t, x and u")
    L = Nonlinear(L) if callable(L) and needs_two_times(L) else as_optional_value(L, f"{kind}: L")
    return as_function(function), as_noise(Q, f"{kind}: Q"), L


def law_of(dynamics: SDE | Map) -> Callable[..., Any]:
    return dynamics.drift if isinstance(dynamics, SDE) else dynamics.transition


def check_law(dynamics: SDE | Map, states: int, inputs: int | None) -> None:
    """`inputs` is the size of `u`: 0 for none, and None while that is not yet known."""
    name = "SDE: drift" if isinstance(dynamics, SDE) else "Map: transition"
    wanted = "t, x and u" + " (which is None, since the call has no inputs=)" * (not inputs)
    shapes = [(), (states,), (inputs,) if inputs else None]
    try:
        shape = shape_from(law_of(dynamics), shapes, name, wanted)
    except ValueError:
        if inputs is None:
            return
        raise
    if shape != (states,) and (shape, states) != ((), 1):
        raise ValueError(f"{name} must return shape ({states},), like x, but returns {shape}.")


def linear_dynamics(dynamics: Dynamics, states: int, inputs: int) -> LinearSDE | LinearMap:
    if isinstance(dynamics, LinearSDE | LinearMap):
        return dynamics
    kind, L = type(dynamics).__name__, dynamics.L
    if isinstance(L, Nonlinear):
        L = _nothing(*shape_from(L.h, [(), (states,)], f"{kind}: L", "t and x"))
    options = {"L": L, "B": _nothing(states, inputs) if inputs else None}
    linear: LinearSDE | LinearMap
    try:
        if isinstance(dynamics, SDE):
            linear = LinearSDE(_nothing(states, states), dynamics.Q, **options)
        else:
            linear = LinearMap(_nothing(states, states), dynamics.Q, **options, step=dynamics.step)
    except ValueError as error:
        raise ValueError(str(error).replace(f"Linear{kind}", kind)) from None
    letter = "F" if isinstance(dynamics, SDE) else "A"
    return altered(linear, **{letter: _nothing(states, states)}, **options)


def linear_sensor(name: str, sensor: AbstractSensor, states: int) -> AbstractSensor:
    if not isinstance(sensor.H, Nonlinear):
        return sensor
    shape = shape_from(sensor.H.h, [(), (states,)], f"sensor {name!r}: h", "t and x")
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"sensor {name!r}: h must return a vector, but returns shape {shape}.")
    return altered(sensor, H=_nothing(*shape or (1,), states))


def _nothing(*shape: int) -> np.ndarray:
    """Zeros that have no say in the precision."""
    return np.zeros(shape, bool)
