"""The state space of a model with `manifold=`: plain components and curved blocks, side by side.

A Gaussian on it is that of the error `delta` in `x = plus(mean, delta)`. Motion and its noise are
tangent vectors of `body`, which differs from the space itself only for a Lie group whose error is
in the world frame. See Solà, Deray and Atchuthan, "A micro Lie theory for state estimation in
robotics", and Barrau and Bonnabel, "The invariant extended Kalman filter as a stable observer".
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from cfilt._base.linalg import diagonal, fastest_rate, inverse_root, matmul, matvec
from cfilt._gaussian.manifold import Manifold, Point, Tangent

Square = Float[Array, "n n"]


class Block(abc.ABC):
    """A curved block. All follows from `plus` and `minus`, and a Lie group has closed forms."""

    size: int
    tangent_size: int

    @abc.abstractmethod
    def plus(self, x: ArrayLike, delta: ArrayLike) -> Point: ...

    @abc.abstractmethod
    def minus(self, x: ArrayLike, origin: ArrayLike) -> Tangent: ...

    @property
    def _body(self) -> "Block":
        return self

    def _error_gain(self, mean: Point) -> Square | None:
        """The matrix from a tangent vector of `_body` to an error. None means the identity."""
        return None

    def _as_motion(self, mean: Point, delta: Tangent) -> Tangent:
        """The inverse of `_error_gain`, applied to an error."""
        return delta

    def _velocity(self, x: Point, v: Tangent) -> Point:
        """The rate of the stored components of a point that moves by `v`."""
        return jax.jvp(functools.partial(self._body.plus, x), (jnp.zeros_like(v),), (v,))[1]

    def _error_rate(self, mean: Point, mean_v: Tangent, x: Point, v: Tangent) -> Tangent:
        """The rate of `minus(x, mean)`, while both move."""
        velocities = self._velocity(x, v), self._velocity(mean, mean_v)
        return jax.jvp(self.minus, (x, mean), velocities)[1]

    def _error_jacobian(self, mean: Point, v: Tangent) -> Square | None:
        """That of `_error_rate` in the error, if all points move by `v`. None means zero."""
        rate = jax.jacfwd(lambda delta: self._error_rate(mean, v, self.plus(mean, delta), v))
        return rate(jnp.zeros_like(v))

    def _directions(self, x: Point) -> Float[Array, "tangent point"]:
        """The derivative of `plus` at zero, with a row for each tangent component."""
        return jax.jacfwd(functools.partial(self.plus, x))(jnp.zeros(self.tangent_size, x.dtype)).T

    def _moved(self, x: Point, motion: Tangent) -> Point:
        """`_body.plus`, up to rounding."""
        return self.plus(x, motion)

    def _projected(self, x: Point, near: Point) -> Point:
        """`x`, which a solver has left slightly off the manifold, put back on it."""
        return self.plus(near, self.minus(x, near))

    def _turn_rate(self, x: Point, v: Tangent) -> Float[Array, ""]:
        """The fastest rate of the equation `x' = _velocity(x, v)`."""
        return fastest_rate(jax.jacfwd(self._velocity)(x, v))

    def _wraps(self, x: Point, delta: Tangent) -> Bool[Array, ""]:
        """Whether `minus` fails to undo this step, by far more than rounding."""
        error = abs(self.minus(self.plus(x, delta), x) - delta).max()
        return error > abs(delta).max() / 4 + 1e-3 * abs(x).max()

    def _cancels(self, x: Point, P: Square) -> Bool[Array, ""] | bool:
        """Whether rounding in the error's covariance spoils that of the stored components."""
        return False

    def _magnitudes(self, x: Point) -> Tangent:
        """For each tangent component, the size of the stored numbers that it changes."""
        return jnp.full(self.tangent_size, abs(x).max())

    def _is_invalid(self, x: Float[ArrayLike, "*batch point"]) -> Bool[Array, "*batch"] | None:
        """Whether a point's rotation is far from unit length, if it has one."""
        return None


class Placed(NamedTuple):
    block: Block
    stored: slice  # in a point
    tangent: slice


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Product(Manifold):
    """Any components past its blocks are plain, so it serves the augmented state too.

    Plain components are their own coordinates, and curved ones are centered on an origin.
    """

    blocks: tuple[int | Block, ...]

    def __repr__(self) -> str:
        return repr(list(self.blocks))

    @functools.cached_property
    def curved(self) -> tuple[Placed, ...]:
        found, stored, tangent = [], 0, 0
        for block in self.blocks:
            size, n = (block, block) if isinstance(block, int) else (block.size, block.tangent_size)
            if isinstance(block, Block):
                places = slice(stored, stored + size), slice(tangent, tangent + n)
                found.append(Placed(block, *places))
            stored, tangent = stored + size, tangent + n
        return tuple(found)

    @property
    def size(self) -> int:
        return sum(block if isinstance(block, int) else block.size for block in self.blocks)

    @property
    def excess(self) -> int:
        return sum(block.size - block.tangent_size for block, _, _ in self.curved)

    @property
    def body(self) -> "Product":
        return Product(tuple(b if isinstance(b, int) else b._body for b in self.blocks))

    def plain(self, x: Float[ArrayLike, "*batch point"]) -> Float[Array, "*batch n"]:
        """The plain components of points, or columns of a matrix, with zeros for the others."""
        xp = np if isinstance(x, np.ndarray) else jnp
        x = xp.asarray(x)
        return self._as_tangent(
            x, lambda b: xp.zeros((*x.shape[:-1], b.block.tangent_size), x.dtype)
        )

    def plus(self, x: Point, delta: Tangent) -> Point:
        return self.point(self.plain(x) + delta, x)

    def minus(self, x: Point, origin: Point) -> Tangent:
        return self._as_tangent(x - origin, lambda b: _minus(b, x, origin))

    def coordinates(self, x: Point, origin: Point) -> Tangent:
        return self.plain(x) if x is origin else self._as_tangent(x, lambda b: _minus(b, x, origin))

    def point(self, coordinates: Tangent, origin: Point) -> Point:
        return self._as_point(
            coordinates, lambda b: b.block.plus(origin[..., b.stored], coordinates[..., b.tangent])
        )

    def directions(self, x: Point) -> Float[Array, "n point"]:
        """The derivative of `plus` at zero, with a row for each tangent component."""
        n = len(x) - self.excess

        def columns(b: Placed) -> Array:
            rows = (b.tangent.start, n - b.tangent.stop)
            return jnp.pad(b.block._directions(x[b.stored]), (rows, (0, 0)))

        return self._as_point(jnp.eye(n, dtype=x.dtype), columns)

    def with_curved(self, plain: Tangent, x: Point) -> Point:
        return self._as_point(plain, lambda b: x[..., b.stored])

    def velocity(self, x: Point, v: Tangent) -> Point:
        return self._as_point(v, lambda b: b.block._velocity(x[b.stored], v[b.tangent]))

    def displacement(self, x: Point, motion: Tangent) -> Point:
        def moved(b: Placed) -> Point:
            return b.block._moved(x[b.stored], motion[b.tangent]) - x[b.stored]

        return self._as_point(motion, moved)

    def projected(self, x: Point, near: Point) -> Point:
        parts = [(b.stored, b.block._projected(x[b.stored], near[b.stored])) for b in self.curved]
        return _replaced(x, parts)

    def turn_rate(self, x: Point, v: Tangent) -> Float[Array, ""]:
        rates = (block._turn_rate(x[stored], v[tangent]) for block, stored, tangent in self.curved)
        return functools.reduce(jnp.maximum, rates)

    def magnitudes(self, x: Point) -> Tangent:
        return self._as_tangent(x, lambda b: b.block._magnitudes(x[b.stored]))

    def error_rate(self, mean: Point, mean_v: Tangent, coordinates: Tangent, v: Tangent) -> Tangent:
        """The rate of the coordinates of a point that moves by `v`, about a mean that moves too."""

        def rate(block: Block, stored: slice, tangent: slice) -> Tangent:
            own, delta = (mean[stored], mean_v[tangent]), coordinates[tangent]
            return block._error_rate(*own, block.plus(mean[stored], delta), v[tangent])

        return _replaced(v, [(b.tangent, rate(*b)) for b in self.curved])

    def error_jacobian(
        self, mean: Point, v: Tangent, J: Float[Array, "k n"]
    ) -> Float[Array, "k n"]:
        """That of `error_rate` at the mean, from the drift `v` and its Jacobian in the error."""
        J = self.transformed([b.block._error_gain(mean[b.stored]) for b in self.curved], J)
        for block, stored, tangent in self.curved:
            if (own := block._error_jacobian(mean[stored], v[tangent])) is not None:
                J += jnp.pad(own, [(tangent.start, size - tangent.stop) for size in J.shape])
        return J

    def mean_motion(self, mean: Point, mean_v: Tangent, rate: Tangent) -> Tangent:
        """The motion of the mean that keeps it centered, given the expected `error_rate`."""

        def motion(block: Block, stored: slice, tangent: slice) -> Tangent:
            return mean_v[tangent] + block._as_motion(mean[stored], rate[tangent])

        return _replaced(rate, [(b.tangent, motion(*b)) for b in self.curved])

    def error_cov(self, mean: Point, Q: Square) -> Square:
        return self.sandwich([b.block._error_gain(mean[b.stored]) for b in self.curved], Q)

    def sandwich(self, matrices: Sequence[Square | None], cov: Square) -> Square:
        """`transformed`, on both sides of a covariance."""
        if all(matrix is None for matrix in matrices):
            return cov
        return self.transformed(matrices, self.transformed(matrices, cov).T)

    def transformed(
        self, matrices: Sequence[Square | None], X: Float[Array, "n k"]
    ) -> Float[Array, "n k"]:
        """`X` with each curved block's rows multiplied by its matrix, if it has one."""
        pairs = zip(self.curved, matrices, strict=True)
        parts = [(b.tangent, matmul(M, X[b.tangent])) for b, M in pairs if M is not None]
        return _replaced(X, parts, axis=0)

    def change_of_origin(
        self, old: Point, new: Point, *, is_motion: bool
    ) -> tuple[list[Square], list[Square], Tangent]:
        """The error about `new` of `old` with an error `delta` and then a noise `w`.

        It is `G delta + W w + offset`, linearized about the noise that leads to `new`. The noise
        has the coordinates of an error, but moves the point as a motion does if `is_motion`.
        """

        def linearized(block: Block, old: Point, new: Point) -> tuple[Square, Square, Tangent]:
            space = block._body if is_motion else block
            needed = space.minus(new, old)

            def error(delta: Tangent, w: Tangent) -> Tangent:
                w = block._as_motion(old, w) if is_motion else w
                return block.minus(space.plus(block.plus(old, delta), needed + w), new)

            G, W = jax.jacfwd(error, (0, 1))(*[jnp.zeros_like(needed)] * 2)
            gain = block._error_gain(old) if is_motion else None
            return G, W, -matvec(W, needed if gain is None else matvec(gain, needed))

        each = [linearized(block, old[stored], new[stored]) for block, stored, _ in self.curved]
        Gs, Ws, offsets = map(list, zip(*each, strict=True))
        parts = [(b.tangent, offset) for b, offset in zip(self.curved, offsets, strict=True)]
        return Gs, Ws, _replaced(jnp.zeros(self.size - self.excess, old.dtype), parts)

    def transported(self, mean: Point, cov: Square, origin: Point) -> Square:
        """The covariance of a Gaussian's coordinates about another origin, to first order."""

        def jacobian(b: Placed) -> Square:
            def error(delta: Tangent) -> Tangent:
                return b.block.minus(b.block.plus(mean[b.stored], delta), origin[b.stored])

            return jax.jacfwd(error)(jnp.zeros(b.block.tangent_size, cov.dtype))

        return self.sandwich([jacobian(b) for b in self.curved], cov)

    def wraps(self, mean: Point, cov: Square, spread: float) -> Bool[Array, ""]:
        """Whether points at `spread` deviations from the mean have other, shorter coordinates."""

        def in_block(block: Block, stored: slice, tangent: slice) -> Bool[Array, ""]:
            P, x = cov[tangent, tangent], mean[stored]
            offsets = spread * inverse_root(diagonal(P))[:, None] * P
            return jax.vmap(block._wraps, (None, 0))(x, offsets).any()

        return functools.reduce(jnp.logical_or, (in_block(*b) for b in self.curved))

    def cancels(self, mean: Point, cov: Square) -> Bool[Array, ""]:
        """Whether rounding in `cov` spoils `stored_cov`."""
        each = [block._cancels(mean[stored], cov[k, k]) for block, stored, k in self.curved]
        return jnp.array(each).any()

    def stored_cov(self, mean: Point, cov: Square) -> Float[Array, "point point"]:
        """The covariance of the stored components, to first order."""
        J = self.directions(mean)
        return matmul(J.T, matmul(cov, J))

    def any_in_blocks(self, mask: Bool[Array, "*batch point"]) -> Bool[Array, "*batch n"]:
        """A mask on tangent components. It holds for a whole curved block, or for none of it."""
        return self._as_tangent(
            mask,
            lambda b: jnp.repeat(mask[..., b.stored].any(-1)[..., None], b.block.tangent_size, -1),
        )

    def without_blocks(self, x: Point, mask: Bool[Array, "*batch point"]) -> Point:
        """With NaN for each curved block in which the mask holds anywhere."""
        masks = ((b.stored, mask[..., b.stored].any(-1, keepdims=True)) for b in self.curved)
        return _replaced(x, [(k, jnp.where(m, jnp.nan, x[..., k])) for k, m in masks])

    def without_invalid(self, x: Point) -> Point:
        """With NaN for each block that is not on its manifold, as far as that can be told."""
        masks = ((b.stored, b.block._is_invalid(x[..., b.stored])) for b in self.curved)
        parts = [
            (k, jnp.where(m[..., None], jnp.nan, x[..., k])) for k, m in masks if m is not None
        ]
        return _replaced(x, parts)

    def _as_tangent(self, x: Array, curved: Callable[[Placed], Array]) -> Array:
        return _replaced(x, [(b.stored, curved(b)) for b in self.curved])

    def _as_point(self, v: Array, curved: Callable[[Placed], Array]) -> Array:
        return _replaced(v, [(b.tangent, curved(b)) for b in self.curved])


def _minus(b: Placed, x: Point, origin: Point) -> Tangent:
    return b.block.minus(x[..., b.stored], origin[..., b.stored])


def _replaced(array: Array, parts: Sequence[tuple[slice, Array]], axis: int = -1) -> Array:
    """`array` with other entries in some places. They need not be as many as they replace."""

    def kept(first: int, last: int | None) -> Array:
        return array[first:last] if axis == 0 else array[..., first:last]

    pieces, done = [], 0
    for place, part in parts:
        pieces += [kept(done, place.start), part]
        done = place.stop
    pieces = [piece for piece in (*pieces, kept(done, None)) if piece.shape[axis]]
    xp = np if all(isinstance(piece, np.ndarray) for piece in pieces) else jnp
    return xp.concatenate(pieces, axis)
