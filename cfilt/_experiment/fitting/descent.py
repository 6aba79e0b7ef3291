"""The search with an optax optimizer of the user's choice."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._experiment.fitting.curvature import Curvature
from cfilt._experiment.fitting.landscape import Landscape, Point, dot
from cfilt._math.pytrees import either

_PATIENCE = 10  # idle steps in a row; with momentum a single one is only a turning point
_RETREATS = 30


class State(NamedTuple):
    best: Point  # the latest that was finite
    trial: Float[Array, " n"]
    stalled: Bool[Array, ""]
    inner: optax.OptState
    negligible: Float[Array, ""]  # the gain below which a step counts as idle
    idle: Int[Array, ""]
    retreats: Int[Array, ""]


class Descent:
    """The optimizer sees the free coordinates as a pytree like `params`, so that masks work."""

    def __init__(
        self,
        landscape: Landscape,
        optimizer: optax.GradientTransformation,
        loss: Callable[[Float[Array, " n"]], Float[Array, ""]],
        unravel: Callable[[Float[Array, " n"]], PyTree],
    ):
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._precision, self._loss, self._unravel = landscape.precision, loss, unravel

    def start(self, x: Float[Array, " n"]) -> State:
        inner, zero = self._optimizer.init(self._unravel(x)), jnp.int32(0)
        negligible = jnp.asarray(self._precision.tolerance / 100, x.dtype)
        return State(Point.unknown(x), x, jnp.asarray(False), inner, negligible, zero, zero)

    def resume(self, state: State, curvature: Curvature) -> State:
        """It was slow and not done, so its steps must be smaller still to count as idle."""
        return state._replace(
            stalled=jnp.asarray(False), negligible=state.negligible / 30, idle=jnp.int32(0)
        )

    def absorb(self, state: State, point: Point) -> State:
        gradient = self._unravel(point.gradient)
        updates, inner = self._optimizer.update(
            gradient,
            state.inner,
            self._unravel(point.x),
            value=point.value,
            grad=gradient,
            value_fn=lambda free: self._loss(ravel_pytree(free)[0]),
        )
        step = ravel_pytree(updates)[0].astype(point.x.dtype)
        idle = jnp.where(abs(dot(step, point.gradient)) < state.negligible, state.idle + 1, 0)
        moved = State(
            point, point.x + step, idle >= _PATIENCE, inner, state.negligible, idle, jnp.int32(0)
        )
        retreated = state._replace(
            trial=(state.best.x + state.trial) / 2,
            stalled=(state.retreats >= _RETREATS) | ~state.best.finite,
            retreats=state.retreats + 1,
        )
        return either(point.finite, moved, retreated)
