"""The loop of a fit: search, measure the curvature, and go on if that shows no minimum.

Both halves ask for one point at a time. The loss and its gradient thus appear once in the
program, and a fit compiles in little more than the time of that gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._experiment.fitting import curvature
from cfilt._experiment.fitting.coordinates import Coordinates
from cfilt._experiment.fitting.descent import Descent
from cfilt._experiment.fitting.landscape import DOUBLE, SINGLE, Landscape, Point
from cfilt._experiment.fitting.lbfgs import LBFGS
from cfilt._experiment.progress import Progress
from cfilt._math.pytrees import either

_ROUNDS = 10


class Minimum(NamedTuple):
    point: Point  # not finite only if the start was not
    curvature: curvature.Curvature
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _State(NamedTuple):
    search: Any
    measured: curvature.Curvature
    measuring: Bool[Array, ""]
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


def minimize(
    loss: Callable[[PyTree], Float[Array, ""]],
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation | None,
    max_steps: Int[Array, ""] | int,
    progress: Progress | None = None,
) -> Minimum:
    """`loss` takes the constrained parameters, and is minus a log-density."""

    def free_loss(x: Float[Array, " n"]) -> Float[Array, ""]:
        return loss(coordinates.params(x))

    start = coordinates.start
    evaluate = jax.jit(jax.value_and_grad(free_loss))  # so that the loop reuses the trace below
    dtypes = [part.dtype for part in jax.tree.leaves(coordinates.unravel(start))]
    dtypes.append(evaluate.eval_shape(start)[0].dtype)
    precision = DOUBLE if all(dtype.itemsize == 8 for dtype in dtypes) else SINGLE
    landscape = Landscape(precision, coordinates.scale)
    searcher: Any = (
        LBFGS(landscape)
        if optimizer is None
        else Descent(landscape, optimizer, free_loss, coordinates.unravel)
    )

    def search(state: _State, point: Point) -> _State:
        found, steps = searcher.absorb(state.search, point), state.steps + 1
        if progress is not None:
            progress.update(steps, found.best.value)
        measuring = found.stalled | (steps >= max_steps)
        measured = curvature.begin(found.best, landscape)
        return _State(found, measured, measuring, steps, state.rounds, ~found.best.finite)

    def measure(state: _State, point: Point) -> _State:
        measured = curvature.absorb(state.measured, point, landscape)
        state = state._replace(measured=measured)
        spent = (state.steps >= max_steps) | (state.rounds >= _ROUNDS)
        done = spent | (measured.gain <= precision.tolerance)
        resumed = state._replace(
            search=searcher.resume(state.search, measured),
            measuring=jnp.asarray(False),
            rounds=state.rounds + 1,
            done=done,
        )
        return either(measured.done, resumed, state)

    def advance(state: _State) -> _State:
        x = jnp.where(state.measuring, state.measured.trial, state.search.trial)
        value, gradient = evaluate(x)
        point = Point(x, value.astype(x.dtype), gradient)
        return lax.cond(state.measuring, measure, search, state, point)

    no, unmeasured = jnp.asarray(False), curvature.begin(Point.unknown(start), landscape)
    first = _State(searcher.start(start), unmeasured, no, jnp.int32(0), jnp.int32(1), no)
    last = lax.while_loop(lambda state: ~state.done, advance, first)
    if progress is not None:
        progress.close(last.steps)
    measured = last.measured
    converged = measured.done & (measured.gain <= precision.tolerance)
    return Minimum(measured.center, measured, converged, last.steps)
