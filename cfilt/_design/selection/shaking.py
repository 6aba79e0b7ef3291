"""Copies of a plan whose `F` and `H` differ by about what is in doubt about them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._design.selection.plan import Plan
from cfilt._design.selection.rank import doubt_of
from cfilt._math.pytrees import altered
from cfilt._model.coefficients import Coefficient, PerSample, Value, shape_of
from cfilt._model.dynamics import LinearSDE, Motion
from cfilt._model.model import channels_of

_SOLVER_TOLERANCE = 1e-9  # an `Integrator`'s default in float64


class _Wobbling(eqx.Module):
    """A function whose error varies in time, so that it does not cancel where the function does."""

    function: Callable[..., Any]
    size: Float[np.ndarray, "..."]
    rate: Float[np.ndarray, "..."]

    def __call__(self, t: Float[Array, ""]) -> Array:
        return jnp.asarray(self.function(t), float) * (1 + self.size * jnp.cos(1 + self.rate * t))


def resolution_of(parts: list[Coefficient], x64: bool) -> float:
    """The coarsest rounding among coefficients. `x64` is the setting under which they were made."""

    def dtypes_of(part: Coefficient) -> list[Any]:
        if part.varies:
            return [jax.eval_shape(part.raw, np.zeros(())).dtype if x64 else np.float32]
        return [leaf.dtype for leaf in jax.tree.leaves(part.value) if eqx.is_inexact_array(leaf)]

    return max(float(np.finfo(dtype).eps) for part in parts for dtype in dtypes_of(part))


def doubts(plan: Plan, x64: bool) -> tuple[float, float]:
    """The relative doubt in the coefficients, and that which crossing one gap adds."""
    sampled = [channel for channel in channels_of(plan.model) if channel.name in plan.record.data]
    parts = [Motion.of(plan.model.dynamics).F, *(H for c in sampled for H in (c.H, *c.memory))]
    resolution, crossing = resolution_of(parts, x64), 0.0
    if isinstance(plan.model.dynamics, LinearSDE):
        stamps = [series._times.resolution for series in plan.record.data.values()]
        resolution, crossing = max([resolution, *stamps]), 64 * float(np.finfo(float).eps)
        integrator = plan.method.integrator
        if integrator is not None or any(part.varies for part in parts):
            stated = () if integrator is None else (integrator.rtol, integrator.atol)
            crossing = max([_SOLVER_TOLERANCE, *filter(None, stated)])
    return doubt_of(max(resolution, crossing)), crossing


def shaken(plan: Plan, rng: np.random.Generator, doubt: float) -> Plan:
    """Each entry changed by a random share of about `doubt`. A zero stays zero."""
    stamps = [series._times.value for series in plan.record.data.values()]
    pace = max(((len(t) - 1) / np.ptp(t) for t in stamps if np.ptp(t) > 0), default=1.0)

    def shake(value: Any) -> Value:
        if isinstance(value, PerSample):
            return PerSample(shake(value.array))
        shape = shape_of(value, "a coefficient")
        size = np.asarray(doubt * rng.normal(size=shape))
        if callable(value):
            return _Wobbling(value, size, np.asarray(pace * rng.uniform(1, 6, shape)))
        return np.asarray(np.asarray(value, float) * (1 + size))

    dynamics = plan.model.dynamics
    letter = "F" if isinstance(dynamics, LinearSDE) else "A"
    sensors = {
        name: altered(s, H=shake(s.H), memory=tuple(altered(m, H=shake(m.H)) for m in s.memory))
        for name, s in plan.model.sensors.items()
    }
    dynamics = altered(dynamics, **{letter: shake(getattr(dynamics, letter))})
    return altered(plan, model=altered(plan.model, dynamics=dynamics, sensors=sensors))
