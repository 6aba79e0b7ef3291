"""The path of a bank's Markov chain."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cfilt._math.times import Times, is_traced, widest_float
from cfilt._model.arrays import AnyArray
from cfilt._model.checks import Checks
from cfilt._timeline.clock import Clock

_LEAST_ROOM = 256  # where traced values hide how many jumps to expect
_MOST_JUMPS = 10**7


class Path(NamedTuple):
    times: Times  # of the jumps; those that do not happen lie at the end
    modes: Int[Array, " jumps+1"]  # the first, and the one after each jump


def room_for_jumps(rates: AnyArray, clock: Clock) -> int:
    """A number of jumps that is practically never exceeded."""
    stamps = [stamps.times for stamps in clock.sensors.values()]
    times = stamps if clock.at is None else [*stamps, clock.at]
    if is_traced((rates, times, clock.start())):
        return max(_LEAST_ROOM, sum(map(len, stamps)))
    span = max([np.max(each - clock.start(), initial=0) for each in times], default=0)
    expected = float(span * abs(np.asarray(rates)).max())
    if expected > _MOST_JUMPS:
        raise ValueError(
            f"Bank: rates allow about {expected:.3g} jumps over these times, too many to draw. "
            "Check that the rates and the stamps have the same unit."
        )
    # A power of two, so that similar calls share a compilation.
    return 2 ** math.ceil(math.log2(expected + 8 * math.sqrt(expected) + 16))


def choose(key: PRNGKeyArray, weights: Float[Array, " k"]) -> Int[Array, ""]:
    return jax.random.categorical(key, jnp.log(lax.stop_gradient(weights))).astype(jnp.int32)


def draw_path(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    rates: Float[Array, "k k"],
    clock: Clock,
    end: Times,
    room: int,
    checks: Checks,
) -> Path:
    rates = lax.stop_gradient(jnp.where(jnp.eye(len(rates), dtype=bool), 0, rates))
    rates, span = rates.astype(widest_float()), lax.stop_gradient(end - clock.start())

    def jump(now: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], tuple]:
        (elapsed, mode), (for_wait, for_mode) = now, jax.random.split(key)
        leaving = rates[mode].sum()
        wait = jax.random.exponential(for_wait, dtype=rates.dtype) / leaving
        elapsed = jnp.where(leaving > 0, elapsed + wait, jnp.inf)
        now = elapsed, jnp.where(elapsed < span, choose(for_mode, rates[mode]), mode)
        return now, now

    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(jnp.arange(room + 1))
    elapsed, modes = lax.scan(jump, (jnp.zeros((), rates.dtype), first), keys)[1]
    checks.forbid(
        lambda _, one_more, span: one_more < span,
        elapsed[-1],
        span,
        message=f"Bank: the mode jumped more than {room} times. Pass a larger max_jumps.",
        exception=RuntimeError,
    )
    happens = elapsed[:-1] < span
    elapsed = jnp.where(happens, elapsed[:-1], 0)
    if clock.step is not None:
        # A map takes each step in the mode that holds when the step ends.
        elapsed = jnp.floor(elapsed / clock.step) * clock.step
    times = clock.start()[None].shifted(elapsed).replaced(~happens, end[None]).at_most(end[None])
    return Path(times, jnp.append(first, modes[:-1]))
