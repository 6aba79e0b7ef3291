"""Vectors that stand for the parts of a model, by which a stream sees that one has changed.

They hold values, and a function's result at one point. So a model that is built anew at each step,
or inside `jit`, has the same fingerprints as long as it means the same.
"""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from cfilt._base.times import Times, widest_float
from cfilt._model.bank import Bank, split_members
from cfilt._model.binding import bind
from cfilt._model.coefficients import Coefficient
from cfilt._model.coerce import LARGE, Nonlinear
from cfilt._model.dynamics import SDE, DynamicsCoefficients, Map, dynamics_function, step_of
from cfilt._model.likelihoods import LogDensity
from cfilt._model.model import Model, linear_part, point_size, shared_noise_coefficients, state_size
from cfilt._model.sensors import SensorCoefficients

Fingerprint = Float[Array, " entries"]
Time = Float[Array, ""]

_ROUNDINGS = 64  # two programs that compute one value may differ by so many rounding errors


def dynamics_fingerprint(model: Model | Bank, t: Time, inputs: int) -> Fingerprint:
    """It covers the shared noises and a bank's Markov chain too."""

    def values(model: Model) -> list[Any]:
        model, u = _bound(model, {}, inputs), _probe(inputs) if inputs else None
        linear, dynamics, n = linear_part(model, inputs), model.dynamics, state_size(model)
        F, Q, L, B, offset = DynamicsCoefficients.of(linear.dynamics)
        shared = [part for noise in shared_noise_coefficients(linear) for part in noise.given]
        found = [step_of(dynamics) or 0.0, np.isin(np.arange(n), model.angles)]
        found += [_value(part, t) for part in (Q, L, B, *shared)]
        found.append(_value(offset, t, np.zeros(n)))
        if not isinstance(dynamics, SDE | Map):
            return [*found, _value(F, t)]
        found.append(dynamics_function(dynamics)(t, _probe(point_size(model)), u))
        if isinstance(dynamics.L, Nonlinear):
            found.append(dynamics.L._call(t, _probe(point_size(model)), u))
        return found

    chain = (model.rates, model.transitions) if isinstance(model, Bank) else None
    return _flat([_of_each_member(values, model), chain])


def sensor_fingerprint(
    model: Model | Bank, name: str, t: Time, inputs: int, args: PyTree
) -> Fingerprint:
    """`args` are those of one sample."""

    def values(model: Model) -> list[Any]:
        model = _bound(model, {name: args}, inputs)
        sensor, parts = model.sensors[name], _coefficients(model, name)
        H, x = sensor.H, _probe(point_size(model))
        found = [
            H._call(t, x, _probe(inputs), args) if isinstance(H, Nonlinear) else _value(parts.H, t)
        ]
        found += [_value(parts.R, t), _value(parts.offset, t, np.zeros(parts.size))]
        found += [_value(parts.D, t), _likelihood_values(parts)]
        found += [0, 0] if sensor.gate is None else [sensor.gate.false_alarm, sensor.gate.patience]
        found.append(np.isin(np.arange(parts.size), sensor.angles))
        found += [_value(H, t) for H in parts.memory]
        return found + [[_exact(memory._at), _exact(memory._start)] for memory in sensor.memory]

    return _of_each_member(values, model)


def memory_fingerprint(
    model: Model | Bank, name: str, term: int, t: Time, inputs: int, args: PyTree
) -> Fingerprint:
    """What decides a memory's clones: the instant, or else the lag and the `H` that they carry."""

    def values(model: Model) -> list[Any]:
        memory = model.sensors[name].memory[term]
        if memory._at is not None:
            return [_exact(memory._at)]
        parts = _coefficients(_bound(model, {name: args}, inputs), name)
        return [memory.lag, _value(parts.memory[term], t)]

    return _of_each_member(values, model)


def differs(new: Fingerprint, old: Fingerprint | None) -> Bool[Array, ""]:
    if old is None or new.shape != old.shape:
        return jnp.array(True)
    new = new.astype(old.dtype)
    close = abs(new - old) <= _ROUNDINGS * jnp.finfo(old.dtype).eps * abs(old)
    return ~(close | (new == old) | (jnp.isnan(new) & jnp.isnan(old))).all()


def _bound(model: Model, args: dict[str, PyTree], inputs: int) -> Model:
    return bind(model, jax.tree.map(lambda leaf: leaf[None], args), inputs, widest_float())


def _coefficients(model: Model, name: str) -> SensorCoefficients:
    return SensorCoefficients.of(name, linear_part(model).sensors[name], state_size(model))


def _value(part: Coefficient | None, t: Time, default: Any = None) -> Any:
    if part is None:
        return default
    if part.colored:
        return part.value._shaping(part.shape[0], widest_float(), part.name)
    if part.per_sample or part.per_step:
        return part.samples
    is_long = part.is_covariance and part.shape[0] > LARGE and part.is_diagonal
    return (part.variances if is_long else part.at)(t, widest_float())


def _likelihood_values(sensor: SensorCoefficients) -> Any:
    if (likelihood := sensor.likelihood) is None:
        return None
    kind = zlib.crc32(type(likelihood).__name__.encode()) % 1000
    return kind, likelihood.f(*_probe(2)) if isinstance(likelihood, LogDensity) else likelihood


def _exact(time: Times | None) -> Array | None:
    """The bytes of a time's words, since a relative tolerance would span hours of a date."""
    if time is None:
        return None
    words = lax.stop_gradient(jnp.concatenate(Times.join([time]).words, dtype=widest_float()))
    return (words if words.dtype == np.float32 else words.sum(keepdims=True)).view(jnp.uint8)


def _probe(size: int) -> Float[Array, " size"]:
    """A point with no zeros and no equal entries, at which a function shows all its terms."""
    return jnp.asarray(0.25 + np.arange(1, size + 1) * (5**0.5 - 1) % 2 / 4, widest_float())


def _of_each_member(values: Callable[[Model], list[Any]], model: Model | Bank) -> Fingerprint:
    if isinstance(model, Model):
        return _flat(values(model))
    varied, join = split_members(model)
    return jax.vmap(lambda own: _flat(values(join(own))))(varied).reshape(-1)


def _flat(values: list[Any]) -> Fingerprint:
    vectors = [jnp.asarray(x, widest_float()).reshape(-1) for x in jax.tree.leaves(values)]
    return lax.stop_gradient(jnp.concatenate(vectors))
