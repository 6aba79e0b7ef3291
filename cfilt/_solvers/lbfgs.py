"""L-BFGS, and the line search with bounds that `fit` and the gain designs share.

The line search asks for one point at a time, so the loss is compiled once. A point where the loss
is not finite is never accepted. A subclass of `AbstractDescent` chooses the directions, since only
it knows how to precondition its problem.

optax's line searches are not used because they call the loss themselves, and each call is one more
filter to compile. optimistix's L-BFGS is not used because it has no bounds, and its line search
can only shorten a step and cannot see a decrease that rounding hides.

Liu and Nocedal, "On the limited memory BFGS method for large scale optimization". Bertsekas,
"Projected Newton methods for optimization problems with simple constraints". Hager and Zhang, "A
new conjugate gradient method with guaranteed descent and an efficient line search".
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.pytrees import tree_where

Scalar = Float[Array, ""]
Vector = Float[Array, "*shape"]

_TWO_LOOP_RECURSION = optax.scale_by_lbfgs(memory_size=20)
_CURVATURE = 0.9  # the constant of Wolfe's curvature condition
_TRIES = 30  # the most steps that a Wolfe search tries along one line


class Point(NamedTuple):
    """One evaluation of the loss."""

    x: Vector
    value: Scalar
    gradient: Vector
    aux: PyTree = None

    @staticmethod
    def unknown(x: Vector, aux: PyTree = None) -> "Point":
        return Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x), aux)

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class LBFGS(NamedTuple):
    """The latest steps and changes of the gradient, which approximate the inverse Hessian."""

    history: optax.OptState

    @staticmethod
    def empty(x: Vector) -> "LBFGS":
        history = _TWO_LOOP_RECURSION.init(x)
        return LBFGS(history._replace(weights_memory=history.weights_memory.astype(x.dtype)))

    def direction(self, x: Vector, gradient: Vector) -> tuple[Vector, "LBFGS"]:
        """The quasi-Newton step. An entry whose gradient has always been zero does not move."""
        with jax.numpy_dtype_promotion("standard"):  # optax mixes kinds of integers
            ascent, history = _TWO_LOOP_RECURSION.update(gradient, self.history, x)
        return -ascent, LBFGS(history)


class Bracket(NamedTuple):
    too_short: Scalar
    too_long: Scalar
    tries: Int[Array, ""]


class Search(NamedTuple):
    """A line search, whose next trial is `length` times `direction` away from `best`."""

    best: Point
    memory: PyTree  # what the subclass needs to choose the next direction
    direction: Vector
    length: Scalar
    stalled: Bool[Array, ""]
    bracket: Bracket | None


class AbstractDescent(abc.ABC):
    """Minimizes by a line search along each direction, projected onto `abs(x) <= bound`."""

    bound: Vector | None = None
    wolfe = True  # bracket a step that meets Wolfe's conditions; otherwise only backtrack by halves
    decrease = 1e-4  # the constant of Armijo's condition

    @abc.abstractmethod
    def slack(self, value: Scalar) -> Scalar:
        """The difference from this value of the loss that may be rounding error."""

    @abc.abstractmethod
    def next_line(self, search: Search, point: Point) -> Search:
        """The line from `point`, which `search` has accepted."""

    def line(self, origin: Point, memory: PyTree, direction: Vector, length: Scalar) -> Search:
        zero = jnp.zeros_like(length)
        bracket = Bracket(zero, zero + jnp.inf, jnp.int32(0)) if self.wolfe else None
        return Search(origin, memory, direction, length, jnp.asarray(False), bracket)

    def begin(self, x: Vector, memory: PyTree, aux: PyTree = None) -> Search:
        """A search whose first trial is `x`, which is accepted whatever the loss is."""
        return self.line(Point.unknown(x, aux), memory, jnp.zeros_like(x), jnp.ones((), x.dtype))

    def trial(self, search: Search) -> Vector:
        x = search.best.x + search.length * search.direction
        return x if self.bound is None else jnp.clip(x, -self.bound, self.bound)

    def tell(self, search: Search, point: Point) -> Search:
        """Take the loss at the trial, and go on along this line or the next."""
        best, length = search.best, search.length
        direction = search.direction if self.bound is None else (point.x - best.x) / length
        before, after = dot(best.gradient, direction), dot(point.gradient, direction)
        rise, slack, predicted = point.value - best.value, self.slack(best.value), length * before
        downhill, armijo = point.finite & (before < 0), rise <= self.decrease * predicted
        # Near the minimum, rounding hides the decrease that the directional derivatives still show.
        if search.bracket is None:
            flatter = (before + after) / 2 <= self.decrease * before
            accepted = downhill & jnp.where(abs(rise) <= slack, flatter, armijo)
            retry = search._replace(length=length / 2)
        else:
            short, long, tries = search.bracket
            lower = downhill & (armijo | ((rise <= slack) & (after <= -_CURVATURE * before)))
            last = tries >= _TRIES
            accepted = lower & ((after >= _CURVATURE * before) | jnp.isfinite(long) | last)
            # Shorten to the minimum of the parabola through both values, or else to a quarter.
            factor = jnp.clip(0.5 / (1 - rise / predicted), 0.1, 0.5)
            factor = jnp.where(point.finite & jnp.isfinite(factor), factor, 0.25)
            longer = 3 * length, Bracket(length, long, tries + 1)
            shorter = short + factor * (length - short), Bracket(short, length, tries + 1)
            length, bracket = tree_where(lower, longer, shorter)
            retry = search._replace(length=length, stalled=last, bracket=bracket)
        return tree_where(accepted | jnp.isinf(best.value), self.next_line(search, point), retry)

    def run(
        self,
        evaluate: Callable[[Vector], Point],
        search: Search,
        done: Callable[[Point], Bool[Array, ""]],
        max_steps: Int[Array, ""] | int,
    ) -> tuple[Point, Bool[Array, ""]]:
        """Evaluate the start, then at most `max_steps` trials until a point is `done`.

        Returns the best point, and whether the steps ran out.
        """

        def unfinished(carry: tuple[Search, Array]) -> Bool[Array, ""]:
            search, count = carry
            moving = ~search.stalled & (search.length > jnp.finfo(search.length.dtype).eps)
            wanted = search.best.finite & (count <= max_steps) & ~done(search.best)
            return (count == 0) | (moving & wanted)

        def advance(carry: tuple[Search, Array]) -> tuple[Search, Array]:
            search, count = carry
            return self.tell(search, evaluate(self.trial(search))), count + 1

        search, count = lax.while_loop(unfinished, advance, (search, jnp.int32(0)))
        return search.best, (count > max_steps) & ~done(search.best)


def dot(a: Vector, b: Vector) -> Scalar:
    return (a * b).sum()
