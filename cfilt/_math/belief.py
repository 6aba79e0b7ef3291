"""What a filter knows of the state: a Gaussian, and what its form and its start add to that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.elimination import square_root
from cfilt._math.matrices import matmul, restrict
from cfilt._math.roots import Root, squared, valued
from cfilt._math.transition import Moments, Transition, move


class Unknown(NamedTuple):
    """The state also holds `reach d`, and nothing is known of `d`. A settled column is zero."""

    reach: Float[Array, "n d"]
    basis: Float[Array, "d d"]  # the same columns, in the coordinates of the start

    def through(self, H: Float[Array, "m n"]) -> Float[Array, "m d"]:
        return exact_product(H, self.reach)

    def given(self, later: "Unknown") -> "Unknown":
        """What is still unknown of this state once only `later` is left."""
        left = exact_product(self.basis.T, later.basis)
        return Unknown(exact_product(self.reach, left), later.basis)


class Belief(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    root: Root | None = None  # in the factored form
    unknown: Unknown | None = None

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.cov)

    def shown(self) -> Moments:
        """With an infinite variance for whatever is still unknown."""
        if self.unknown is None:
            return self.moments
        return Moments(self.mean, unbounded(self.cov, (self.unknown.reach != 0).any(1)))

    def holding(self, moments: Moments) -> "Belief":
        """Other moments, in the same form."""
        root = None if self.root is None else Root.of(moments.cov)
        return Belief(*moments, root, self.unknown)


def unbounded(cov: Float[Array, "m m"], unknown: Bool[Array, " m"]) -> Float[Array, "m m"]:
    return jnp.where(jnp.diag(unknown), jnp.inf, restrict(cov, ~unknown))


def predict(
    belief: Belief, transition: Transition, noise_root: Float[Array, "k k"] | None = None
) -> Belief:
    """`noise_root`, if known, is a square root of the noise, which is zero beyond it."""
    (mean, cov), root, unknown = move(belief.moments, transition), belief.root, belief.unknown
    if root is not None:
        if noise_root is None:
            noise_root = square_root(lax.stop_gradient(transition.noise))
        root = root.moved(transition, noise_root)
        cov = valued(squared(root.factor), cov)
    if unknown is not None:
        sizes = transition._replace(matrix=abs(transition.matrix)).times(abs(unknown.reach))
        unknown = unknown._replace(reach=_unless_canceled(transition.times(unknown.reach), sizes))
    return Belief(mean, cov, root, unknown)


def exact_product(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """`a b`, in which a sum that cancels is exactly zero. Units play no part in that."""
    return _unless_canceled(matmul(a, b), matmul(abs(a), abs(b)))


def _unless_canceled(value: Array, size: Array) -> Array:
    canceled = abs(value) <= float(jnp.finfo(value.dtype).eps) ** 0.5 * size
    return value - lax.stop_gradient(jnp.where(canceled, value, 0))
