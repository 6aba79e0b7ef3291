"""Minimize a negative log-density over a pytree of constrained parameters.

`minimize` alternates between a search and an estimate of the Hessian, until the Hessian shows a
minimum. Both ask for one point at a time, so the loss and its gradient are compiled once.
`minimize_on_host` runs the same steps in NumPy, which saves compiling them.

Nocedal and Wright, "Numerical Optimization".
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.lazy import LazyModule
from cfilt._base.pytrees import tree_where
from cfilt._solvers.backend import cond, matvec, namespace, select, vecmat, while_loop
from cfilt._solvers.compiled_loss import CompiledLoss
from cfilt._solvers.hessian import DOUBLE, SINGLE, HessianEstimate, Scaling
from cfilt._solvers.lbfgs import LBFGS, AbstractDescent, Point, Scalar, Search, Vector, dot
from cfilt._solvers.parameters import Coordinates
from cfilt._solvers.progress import Progress

if TYPE_CHECKING:
    import optax
else:
    optax = LazyModule("optax")

_ROUNDS = 10  # the most times that the search and the Hessian alternate
_MAX_FIRST_STEP = 2.0  # in typical moves, since a longer one may land where the loss is flat
_PATIENCE = 10  # negligible steps in a row; with momentum a single one is only a turning point
_MAX_HALVINGS = 30


class Minimum(NamedTuple):
    point: Point  # not finite only if the start was not
    hessian: HessianEstimate
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _State(NamedTuple):
    search: "Search | _OptaxState"
    hessian: HessianEstimate
    aux: PyTree  # of the Hessian's center
    probing: Bool[Array, ""]  # the next point is for the Hessian, and not for the search
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


def minimize(
    loss: Callable[[PyTree], Any],
    coordinates: Coordinates,
    optimizer: "optax.GradientTransformation | None",
    max_steps: Int[Array, ""] | int,
    progress: Progress | None = None,
    *,
    has_aux: bool = False,
) -> Minimum:
    """`loss` takes the constrained parameters. Without an `optimizer`, the search is L-BFGS.

    With `has_aux`, the loss also returns a pytree, which becomes the `aux` of the minimum.
    """

    def free_loss(x: Vector) -> tuple[Scalar, PyTree]:
        result = loss(coordinates.params(x))
        return result if has_aux else (result, None)

    def evaluate(x: Vector) -> Point:
        (value, aux), gradient = differentiated(x)
        return Point(x, value.astype(x.dtype), gradient, aux)

    # The `jit` lets the loop reuse the trace that gives the shapes.
    differentiated = jax.jit(jax.value_and_grad(free_loss, has_aux=True))
    value, aux = differentiated.eval_shape(coordinates.start)[0]
    scaling = _scaling(coordinates, value.dtype)
    descent: Any = _PreconditionedDescent(scaling)
    if optimizer is not None:
        tolerance = scaling.precision.tolerance
        descent = _OptaxDescent(
            optimizer, lambda x: free_loss(x)[0], coordinates.unravel, tolerance
        )
    return _alternate(evaluate, coordinates.start, aux, descent, scaling, max_steps, progress)


def minimize_on_host(
    loss: CompiledLoss, coordinates: Coordinates, max_steps: int, progress: Progress | None = None
) -> Minimum:
    """`minimize` by L-BFGS, for `coordinates` of NumPy arrays. Only the loss is compiled."""
    scaling, start = _scaling(coordinates, loss.dtype), coordinates.start.astype(np.float64)
    descent = _PreconditionedDescent(scaling)
    with np.errstate(
        all="ignore"
    ):  # the search relies on infinity and NaN, as compiled code has them
        return _alternate(loss.evaluate, start, loss.aux, descent, scaling, max_steps, progress)


def _scaling(coordinates: Coordinates, loss_dtype: np.dtype) -> Scaling:
    is_double = all(dtype.itemsize == 8 for dtype in (*coordinates.dtypes, loss_dtype))
    return Scaling(DOUBLE if is_double else SINGLE, coordinates.scale)


def _alternate(
    evaluate: Callable[[Vector], Point],
    start: Vector,
    aux_shapes: PyTree[jax.ShapeDtypeStruct],
    descent: Any,  # a `_PreconditionedDescent` or an `_OptaxDescent`
    scaling: Scaling,
    max_steps: Int[Array, ""] | int,
    progress: Progress | None,
) -> Minimum:
    xp, tolerance = namespace(start), scaling.precision.tolerance

    def search(state: _State, point: Point) -> _State:
        found = descent.tell(state.search, point._replace(aux=None))
        steps = state.steps + 1
        if progress is not None:
            progress.update(steps, found.best.value)
        aux = select((found.best.x == point.x).all(), lambda: point.aux, state.aux)
        probing = found.stalled | (steps >= max_steps)
        hessian = HessianEstimate.start(found.best, scaling)
        return _State(found, hessian, aux, probing, steps, state.rounds, ~found.best.finite)

    def probe(state: _State, point: Point) -> _State:
        state = state._replace(hessian=state.hessian.tell(point._replace(aux=None), scaling))

        def resumed() -> _State:
            spent = (state.steps >= max_steps) | (state.rounds >= _ROUNDS)
            return state._replace(
                search=descent.resume(state.search, state.hessian),
                probing=xp.asarray(False),
                rounds=state.rounds + 1,
                done=spent | (state.hessian.predicted_decrease <= tolerance),
            )

        return select(state.hessian.done, resumed, state)

    def advance(state: _State) -> _State:
        trial = descent.trial(state.search)
        point = evaluate(select(state.probing, lambda: state.hessian.trial, trial))
        return cond(state.probing, lambda: probe(state, point), lambda: search(state, point))

    no, unknown = xp.asarray(False), HessianEstimate.start(Point.unknown(start), scaling)
    aux = jax.tree.map(lambda part: xp.zeros(part.shape, part.dtype), aux_shapes)
    first = _State(descent.start(start), unknown, aux, no, xp.int32(0), xp.int32(1), no)
    _, hessian, aux, _, steps, *_ = while_loop(lambda state: ~state.done, advance, first)
    if progress is not None:
        progress.close(steps)
    converged = hessian.done & (hessian.predicted_decrease <= tolerance)
    return Minimum(hessian.center._replace(aux=aux), hessian, converged, steps)


class _Memory(NamedTuple):
    lbfgs: LBFGS
    basis: Float[Array, "n n"]  # the loss is taken to curve about equally along these rows
    position: Vector  # this and the direction are in that basis
    direction: Vector


class _PreconditionedDescent(AbstractDescent):
    """L-BFGS, preconditioned by the typical moves at first, and later by the Hessian."""

    def __init__(self, scaling: Scaling):
        self._precision, self._scale = scaling

    def start(self, x: Vector, basis: Float[Array, "n n"] | None = None) -> Search:
        xp = namespace(x)
        basis, zeros = xp.diag(self._scale(x)) if basis is None else basis, xp.zeros_like(x)
        return self.begin(x, _Memory(LBFGS.empty(x), basis, zeros, zeros))

    def resume(self, search: Search, hessian: HessianEstimate) -> Search:
        return self.start(hessian.lowest, hessian.basis)

    def slack(self, value: Scalar) -> Scalar:
        return self._precision.slack(value)

    def next_line(self, search: Search, point: Point) -> Search:
        lbfgs, basis, position, direction = search.memory
        position, gradient = position + search.length * direction, matvec(basis, point.gradient)
        # A step of negative curvature would make the next direction point uphill.
        convex = dot(point.gradient, search.direction) > dot(search.best.gradient, search.direction)
        lbfgs = select(~convex, lambda: LBFGS.empty(position), lbfgs)
        direction, lbfgs = lbfgs.direction(position, gradient)
        step = vecmat(direction, basis)
        longest = _MAX_FIRST_STEP / abs(step / self._scale(point.x)).max()
        length = namespace(step).minimum(1, longest)
        line = self.line(point, _Memory(lbfgs, basis, position, direction), step, length)
        return line._replace(stalled=~(-dot(gradient, direction) / 2 > self._precision.target))


class _OptaxState(NamedTuple):
    best: Point  # the latest point that was finite
    proposal: Vector
    stalled: Bool[Array, ""]
    inner: "optax.OptState"
    negligible: Scalar  # the decrease below which a step counts as idle
    idle: Int[Array, ""]
    halvings: Int[Array, ""]


class _OptaxDescent(NamedTuple):
    """The user's optimizer. It sees the coordinates as a pytree like `params`, so masks work."""

    optimizer: "optax.GradientTransformation"
    loss: Callable[[Vector], Scalar]
    unravel: Callable[[Vector], PyTree]
    tolerance: float

    def start(self, x: Vector) -> _OptaxState:
        inner, zero = self.optimizer.init(self.unravel(x)), jnp.int32(0)
        negligible = jnp.asarray(self.tolerance / 100, x.dtype)
        return _OptaxState(Point.unknown(x), x, jnp.asarray(False), inner, negligible, zero, zero)

    def resume(self, state: _OptaxState, hessian: HessianEstimate) -> _OptaxState:
        """The search stalled short of the minimum, so only smaller steps may count as idle."""
        negligible = state.negligible / 30
        return state._replace(stalled=jnp.asarray(False), negligible=negligible, idle=jnp.int32(0))

    def trial(self, state: _OptaxState) -> Vector:
        return state.proposal

    def tell(self, state: _OptaxState, point: Point) -> _OptaxState:
        gradient = self.unravel(point.gradient)
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.inner,
            self.unravel(point.x),
            value=point.value,
            grad=gradient,
            value_fn=lambda free: self.loss(ravel_pytree(free)[0]),
        )
        step = ravel_pytree(updates)[0].astype(point.x.dtype)
        idle = jnp.where(abs(dot(step, point.gradient)) < state.negligible, state.idle + 1, 0)
        moved = _OptaxState(
            point, point.x + step, idle >= _PATIENCE, inner, state.negligible, idle, jnp.int32(0)
        )
        halved = state._replace(
            proposal=(state.best.x + state.proposal) / 2,
            stalled=(state.halvings >= _MAX_HALVINGS) | ~state.best.finite,
            halvings=state.halvings + 1,
        )
        return tree_where(point.finite, moved, halved)
