"""L-BFGS, and the line search with bounds that `fit` and the gain designs share.

The line search asks for one point at a time, so the loss is compiled once. A point where the loss
is not finite is never accepted. A subclass of `AbstractDescent` chooses the directions, since only
it knows how to precondition its problem.

optax's L-BFGS is not used because it cannot run on the host. Its line searches also call the loss
themselves, and each call is one more filter to compile. optimistix's has no bounds, and its line
search can only shorten a step and cannot see a decrease that rounding hides.

Liu and Nocedal, "On the limited memory BFGS method for large scale optimization". Bertsekas,
"Projected Newton methods for optimization problems with simple constraints". Hager and Zhang, "A
new conjugate gradient method with guaranteed descent and an efficient line search".
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._solvers.backend import namespace, scan, select

Scalar = Float[Array, ""]
Vector = Float[Array, "*shape"]

_MEMORY = 20  # the pairs of a step and a change of the gradient that are kept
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
        xp = namespace(x)
        return Point(x, xp.full((), xp.inf, x.dtype), xp.zeros_like(x), aux)

    @property
    def finite(self) -> Bool[Array, ""]:
        xp = namespace(self.value, self.gradient)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()


class LBFGS(NamedTuple):
    """The latest steps and changes of the gradient, which approximate the inverse Hessian."""

    is_empty: Bool[Array, ""]
    x: Vector  # this and the gradient are those of the latest point
    gradient: Vector
    steps: Float[Array, "memory *shape"]  # newest first
    changes: Float[Array, "memory *shape"]
    weights: Float[Array, " memory"]  # 1 / (step' change), or zero for no pair

    @staticmethod
    def empty(x: Vector) -> "LBFGS":
        xp = namespace(x)
        pairs, weights = xp.zeros((_MEMORY, *x.shape), x.dtype), xp.zeros(_MEMORY, x.dtype)
        return LBFGS(xp.asarray(True), xp.zeros_like(x), xp.zeros_like(x), pairs, pairs, weights)

    def direction(
        self, x: Vector, gradient: Vector, preconditioner: Callable[[Vector], Vector] = lambda v: v
    ) -> tuple[Vector, "LBFGS"]:
        """The quasi-Newton step. An entry whose gradient has always been zero does not move.

        `preconditioner` multiplies by a guess at the inverse Hessian.
        """
        xp = namespace(x, gradient)
        step = xp.where(self.is_empty, 0, x - self.x)
        change = xp.where(self.is_empty, 0, gradient - self.gradient)
        curvature, squares = dot(step, change), dot(change, preconditioner(change))
        newest = step, change, xp.where(curvature == 0, 0, 1 / curvature)
        pairs = tuple(
            xp.concatenate([new[None], old[:-1]])
            for new, old in zip(newest, (self.steps, self.changes, self.weights), strict=True)
        )
        # The first step is at most 1 long. Later ones start from the latest curvature.
        first = xp.minimum(1, 1 / xp.sqrt(dot(gradient, preconditioner(gradient))))
        scale = xp.where(self.is_empty, first, xp.where(squares > 0, curvature / squares, 1))
        ascent = _two_loop_recursion(gradient, pairs, lambda v: scale * preconditioner(v))
        return -ascent, LBFGS(xp.asarray(False), x, gradient, *pairs)


def _two_loop_recursion(
    gradient: Vector, pairs: tuple[Array, ...], initial: Callable[[Vector], Vector]
) -> Vector:
    """The approximate inverse Hessian times the gradient."""

    def to_older(vector: Vector, pair: tuple[Array, ...]) -> tuple[Vector, Scalar]:
        step, change, weight = pair
        share = weight * dot(step, vector)
        return vector - share * change, share

    def to_newer(vector: Vector, pair: tuple[Array, ...]) -> tuple[Vector, Scalar]:
        step, change, weight, share = pair
        return vector + (share - weight * dot(change, vector)) * step, share

    vector, shares = scan(to_older, gradient, pairs)
    return scan(to_newer, initial(vector), (*pairs, shares), reverse=True)[0]


class Bracket(NamedTuple):
    too_short: Scalar
    too_long: Scalar
    tries: Int[Array, ""]


class LineSearch(NamedTuple):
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
    def next_line(self, search: LineSearch, point: Point) -> LineSearch:
        """The line from `point`, which `search` has accepted."""

    def line(self, origin: Point, memory: PyTree, direction: Vector, length: Scalar) -> LineSearch:
        xp = namespace(direction)
        zero = xp.zeros_like(length)
        bracket = Bracket(zero, zero + xp.inf, xp.int32(0)) if self.wolfe else None
        return LineSearch(origin, memory, direction, length, xp.asarray(False), bracket)

    def begin(self, x: Vector, memory: PyTree, aux: PyTree = None) -> LineSearch:
        """A search whose first trial is `x`, which is accepted whatever the loss is."""
        xp = namespace(x)
        return self.line(Point.unknown(x, aux), memory, xp.zeros_like(x), xp.ones((), x.dtype))

    def trial(self, search: LineSearch) -> Vector:
        x = search.best.x + search.length * search.direction
        return x if self.bound is None else x.clip(-self.bound, self.bound)

    def tell(self, search: LineSearch, point: Point) -> LineSearch:
        """Take the loss at the trial, and go on along this line or the next."""
        best, length, xp = search.best, search.length, namespace(point.x)
        direction = search.direction if self.bound is None else (point.x - best.x) / length
        before, after = dot(best.gradient, direction), dot(point.gradient, direction)
        rise, slack, predicted = point.value - best.value, self.slack(best.value), length * before
        downhill, armijo = point.finite & (before < 0), rise <= self.decrease * predicted
        # Near the minimum, rounding hides the decrease that the directional derivatives still show.
        if search.bracket is None:
            flatter = (before + after) / 2 <= self.decrease * before
            accepted = downhill & xp.where(abs(rise) <= slack, flatter, armijo)
            retry = search._replace(length=length / 2)
        else:
            short, long, tries = search.bracket
            lower = downhill & (armijo | ((rise <= slack) & (after <= -_CURVATURE * before)))
            last = tries >= _TRIES
            accepted = lower & ((after >= _CURVATURE * before) | xp.isfinite(long) | last)
            # Shorten to the minimum of the parabola through both values, or else to a quarter.
            factor = xp.clip(0.5 / (1 - rise / predicted), 0.1, 0.5)
            factor = xp.where(point.finite & xp.isfinite(factor), factor, 0.25)
            longer = 3 * length, Bracket(length, long, tries + 1)
            shorter = short + factor * (length - short), Bracket(short, length, tries + 1)
            length, bracket = select(lower, lambda: longer, shorter)
            retry = search._replace(length=length, stalled=last, bracket=bracket)
        return select(accepted | xp.isinf(best.value), lambda: self.next_line(search, point), retry)

    def run(
        self,
        evaluate: Callable[[Vector], Point],
        search: LineSearch,
        done: Callable[[Point], Bool[Array, ""]],
        max_steps: Int[Array, ""] | int,
    ) -> tuple[Point, Bool[Array, ""]]:
        """Evaluate the start, then at most `max_steps` trials until a point is `done`.

        Returns the best point, and whether the steps ran out.
        """

        def unfinished(carry: tuple[LineSearch, Array]) -> Bool[Array, ""]:
            search, count = carry
            moving = ~search.stalled & (search.length > jnp.finfo(search.length.dtype).eps)
            wanted = search.best.finite & (count <= max_steps) & ~done(search.best)
            return (count == 0) | (moving & wanted)

        def advance(carry: tuple[LineSearch, Array]) -> tuple[LineSearch, Array]:
            search, count = carry
            return self.tell(search, evaluate(self.trial(search))), count + 1

        search, count = lax.while_loop(unfinished, advance, (search, jnp.int32(0)))
        return search.best, (count > max_steps) & ~done(search.best)


def dot(a: Vector, b: Vector) -> Scalar:
    return (a * b).sum()
