"""The solvers: two ways to choose a direction, and one search along it.

A trial gain that is unstable costs infinity and is never accepted, so no iterate is unstable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.jump.point import Gains, Point
from cfilt._math.elimination import reciprocal
from cfilt._math.pytrees import either

_SUFFICIENT = 0.1  # the share of the promised decrease that a step must deliver
_STALE = 16  # the drift in curvature after which L-BFGS starts afresh
_LBFGS = optax.scale_by_lbfgs(memory_size=20)


class Rule(NamedTuple):
    """`turn` gives a direction and the next memory; a step goes at most `reach` along it."""

    remember: Callable[[Point], Any]
    turn: Callable[[Point, Any], tuple[Gains, Any]]
    reach: Float[Array, ""] | float


class _Memory(NamedTuple):
    state: Any
    curvatures: Gains  # these and the cost set the units in which optax sees the problem
    cost: Float[Array, ""]
    held: Bool[Array, "*times n m"]


def _blank_memory(point: Point) -> _Memory:
    return _Memory(_LBFGS.init(point.gain), point.curvatures(), point.cost, point.held)


@jax.jit
def _turn_by_lbfgs(point: Point, memory: _Memory) -> tuple[Gains, _Memory]:
    blank = _blank_memory(point)
    now, then = blank.curvatures, memory.curvatures
    stale = (now > _STALE * then) | (then > _STALE * now) | (point.held != memory.held)
    memory = either(stale.any(), blank, memory)
    unit = jnp.where(point.held, 0, jnp.sqrt(memory.cost * reciprocal(memory.curvatures)))
    slope = point.gradient * unit * reciprocal(memory.cost)
    with jax.numpy_dtype_promotion("standard"):
        update, state = _LBFGS.update(slope, memory.state, point.gain * reciprocal(unit))
    descends = (update * slope).sum() > 0
    direction = jnp.where(point.held, point.step, -unit * jnp.where(descends, update, slope))
    return direction, either(descends, memory._replace(state=state), blank)


FULL_STEPS = Rule(lambda _: None, lambda point, _: (point.step, None), reach=1.0)
LBFGS = Rule(_blank_memory, _turn_by_lbfgs, reach=1.0)


def solver_rule(by_gradient: Bool[Array, ""]) -> Rule:
    """L-BFGS or the paper's iteration, from one compiled program.

    The iteration goes at most halfway: plain substitution overshoots where V is singular.
    """

    def turn(point: Point, memory: _Memory) -> tuple[Gains, _Memory]:
        return lax.cond(by_gradient, _turn_by_lbfgs, lambda p, m: (p.step, m), point, memory)

    return Rule(_blank_memory, turn, reach=jnp.where(by_gradient, 1.0, 0.5))


class _Search(NamedTuple):
    point: Point
    direction: Gains
    memory: Any
    length: Float[Array, ""]
    trials: Int[Array, ""]


def descend(
    evaluate: Callable[[Gains], Point],
    rule: Rule,
    gain: Gains,
    bound: Gains,
    *,
    done: Callable[[Point], Bool[Array, ""]],
    max_steps: Int[Array, ""] | int,
    noise: float,
) -> Point:
    """Go downhill from `gain` until `done`. `noise` is the relative error of a cost.

    Each pass of the loop tries one gain, the first too, so that `evaluate` is compiled once.
    """
    evaluate = jax.jit(evaluate)
    eps = jnp.finfo(gain.dtype).eps

    def unfinished(search: _Search) -> Bool[Array, ""]:
        alive = jnp.isfinite(search.point.cost) & (search.length > eps)
        return (search.trials == 0) | (alive & (search.trials <= max_steps) & ~done(search.point))

    def attempt(search: _Search) -> _Search:
        here, first = search.point, search.trials == 0
        there = evaluate(jnp.clip(here.gain + search.length * search.direction, -bound, bound))
        move = there.gain - here.gain
        promised, remaining = (here.gradient * move).sum(), (there.gradient * move).sum()
        lower = there.cost <= here.cost + _SUFFICIENT * promised
        # Near the minimum the decrease is lost in the noise, and the slopes tell it instead.
        level = abs(there.cost - here.cost) <= noise * here.cost
        flatter = (promised + remaining) / 2 <= _SUFFICIENT * promised
        accepted = first | ((promised < 0) & jnp.where(level, flatter, lower))
        direction, memory = rule.turn(there, search.memory)
        longer = jnp.minimum(4 * search.length, reach)
        return either(
            accepted,
            _Search(there, direction, memory, longer, search.trials + 1),
            search._replace(length=search.length / 2, trials=search.trials + 1),
        )

    shapes = jax.eval_shape(evaluate, gain)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)._replace(gain=gain)
    reach = jnp.asarray(rule.reach, gain.dtype)
    start = _Search(blank, jnp.zeros_like(gain), rule.remember(blank), reach, jnp.int32(0))
    return lax.while_loop(unfinished, attempt, start).point
