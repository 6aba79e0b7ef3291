"""The sum of independent linear maps, whose states lie side by side and whose sensors add up."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._base.pytrees import replace
from cfilt._base.times import is_traced
from cfilt._model.calendars import INFER
from cfilt._model.coefficients import Coefficient, PerSample, as_matrix
from cfilt._model.coerce import require_kind
from cfilt._model.dynamics import DynamicsCoefficients, LinearMap
from cfilt._model.kernels import Kernel, White
from cfilt._model.model import (
    Gaussian,
    Model,
    Stationary,
    prior_coefficients,
    state_size,
)
from cfilt._model.sensors import AbstractSensor, DiscreteSensor

SENSOR = "y"


class StructuralModel(Model):
    """A `Model` that `+` adds to another linear map, or to the sensor that `noise` returns."""

    __init__ = Model.__init__  # or a type checker would make one from the fields

    def __add__(self, other: Model | DiscreteSensor) -> "StructuralModel":
        return _sum(self, other) if isinstance(other, Model | DiscreteSensor) else NotImplemented

    def __radd__(self, other: Model | DiscreteSensor | int) -> "StructuralModel":
        if isinstance(other, Model):
            return _sum(other, self)
        if isinstance(other, int):  # the start of Python's `sum`
            return self if other == 0 else NotImplemented
        return self + other


class NoiseSensor(DiscreteSensor):
    __init__ = DiscreteSensor.__init__


class Regressors(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, args: Any) -> Float[Array, "1 k"]:
        if isinstance(args, Mapping):
            if lacking := [name for name in self.names if name not in args]:
                raise ValueError(f"regression: the args lack {lacking}. They have {list(args)}.")
            args = jnp.hstack([jnp.ravel(args[name]) for name in self.names])
        if (size := jnp.size(args)) != len(self.names):
            raise ValueError(f"regression: the args hold {size} values, for {list(self.names)}.")
        return jnp.reshape(args, (1, -1))


class BlockRow(eqx.Module):
    """An `H` whose blocks of columns are matrices, or functions of a sample's `args`."""

    blocks: tuple[Any, ...]

    def __call__(self, args: Any) -> Float[Array, "m n"]:
        regressions = sum(isinstance(block, Regressors) for block in self.blocks)
        if regressions > 1 and not isinstance(args, Mapping):
            raise ValueError("Several regressions need the args as a dict, by their names.")
        with jax.numpy_dtype_promotion("standard"):
            return jnp.hstack([jnp.atleast_2d(x(args)) if callable(x) else x for x in self.blocks])


def args_for(sensor: AbstractSensor, args: Any, columns: tuple[str, ...] | None) -> Any:
    """A regression gets the columns of a table by their names, and not by their positions."""
    blocks = getattr(getattr(sensor.H, "_function", None), "blocks", ())
    if columns is None or not any(isinstance(block, Regressors) for block in blocks):
        return args
    return {name: args[..., k] for k, name in enumerate(columns)}


def _sum(first: Model, second: Model | DiscreteSensor) -> StructuralModel:
    if isinstance(second, DiscreteSensor):
        if not isinstance(second, NoiseSensor):
            raise ValueError("Only the sensor that models.noise returns can be added to a model.")
        sensor = _sum_of_sensors([first.sensors[SENSOR], second], first.sensors[SENSOR].H, SENSOR)
        sensors = {**first.sensors, SENSOR: sensor}
        return StructuralModel(first.dynamics, sensors, first.prior, first._t0)  # type: ignore[arg-type]
    models = [first, second]
    for model in models:
        uses = {
            type(model.dynamics).__name__: not isinstance(model.dynamics, LinearMap),
            "B": getattr(model.dynamics, "B", None) is not None,
            "shared noise": bool(model.shared),
            "angles": bool(model.angles),
            "time_unit": model._time_unit.is_stated,
        }
        _refuse(uses)
    if first._t0 is not None and second._t0 is not None:
        raise ValueError("In a sum of models, only one may state t0.")
    sensors = {}
    for name in sorted(first.sensors.keys() | second.sensors.keys()):
        own = [model.sensors[name] for model in models if name in model.sensors]
        sensors[name] = _sum_of_sensors(own, _joined_H(models, name), name)
    t0 = second._t0 if first._t0 is None else first._t0
    return StructuralModel(_joined_dynamics(models), sensors, _joined_prior(models), t0)


def _refuse(uses: dict[str, bool]) -> None:
    for use in (use for use, is_used in uses.items() if is_used):
        raise ValueError(f"A sum of models is not supported with {use}. Write one Model by hand.")


def _constant(part: Coefficient) -> Any:
    """In its full shape, and in NumPy unless it is traced."""
    value = as_matrix(part.value)
    _refuse({f"{part.name}, which is not a constant": not eqx.is_array(value)})
    value = namespace_of(value).asarray(value)
    if part.is_covariance and not value.ndim:
        return value * np.eye(part.shape[0])
    return value.reshape(part.shape)


def _joined_dynamics(models: list[Model]) -> LinearMap:
    parts = [DynamicsCoefficients.of(model.dynamics) for model in models]
    A, Q = (block_diag([_constant(getattr(own, k)) for own in parts]) for k in "FQ")
    L = offset = None
    if any(own.L for own in parts):
        L = block_diag([_constant(p.L) if p.L else np.eye(p.F.shape[0]) for p in parts])
    if any(own.offset for own in parts):
        offsets = [_constant(p.offset) if p.offset else np.zeros(p.F.shape[0]) for p in parts]
        offset = namespace_of(offsets).concatenate(offsets)

    maps: list[Any] = [model.dynamics for model in models]
    stated = [own.step for own in maps if own._step.is_stated and repr(own.step) != repr(INFER)]
    if len(set(map(repr, stated))) > 1:
        raise ValueError(f"The parts of a sum must have one step, but have {stated}.")
    first, second = (
        own.names or [f"x{k}" for k in range(state_size(model))]
        for own, model in zip(maps, models, strict=True)
    )
    if shared := {part_of(name) for name in first} & {part_of(name) for name in second}:
        raise ValueError(f"Two parts of a sum are named {min(shared)!r}. Give one another name=.")
    return LinearMap(A, Q, L=L, offset=offset, step=[*stated, INFER][0], names=[*first, *second])


def part_of(state: str) -> str:
    return state.partition(".")[0]


def _joined_prior(models: list[Model]) -> Stationary:
    priors = [model.prior for model in models]
    prior = Stationary(diffuse=[unknown for own in priors for unknown in own.diffuse])
    if all(isinstance(own, Stationary) and own._stated is None for own in priors):
        return prior
    means, covs = zip(*(map(_constant, prior_coefficients(own)) for own in priors), strict=True)
    mean, cov = namespace_of(means).concatenate(means), block_diag(list(covs))
    solved = (getattr(own, "_solved", (False,) * len(own.diffuse)) for own in priors)
    stated = Gaussian(mean, cov, diffuse=prior.diffuse)
    return replace(prior, _stated=stated, _solved=sum(solved, ()))


def _joined_H(models: list[Model], name: str) -> Any:
    """A model that lacks the sensor adds nothing to it."""
    given: list[Any] = [model.sensors[name].H for model in models if name in model.sensors]
    m = max((len(H) for H in given if eqx.is_array(H) and H.ndim), default=1)
    blocks: list[Any] = []
    for model in models:
        shape = m, state_size(model)
        H: Any = model.sensors[name].H if name in model.sensors else np.zeros(shape)
        if isinstance(H, PerSample) and H._is_unbound:
            blocks += getattr(H._function, "blocks", [H._function])
            continue
        if eqx.is_array(H) and np.size(H) != m * shape[1]:
            raise ValueError(f"The parts of a sum differ in the size of sensor {name!r}.")
        blocks.append(_constant(Coefficient(f"sensor {name!r}: H", H, shape)))
    if any(map(callable, blocks)):
        return PerSample(BlockRow(tuple(blocks)))  # type: ignore[arg-type]
    return namespace_of(blocks).hstack(blocks)


def _sum_of_sensors(sensors: list[Any], H: Any, name: str) -> DiscreteSensor:
    m = len(H) if eqx.is_array(H) else 1
    options: dict[str, Any] = {}
    for sensor in sensors:
        require_kind(sensor, DiscreteSensor, f"sensor {name!r}", "a DiscreteSensor")
        others = {"Memory": sensor.memory, "angles": sensor.angles, "a manifold": sensor._blocks}
        _refuse({"D": sensor.D is not None, **{k: bool(x) for k, x in others.items()}})
    for option in ("gate", "likelihood"):
        given = [getattr(sensor, option) for sensor in sensors if getattr(sensor, option)]
        _refuse({f"two of {option}=": len(given) > 1})
        options[option] = given[0] if given else None

    def constants(letter: str, shape: tuple[int, ...]) -> list[Any]:
        values = (getattr(sensor, letter) for sensor in sensors)
        plain = (x for x in values if x is not None and not isinstance(x, Kernel))
        label = f"sensor {name!r}: {letter}"
        return [_constant(Coefficient(label, x, shape, letter == "R")) for x in plain]

    R: Any = sum(constants("R", (m, m)))
    offsets = constants("offset", (m,))
    if kernels := [sensor.R for sensor in sensors if isinstance(sensor.R, Kernel)]:
        R = sum(kernels, White(R))
    elif all(sensor.R is None for sensor in sensors):  # the samples must then have a variance
        R = None
    elif (likelihood := options["likelihood"]) and not likelihood._is_additive:
        R = R if is_traced(R) or np.any(R) else None  # the zero of a part is no added noise
    return DiscreteSensor(H, R, offset=sum(offsets) if offsets else None, **options)


def namespace_of(*values: Any) -> ModuleType:
    return jnp if is_traced(values) else np


def block_diag(blocks: list[Any]) -> Any:
    xp, ends = namespace_of(blocks), np.cumsum([block.shape[1] for block in blocks])
    pairs = zip(blocks, ends, strict=True)
    return xp.vstack([xp.pad(x, ((0, 0), (end - x.shape[1], ends[-1] - end))) for x, end in pairs])
