"""Minimize a negative log-density that is known only with noise, as a particle filter gives it.

An optax optimizer gets new random numbers at each step, and the later half of its steps is averaged
(Polyak and Juditsky, "Acceleration of stochastic approximation by averaging"). The Hessian there
comes from repeated differences of gradients, over about a standard error, so that it stands out
from their noise. All this is one loop, so the loss is compiled once.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.lazy import LazyModule
from cfilt._base.linalg import matmul, symmetrize
from cfilt._base.pytrees import tree_where
from cfilt._solvers.hessian import SINGLE, HessianEstimate, Scaling
from cfilt._solvers.lbfgs import Point, Scalar, Vector
from cfilt._solvers.minimize import Minimum
from cfilt._solvers.parameters import Coordinates
from cfilt._solvers.progress import Progress

if TYPE_CHECKING:
    import optax
else:
    optax = LazyModule("optax")

Directions = Float[Array, "n n"]  # in rows

_ROUNDS, _REPEATS = 3, 6  # each round finds better steps for the next
_FIRST_STEP, _LONGEST_STEP = 0.1, 1.0  # in typical moves
_SIGNIFICANT = 2.0  # a curvature counts from this many times its noise
_INVOLVED = 0.2  # a coordinate with this share in a flat direction is undetermined
_TOLERANCE = 0.5  # in standard errors


class _Descent(NamedTuple):
    x: Vector
    last_finite: Vector
    inner: "optax.OptState"
    average: Vector


class _Probes(NamedTuple):
    """On both sides of the center along each direction, and last at the center itself."""

    directions: Directions
    gradients: Float[Array, "repeats n+1 2 n"]
    values: Float[Array, "repeats n+1 2"]

    def curvatures(self) -> tuple[Directions, Bool[Array, " n"], Directions]:
        """Conjugate steps of one standard error, which of them are known, and the steps taken."""
        changes = (self.gradients[:, :-1, 0] - self.gradients[:, :-1, 1]) / 2
        each = symmetrize(jax.vmap(matmul, (0, None))(changes, self.directions.T))
        is_finite = jnp.isfinite(each).all()
        each = jnp.where(is_finite, each, 0)
        values, axes = jnp.linalg.eigh(each.mean(0))
        along = jnp.einsum("ik,rij,jk->rk", axes, each, axes, precision="highest")
        noise = along.std(0, ddof=1) / _REPEATS**0.5 + 1e-4 * abs(values).max()
        is_known, steps = values > _SIGNIFICANT * noise, matmul(axes.T, self.directions)
        factors = jnp.where(is_known, lax.rsqrt(abs(values)), jnp.where(is_finite, 4, 0.25))
        return factors[:, None] * steps, is_known, steps


class _State(NamedTuple):
    evaluations: Int[Array, ""]
    descent: _Descent
    probes: _Probes
    aux: PyTree
    started: Bool[Array, ""]


def minimize_with_noise(
    loss: Callable[[PyTree, Int[Array, ""]], tuple[Scalar, PyTree]],
    coordinates: Coordinates,
    optimizer: "optax.GradientTransformation",
    steps: Int[Array, ""],
    progress: Progress | None,
) -> Minimum:
    """`loss` also takes a number that chooses its random numbers. It returns an `aux` too."""
    start, unravel = coordinates.start, coordinates.unravel
    shape = _REPEATS, len(start) + 1, 2
    per_round = int(np.prod(shape))

    def free_loss(x: Vector, number: Int[Array, ""]) -> tuple[Scalar, PyTree]:
        value, aux = loss(coordinates.params(x), number)
        return value.astype(x.dtype), aux

    def descended(state: _State, point: Point) -> _State:
        (x, last_finite, inner, average), k = state.descent, state.evaluations
        if progress is not None:
            progress.update(k + 1, point.value)
        updates, inner = optax.with_extra_args_support(optimizer).update(
            unravel(point.gradient),
            inner,
            unravel(x),
            value=point.value,
            grad=unravel(point.gradient),
            value_fn=lambda free: free_loss(ravel_pytree(free)[0], k)[0],
        )
        average += (x - average) / jnp.maximum(k + 1 - steps // 2, 1).astype(x.dtype)
        moved = _Descent(x + ravel_pytree(updates)[0].astype(x.dtype), x, inner, average)
        descent = tree_where(point.finite, moved, state.descent._replace(x=(x + last_finite) / 2))
        first = jnp.diag(_FIRST_STEP * coordinates.scale(descent.average))
        return state._replace(descent=descent, probes=state.probes._replace(directions=first))

    def probed(state: _State, point: Point, place: tuple[Array, ...]) -> _State:
        directions, gradients, values = state.probes
        probes = _Probes(
            directions, gradients.at[place].set(point.gradient), values.at[place].set(point.value)
        )

        def better_directions() -> Directions:
            found = probes.curvatures()[0]
            moves = abs(found / coordinates.scale(state.descent.average)[None]).max(
                1, keepdims=True
            )
            return found * jnp.minimum(1, _LONGEST_STEP / moves)

        done = state.evaluations + 1 - steps
        is_between = (done % per_round == 0) & (done < _ROUNDS * per_round)
        directions = lax.cond(is_between, better_directions, lambda: directions)
        return state._replace(probes=probes._replace(directions=directions))

    def advance(state: _State) -> _State:
        k, descent = state.evaluations, state.descent
        place = jnp.unravel_index(jnp.maximum(k - steps, 0) % per_round, shape)
        _, axis, side = place
        move = jnp.pad(state.probes.directions, ((0, 1), (0, 0)))[axis]
        x = jnp.where(k < steps, descent.x, descent.average + jnp.where(side == 0, move, -move))
        # The two sides of a difference share their random numbers.
        number = k - jnp.where(axis < len(start), side, 0).astype(k.dtype)
        (value, aux), gradient = differentiated(x, number)
        point = Point(x, value, gradient, None)
        state = lax.cond(
            k < steps, lambda: descended(state, point), lambda: probed(state, point, place)
        )
        return state._replace(evaluations=k + 1, aux=aux, started=point.finite | (k > 0))

    differentiated, zero = jax.jit(jax.value_and_grad(free_loss, has_aux=True)), jnp.int32(0)
    aux = jax.tree.map(jnp.zeros_like, differentiated.eval_shape(start, zero)[0][1])
    blank = (
        jnp.zeros(own, start.dtype) for own in [(len(start),) * 2, (*shape, len(start)), shape]
    )
    descent = _Descent(start, start, optimizer.init(unravel(start)), start)
    end = lax.while_loop(
        lambda state: state.started & (state.evaluations - steps < _ROUNDS * per_round),
        advance,
        _State(zero, descent, _Probes(*blank), aux, jnp.array(True)),
    )
    if progress is not None:
        progress.close(steps)
    return _minimum(end, coordinates, steps)


def _minimum(end: _State, coordinates: Coordinates, steps: Int[Array, ""]) -> Minimum:
    x, (_, gradients, values) = end.descent.average, end.probes
    value = jnp.where(end.started, values[:, -1].mean(), jnp.nan)
    center = Point(x, value, gradients[:, -1].mean((0, 1)), None)
    root, is_known, taken = end.probes.curvatures()
    moves = abs(taken / coordinates.scale(x)[None])
    is_involved = moves > _INVOLVED * moves.max(1, keepdims=True)
    # Along a direction that shows no curvature, the loss may still be falling.
    slopes = abs(matmul(taken, center.gradient[:, None]))[:, 0]
    hessian = HessianEstimate.start(center, Scaling(SINGLE, coordinates.scale))._replace(
        coordinate=jnp.int32(len(x)),
        root=jnp.where(is_known[:, None], root, 0),
        undetermined=(is_involved & ~is_known[:, None]).any(0),
        falling=(~is_known & (slopes > _TOLERANCE)).any(),
    )
    converged = hessian.predicted_decrease <= _TOLERANCE**2 / 2
    return Minimum(center._replace(aux=end.aux), hessian, converged, steps)
