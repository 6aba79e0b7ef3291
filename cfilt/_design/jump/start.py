"""A gain that makes the error mean-square stable, from which the solvers can start.

Any gain is stable once `shift * I` is taken from every `A`. The shift is brought down to zero in
stages, and at each one a few steps on a well-posed stand-in move the gain away from the edge.
That can end in a dead end, so further rounds begin from scattered gains, the same at every call.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.jump.chain import Limit
from cfilt._design.jump.descent import LBFGS, descend
from cfilt._design.jump.equations import Gain, System
from cfilt._design.jump.stationary import cost_noise, point_at
from cfilt._math.magnitudes import typical_rate

_ROUNDS = 8
_STAGES = 40
_STEPS_PER_STAGE = 50


class _Stage(NamedTuple):
    gain: Gain
    shift: Float[Array, ""]  # the least at which the gain is known to be stable
    attempt: Float[Array, ""]  # the shift to try next
    number: Int[Array, ""]


def stabilize(
    system: System, visited: Bool[Array, " modes"], gain: Gain, bound: Gain
) -> tuple[Gain, Bool[Array, ""]]:
    """A stable gain within the bound, and whether one was found. A stable `gain` is kept."""
    speed = _speed(system)
    stand_in = _stand_in(system, speed)
    limit = Limit(visited.astype(gain.dtype), visited)
    identity = jnp.eye(len(gain), dtype=gain.dtype)[None]

    def unfinished(stage: _Stage) -> Bool[Array, ""]:
        return (stage.shift > 0) & (stage.attempt < stage.shift) & (stage.number < _STAGES)

    def advance(stage: _Stage) -> _Stage:
        shifted = stand_in._replace(A=system.A - stage.attempt * identity)
        point = descend(
            partial(point_at, shifted, limit, bound),
            LBFGS,
            stage.gain,
            bound,
            done=lambda point: point.share(point.step) < 0.01,
            max_steps=jnp.where(stage.number == 0, 0, _STEPS_PER_STAGE),
            noise=cost_noise(gain),
        )
        stable, drop = jnp.isfinite(point.cost), stage.shift - stage.attempt
        bolder = jnp.maximum(stage.attempt - 2 * drop, 0)
        milder = jnp.where(jnp.isinf(drop), 2 * stage.attempt + speed, stage.shift - drop / 3)
        return _Stage(
            point.gain,
            jnp.where(stable, stage.attempt, stage.shift),
            jnp.where(stable, bolder, milder),
            stage.number + 1,
        )

    def play_round(state: tuple[Gain, Array, Array]) -> tuple[Gain, Array, Array]:
        _, _, count = state
        first = _Stage(starts[count], jnp.inf * speed, 0 * speed, jnp.int32(0))
        last = lax.while_loop(unfinished, advance, first)
        return last.gain, last.shift == 0, count + 1

    scatter = np.random.default_rng(0).normal(size=(_ROUNDS - 1, *gain.shape)).astype(gain.dtype)
    scattered = 2 * scatter * lax.rsqrt(jnp.diagonal(stand_in.V[0]))[None, None]
    starts = jnp.concatenate([gain[None], scattered])
    gain, found, _ = lax.while_loop(
        lambda state: ~state[1] & (state[2] < _ROUNDS),
        play_round,
        (gain, jnp.bool_(False), jnp.int32(0)),
    )
    return gain, found


def _speed(system: System) -> Float[Array, ""]:
    rate = typical_rate(system.A)
    return jnp.where(rate > 0, rate, 1)


def _stand_in(system: System, speed: Float[Array, ""]) -> System:
    """Noise and a price on every state, so that the cost is infinite all along the edge."""
    identity = jnp.broadcast_to(jnp.eye(system.A.shape[-1], dtype=speed.dtype), system.A.shape)
    strength = (system.S**2).sum(2).max(0)
    V = jnp.diag(jnp.where(strength > 0, strength, 1)) / speed**2
    return system._replace(
        Q=identity,
        V=jnp.broadcast_to(V, system.V.shape),
        alpha=jnp.full_like(system.alpha, 0.01) / speed,
        weight=identity,
    )
