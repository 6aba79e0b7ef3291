"""Minimize a negative log-density over a pytree of constrained parameters.

`minimize` alternates between a search and an estimate of the Hessian, until the Hessian shows a
minimum. It then polls a typical move up and down each coordinate, since a narrow minimum may lie
beside a deeper one, as for a frequency. All ask for one point at a time, so the loss and its
gradient are compiled once. `minimize_on_host` runs the same steps in NumPy, which saves compiling
them. Any other loss is `relative`: it is weighted so that a hundredth of its size counts as one
unit of log-density.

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
from cfilt._base.pytrees import replace, tree_where
from cfilt._base.status import ErrorTemplate, Status
from cfilt._solvers.backend import cond, matvec, namespace, select, vecmat, while_loop
from cfilt._solvers.compiled_loss import CompiledLoss
from cfilt._solvers.hessian import DOUBLE, SINGLE, HessianEstimate, Scaling
from cfilt._solvers.lbfgs import LBFGS, AbstractDescent, LineSearch, Point, Scalar, Vector, dot
from cfilt._solvers.parameters import Coordinates
from cfilt._solvers.progress import Progress

if TYPE_CHECKING:
    import optax
else:
    optax = LazyModule("optax")

_ROUNDS = 10  # the most times that the search and the Hessian alternate
_MAX_FIRST_STEP = 2.0  # in typical moves, since a longer one may land where the loss is flat
_NEGLIGIBLE = 1e-3  # of a step's decrease
_PATIENCE = 10  # negligible steps in a row; with momentum a single one is only a turning point
_MAX_HALVINGS = 30
_DEEPER = 0.01  # the decrease for which the search leaves a minimum
_WEIGHTED_SIZE = 100.0  # of a relative loss


class Minimum(NamedTuple):
    point: Point  # not finite only if the start was not
    hessian: HessianEstimate
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _State(NamedTuple):
    search: "LineSearch | _OptaxState"
    hessian: HessianEstimate
    aux: PyTree  # of the Hessian's center
    probing: Bool[Array, ""]  # the next point is for the Hessian or the poll, and not the search
    polled: Int[Array, ""]  # how many points of the poll have been tried
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]
    converged: Bool[Array, ""]
    last_fall: Scalar  # the loss at the last Hessian, if that showed no minimum nearby
    weight: Scalar  # of the loss


def minimize(
    loss: Callable[[PyTree], Any],
    coordinates: Coordinates,
    optimizer: "optax.GradientTransformation | None",
    max_steps: Int[Array, ""] | int,
    progress: Progress | None = None,
    *,
    has_aux: bool = False,
    relative: bool = False,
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
    return _alternate(
        evaluate, coordinates.start, aux, descent, scaling, max_steps, progress, relative
    )


def minimize_on_host(
    loss: CompiledLoss,
    coordinates: Coordinates,
    max_steps: int,
    progress: Progress | None = None,
    *,
    relative: bool = False,
) -> Minimum:
    """`minimize` by L-BFGS, for `coordinates` of NumPy arrays. Only the loss is compiled."""
    scaling, start = _scaling(coordinates, loss.dtype), coordinates.start.astype(np.float64)
    descent = _PreconditionedDescent(scaling)
    # The search relies on infinity and NaN, as compiled code has them.
    with np.errstate(all="ignore"):
        return _alternate(
            loss.evaluate, start, loss.aux, descent, scaling, max_steps, progress, relative
        )


def start_status(
    status: Status,
    preface: str,
    coordinates: Coordinates,
    others: list[tuple[Bool[Array, ""], ErrorTemplate]],
) -> Status:
    """`status`, with the first reason why a search could not start. Each check must hold."""
    checks = [
        (holds, ErrorTemplate(text, ValueError)) for holds, text in coordinates.start_checks()
    ]
    passed, reasons = zip(*checks, *others, strict=True)
    xp, templates = (
        namespace(coordinates.start),
        [ErrorTemplate(f"{preface} {text}", kind) for text, kind in reasons],
    )
    wrong = ~xp.stack(passed)
    code = xp.where(wrong.any(), wrong.argmax() + 1, 0).astype(np.int32)
    return replace(status, _code=code, _templates=tuple(templates))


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
    relative: bool,
) -> Minimum:
    xp, tolerance = namespace(start), scaling.precision.tolerance
    # The user's optimizer could not resume from another point.
    poll_size = 0 if isinstance(descent, _OptaxDescent) else 2 * len(start)

    def search(state: _State, point: Point) -> _State:
        found = descent.tell(state.search, point._replace(aux=None), state.weight)
        steps = state.steps + 1
        if progress is not None:
            progress.update(steps, found.best.value / state.weight)
        aux = select((found.best.x == point.x).all(), lambda: point.aux, state.aux)
        return state._replace(
            search=found,
            hessian=HessianEstimate.start(found.best, scaling),
            aux=aux,
            probing=found.stalled | (steps >= max_steps),
            polled=xp.int32(0),
            steps=steps,
            done=~found.best.finite,
        )

    def next_probe(state: _State) -> Vector:
        x = state.hessian.center.x
        is_axis = xp.arange(len(x), dtype=np.int32) == state.polled // 2
        move = xp.where(state.polled % 2 == 0, 1, -1) * xp.where(is_axis, scaling.scale(x), 0)
        return select(state.hessian.done, lambda: x + move, state.hessian.trial)

    def after_poll(hessian: HessianEstimate, point: Point) -> HessianEstimate:
        value = hessian.center.value
        margin = xp.maximum(_DEEPER, scaling.precision.slack(value))
        is_deeper = point.finite & (point.value < value - margin)
        return select(
            is_deeper, lambda: hessian._replace(falling=is_deeper, lowest=point.x), hessian
        )

    def probe(state: _State, point: Point) -> _State:
        before, point = state.hessian, point._replace(aux=None)
        hessian = cond(
            before.done, lambda: after_poll(before, point), lambda: before.tell(point, scaling)
        )

        def resumed() -> _State:
            value, weight = hessian.center.value, state.weight
            is_stuck = hessian.falling & (state.last_fall - value < scaling.precision.slack(value))
            converged = hessian.predicted_decrease <= tolerance
            if relative:  # the loss may have shrunk, so that smaller changes now count
                factor = _WEIGHTED_SIZE / _size_at(hessian, scaling)
                is_off = xp.isfinite(factor * weight) & (abs(xp.log10(factor)) > 1)
                converged, weight = converged & ~is_off, xp.where(is_off, factor, 1) * weight
            is_spent = (state.steps >= max_steps) | (state.rounds >= _ROUNDS)
            return state._replace(
                search=descent.resume(state.search, hessian),
                probing=xp.asarray(False),
                rounds=state.rounds + 1,
                done=converged | (is_stuck & (weight == state.weight)) | is_spent,
                converged=converged,
                last_fall=xp.where(hessian.falling & (weight == state.weight), value, xp.inf),
                weight=weight,
            )

        state = state._replace(hessian=hessian, polled=state.polled + before.done.astype(np.int32))
        polls = (hessian.predicted_decrease <= tolerance) & (state.polled < poll_size)
        return select(hessian.done & ~polls, resumed, state)

    def weighed(state: _State, first: Point) -> _State:
        size = xp.maximum(abs(first.value), abs(first.gradient * scaling.scale(first.x)).max())
        return state._replace(weight=_WEIGHTED_SIZE / xp.where(first.finite & (size > 0), size, 1))

    def advance(state: _State) -> _State:
        trial = descent.trial(state.search)
        point = evaluate(select(state.probing, lambda: next_probe(state), trial))
        if relative:
            state = select(state.steps == 0, lambda: weighed(state, point), state)
            point = point._replace(
                value=state.weight * point.value, gradient=state.weight * point.gradient
            )
        return cond(state.probing, lambda: probe(state, point), lambda: search(state, point))

    no, unknown = xp.asarray(False), HessianEstimate.start(Point.unknown(start), scaling)
    aux = jax.tree.map(lambda part: xp.zeros(part.shape, part.dtype), aux_shapes)
    one, counts = xp.ones((), start.dtype), (xp.int32(0), xp.int32(0), xp.int32(1))
    first = _State(descent.start(start), unknown, aux, no, *counts, no, no, xp.inf * one, one)
    _, hessian, aux, _, _, steps, _, _, converged, *_ = while_loop(
        lambda state: ~state.done, advance, first
    )
    if progress is not None:
        progress.close(steps)
    return Minimum(hessian.center._replace(aux=aux), hessian, converged, steps)


def _size_at(hessian: HessianEstimate, scaling: Scaling) -> Scalar:
    """That of the loss, or near zero one at which the rounding of `x` does no harm."""
    x, xp = hessian.center.x, namespace(hessian.root)
    curvatures = (hessian.products * xp.maximum(abs(x), scaling.scale(x))[None, :]) ** 2
    return xp.maximum(abs(hessian.center.value), 10 * scaling.precision.eps * curvatures.sum())


class _Memory(NamedTuple):
    lbfgs: LBFGS
    basis: Float[Array, "n n"]  # the loss is taken to curve about equally along these rows
    recent: Scalar  # the sum of the steps' decreases, each halved at every later step


class _PreconditionedDescent(AbstractDescent):
    """L-BFGS, preconditioned by the typical moves at first, and later by the Hessian."""

    def __init__(self, scaling: Scaling):
        self._precision, self._scale = scaling

    def start(self, x: Vector, basis: Float[Array, "n n"] | None = None) -> LineSearch:
        xp = namespace(x)
        basis = xp.diag(self._scale(x)) if basis is None else basis
        recent = xp.asarray(32 * self._precision.tolerance, x.dtype)  # for five steps at least
        return self.begin(x, _Memory(LBFGS.empty(x), basis, recent))

    def resume(self, search: LineSearch, hessian: HessianEstimate) -> LineSearch:
        return self.start(hessian.lowest, hessian.basis)

    def tell(self, search: LineSearch, point: Point, weight: Scalar | float = 1.0) -> LineSearch:
        return super().tell(search, point)

    def slack(self, value: Scalar) -> Scalar:
        return self._precision.slack(value)

    def next_line(self, search: LineSearch, point: Point) -> LineSearch:
        (lbfgs, basis, recent), (x, _, gradient, _), xp = search.memory, point, namespace(point.x)
        before, after = (dot(each.gradient, search.direction) for each in (search.best, point))
        # A step of negative curvature would make the next direction point uphill.
        lbfgs = select(~(after > before), lambda: LBFGS.empty(x), lbfgs)
        step, lbfgs = lbfgs.direction(x, gradient, lambda v: vecmat(matvec(basis, v), basis))
        decrease, limits = -dot(gradient, step), _MAX_FIRST_STEP * self._scale(x)
        # A coordinate that runs off to its bound, and gains nothing, must not shorten the others.
        step = xp.where(
            abs(gradient * step) < _NEGLIGIBLE * decrease, step.clip(-limits, limits), step
        )
        # The slopes show a decrease that rounding hides in the values.
        recent = recent / 2 + abs(search.length * (before + after) / 2)
        line = self.line(
            point, _Memory(lbfgs, basis, recent), step, xp.minimum(1, 1 / abs(step / limits).max())
        )
        gains = (decrease / 2 > self._precision.target) & (recent > self._precision.tolerance)
        return line._replace(stalled=~gains)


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

    def tell(self, state: _OptaxState, point: Point, weight: Scalar) -> _OptaxState:
        """The optimizer sees the loss without its `weight`."""
        gradient = self.unravel(point.gradient / weight)
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.inner,
            self.unravel(point.x),
            value=point.value / weight,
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
