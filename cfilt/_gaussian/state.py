"""The Gaussian state of a Kalman filter, and the affine transitions that move it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import mask_rows_cols, matmul, matvec, pad_to, symmetrize, vecmat
from cfilt._gaussian.least_squares import LeastSquares, LinearEstimate, OpenDirections
from cfilt._gaussian.manifold import EUCLIDEAN, Manifold, Point
from cfilt._gaussian.product import Product
from cfilt._gaussian.sqrt import SqrtCov


class Moments(NamedTuple):
    mean: Float[Array, "*batch point"]
    cov: Float[Array, "*batch n n"]


def leading(moments: Moments, n: int) -> Moments:
    """The marginal of the first `n` tangent components. The others must be Euclidean."""
    dropped = len(moments.cov) - n
    cov = moments.cov[(slice(n),) * moments.cov.ndim]  # a large ensemble gives only variances
    return Moments(moments.mean[: len(moments.mean) - dropped], cov)


class Charts(NamedTuple):
    """The origins of the coordinates before and after a transition on a curved manifold.

    They cover the blocks of the manifold, and not the components that follow those.
    """

    manifold: Product
    start: Point | None  # None for the mean that it is applied to, which it then takes to `end`
    end: Point


class Transition(NamedTuple):
    """`z' = A z + b + w`, with `Cov w = Q`.

    Only the leading `k` components of `z` drive the others, so the field `A` has just their
    columns. The full matrix is `[A, 0] + diag(keep)`, where `keep` says which clones and integrals
    keep their values. A prediction thus costs the square of the augmented size, not its cube.
    """

    A: Float[Array, "n k"]
    b: Float[Array, " n"]
    Q: Float[Array, "n n"]
    keep: Float[Array, " n"] | None = None
    charts: Charts | None = None

    def apply(self, x: Point) -> Point:
        """`A z + b`, from a point to a point."""
        if self.charts is None:
            return self.Av(x) + self.b
        manifold, start, end = self.charts
        if start is None and len(end) == len(x):
            return end
        if start is None:
            return manifold.with_curved(self.Av(manifold.plain(x)) + self.b, end)
        return manifold.point(self.Av(manifold.coordinates(x, start)) + self.b, end)

    def starting_at(self, mean: Point) -> "Transition":
        """The same, for other means than this one, about which it is linearized."""
        charts = self.charts
        return self if charts is None else with_charts(self, charts.manifold, mean, charts.end)

    def ending_at(self, origin: Point) -> "Transition":
        """The same, into the coordinates about a nearby `origin`. Only the offset changes."""
        assert self.charts is not None
        manifold, start, end = self.charts
        shift = manifold.coordinates(origin, end) - manifold.plain(origin)
        b = self.b - pad_to(shift, len(self.b))
        return self._replace(b=b, charts=Charts(manifold, start, origin[: manifold.size]))

    def Av(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        product = matvec(self.A, v[: self.A.shape[1]])
        return product if self.keep is None else product + self.keep * v

    def AX(self, X: Float[Array, "n j"]) -> Float[Array, "n j"]:
        product = matmul(self.A, X[: self.A.shape[1]])
        return product if self.keep is None else product + self.keep[:, None] * X

    def APAt(self, P: Float[Array, "n n"]) -> Float[Array, "n n"]:
        AP = self.AX(P)
        product = matmul(AP[:, : self.A.shape[1]], self.A.T)
        return product if self.keep is None else product + AP * self.keep[None, :]

    def Atv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        product = pad_to(vecmat(v, self.A), len(v))
        return product if self.keep is None else product + self.keep * v

    def AtXA(self, X: Float[Array, "n n"]) -> Float[Array, "n n"]:
        XA = pad_to(matmul(X, self.A), *X.shape)
        if self.keep is None:
            return pad_to(matmul(self.A.T, XA), *X.shape)
        XA = XA + X * self.keep[None, :]
        return pad_to(matmul(self.A.T, XA), *X.shape) + self.keep[:, None] * XA

    def dense(self) -> Float[Array, "n n"]:
        """The full transition matrix."""
        A = pad_to(self.A, *self.Q.shape)
        return A if self.keep is None else A + jnp.diag(self.keep)


def predict_moments(moments: Moments, transition: Transition) -> Moments:
    """`A m + b` and `A P A' + Q`."""
    return Moments(transition.apply(moments.mean), transition.APAt(moments.cov) + transition.Q)


def identity_transition(n: int, dtype: np.dtype) -> Transition:
    return Transition(jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype), jnp.zeros((n, n), dtype))


def with_charts(
    transition: Transition, manifold: Manifold, start: Point | None, end: Point
) -> Transition:
    """A vector space needs none."""
    if not isinstance(manifold, Product):
        return transition
    size = manifold.size
    return transition._replace(
        charts=Charts(manifold, start if start is None else start[:size], end[:size])
    )


def compose(first: Transition, second: Transition) -> Transition:
    """One transition after another. Both must have the same `keep`, of zeros and ones."""
    charts = None
    if first.charts is not None and second.charts is not None:
        charts = first.charts._replace(end=second.charts.end)
        if second.charts.start is not None:
            first = first.ending_at(second.charts.start)
    b, Q = predict_moments(Moments(first.b, first.Q), second._replace(charts=None))
    return Transition(second.AX(first.A), b, Q, first.keep, charts)


class DiffusePart(NamedTuple):
    """How the state depends on its diffuse initial components, and what is known of those.

    With `delta` for them, the state is `mean + columns delta` plus an error of covariance `cov`.
    See `diffuse.py`.
    """

    columns: Float[Array, "n d"]
    unknowns: LeastSquares
    # These two bound the rounding error in `columns`, for as long as an unknown is undetermined.
    magnitudes: Float[Array, "n d"]  # of the terms that each entry was summed from
    is_residue: Bool[Array, "n d"]  # does it come only from entries like `sin(pi)`?
    # The unknowns are replaced now and then, depending on how these two have changed since.
    widest: Float[Array, " d"]  # the largest variance of each row of the triangle
    least_condition: Float[Array, ""]
    change: Float[Array, "d+1 d+1"]  # `(delta, 1)` before the last update, from that after it

    @staticmethod
    def of(columns: Float[Array, "n d"]) -> "DiffusePart":
        d, dtype = columns.shape[1], columns.dtype
        history = jnp.zeros(d, dtype), jnp.asarray(jnp.inf, dtype), jnp.eye(d + 1, dtype=dtype)
        return DiffusePart(columns, LeastSquares.empty(d, dtype), columns, columns == 0, *history)

    def errors(self) -> Float[Array, "n d"]:
        """What rounding may have left in each entry of `columns`, in `unknowns.tolerance`s."""
        size = lax.stop_gradient(abs(self.columns))
        # A residue that has grown to this share of its column is part of the model as given.
        small = size <= float(jnp.finfo(size.dtype).eps) ** (1 / 3) * size.max(0)[None, :]
        residues = jnp.where(self.is_residue & small, 2 * size / self.unknowns.tolerance, 0)
        return jnp.maximum(self.magnitudes, size) + residues

    def estimate(self, mean: Float[Array, " n"]) -> LinearEstimate:
        """Of `mean + columns delta`."""
        return self.unknowns.estimate(self.columns, mean, self.errors())

    def has_infinite_variance(self, H: Float[Array, "m n"]) -> Bool[Array, " m"]:
        """Which components of `H z` have an infinite variance."""
        X, errors = matmul(H, self.columns), matmul(abs(H), self.errors())
        return self.unknowns.estimate(X, X[:, 0], errors).is_undetermined


class GaussianState(NamedTuple):
    """The mean is a point of the manifold, and the covariance is that of a tangent vector there."""

    mean: Float[Array, " point"]
    cov: Float[Array, "n n"]
    sqrt: SqrtCov | None = None  # in the square-root form
    diffuse: DiffusePart | None = None  # under a diffuse prior
    manifold: Manifold = EUCLIDEAN

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.cov)

    @property
    def coordinates(self) -> Float[Array, " n"]:
        """The vector that stands for the mean in `A z + b` and in `H z`."""
        return self.manifold.plain(self.mean)

    def local(self) -> "GaussianState":
        """The Gaussian of the coordinates about the mean, in a vector space."""
        return self._replace(mean=self.coordinates, manifold=EUCLIDEAN)

    def plus(self, delta: Float[Array, " n"]) -> Float[Array, " point"]:
        """The mean, corrected by `delta`."""
        return self.manifold.plus(self.mean, delta)

    def with_moments(self, moments: Moments) -> "GaussianState":
        """Other moments, in the same form."""
        sqrt = None if self.sqrt is None else SqrtCov.of(moments.cov, self.sqrt.most_spare)
        return self._replace(mean=moments.mean, cov=moments.cov, sqrt=sqrt)

    def marginal(self) -> tuple[Moments, OpenDirections | None]:
        """The moments over the diffuse unknowns, without the directions that are undetermined."""
        if (diffuse := self.diffuse) is None:
            return self.moments, None
        found = diffuse.estimate(self.mean)
        return Moments(found.mean, symmetrize(self.cov + found.cov)), found.open_directions


def as_reported(moments: Moments, undetermined: OpenDirections | None) -> Moments:
    """The moments that a user sees, with an infinite variance for each diffuse component."""
    if undetermined is None:
        return moments
    return moments._replace(cov=with_infinite_variances(moments.cov, undetermined.components))


def leading_directions(undetermined: OpenDirections | None, n: int) -> OpenDirections | None:
    return undetermined and undetermined._replace(vectors=undetermined.vectors[:n])


def with_infinite_variances(
    cov: Float[Array, "m m"], is_diffuse: Bool[Array, " m"]
) -> Float[Array, "m m"]:
    return jnp.where(jnp.diag(is_diffuse), jnp.inf, mask_rows_cols(cov, ~is_diffuse))
