"""Assumed density filtering: an update by moment matching, for a likelihood that is not Gaussian.

The components of a measurement are taken one after another. Each sets the mean and variance of its
own `h' x` to those of the exact posterior, and the rest of the state follows by regression. See
Maybeck, "Stochastic Models, Estimation, and Control", volume 2, and West, Harrison and Migon,
"Dynamic generalized linear models and Bayesian forecasting".

A doubtful measurement can raise the variance, which no Kalman update does. Potter's form does it by
a congruence, so the covariance stays positive semidefinite, and a square root stays one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from cfilt._base.control_flow import with_deferred_derivative
from cfilt._base.linalg import matmul, matvec, outer, symmetrize, unit_lower_inverse, vecmat
from cfilt._base.status import NOT_FINITE, UNRESOLVED_DENSITY, failure_if
from cfilt._gaussian.kalman import SmootherTerms, Update
from cfilt._gaussian.sqrt import BackwardRotation, SqrtCov
from cfilt._gaussian.state import GaussianState
from cfilt._gaussian.tilted import Scalar, Tilted

_MOST_UNROLLED = 2  # components
_DAMPING = 0.3  # the share of a site that an iteration keeps, since all sites change at once


class Site(NamedTuple):
    """A Gaussian in place of a likelihood: `slope d - precision d**2 / 2` at `d = z - anchor`."""

    anchor: Float[Array, "*m"]
    slope: Float[Array, "*m"]
    precision: Float[Array, "*m"]

    @staticmethod
    def of(tilted: Tilted, mean: Scalar) -> "Site":
        """The one that leads to `tilted`, from a prior of this `mean`."""
        return Site(mean, tilted.score / tilted.ratio, tilted.information / tilted.ratio)

    def slope_at(self, z: Scalar) -> Scalar:
        return self.slope - self.precision * (z - self.anchor)

    def tilted(self, mean: Scalar, variance: Scalar) -> Tilted:
        """Without a density, since a site is not normalized."""
        ratio = 1 / (1 + self.precision * variance)
        return Tilted(0 * ratio, self.slope_at(mean) * ratio, self.precision * ratio, ratio)

    def refined(
        self, mean: Scalar, variance: Scalar, tilt: Callable[[Scalar, Scalar], Tilted]
    ) -> "Site":
        """A step of expectation propagation, from the smoothed `mean` and `variance` of `z`.

        A negative precision becomes zero, with the mean still matched, so that every filter pass
        has a proper posterior. See Minka, "Expectation propagation for approximate Bayesian
        inference".
        """
        share = 1 - self.precision * variance  # of the precision, that the other samples give
        is_resolved = share > float(jnp.finfo(share.dtype).eps) ** 0.5
        variance = variance / jnp.where(is_resolved, share, 1)
        cavity = mean - variance * self.slope_at(mean)
        tilted = tilt(cavity, variance)
        information, ratio = jnp.maximum(tilted.information, 0), jnp.minimum(tilted.ratio, 1)
        new = Site.of(tilted._replace(information=information, ratio=ratio), cavity)
        kept = jnp.where(is_resolved, _DAMPING, 1).astype(share.dtype)
        slope = kept * self.slope_at(mean) + (1 - kept) * new.slope_at(mean)
        return Site(mean, slope, kept * jnp.maximum(self.precision, 0) + (1 - kept) * new.precision)


class Matched(NamedTuple):
    tilted: Tilted
    standardized: Scalar  # the residual
    site: Site


# From a component's `data`, and the mean and variance of its `h' x`.
Tilt = Callable[[PyTree, Scalar, Scalar], Matched]


class Components(NamedTuple):
    h: Float[Array, "*m n"]
    is_used: Bool[Array, "*m"]
    data: PyTree


class _Carry(NamedTuple):
    correction: Float[Array, " n"]  # of the mean
    P: Float[Array, "n n"] | SqrtCov
    later: Float[Array, "width width"] | None  # as in `BackwardRotation`


def match_moments(
    prior: GaussianState,
    components: Components,
    tilt: Tilt,
    rotation: BackwardRotation | None,
    dynamic: int,
) -> Update:
    """In the square-root form, `prior` is from a Kalman update that gave `rotation`.

    `dynamic` is as in `SqrtCov.cov`.
    """

    def take(carry: _Carry, component: Components) -> tuple[_Carry, tuple]:
        (correction, P, later), (h, is_used, data) = carry, component
        Ph, variance = _with_state(P, h)
        mean = (h * (prior.coordinates + correction)).sum()
        tilted, standardized, site = tilt(data, mean, variance)
        log_density, score, information = (jnp.where(is_used, x, 0) for x in tilted[:3])
        ratio = jnp.where(is_used, tilted.ratio, 1)
        step = information / (1 + jnp.sqrt(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny)))
        shift = None
        if isinstance(P, SqrtCov):
            assert later is not None
            f = vecmat(lax.stop_gradient(h), P.factor)
            shift = matvec(later, f)
            later = later - outer(lax.stop_gradient(step) * shift, f)
        carry = _Carry(correction + score * Ph, _congruent(P, step * Ph, h), later)
        standardized = jnp.where(is_used, standardized, jnp.nan)
        is_unresolved = False if tilted.is_unresolved is None else is_used & tilted.is_unresolved
        return carry, (
            is_unresolved,
            log_density,
            score,
            information,
            information * Ph,
            shift,
            standardized,
            site,
        )

    H, later = components.h, None if rotation is None else rotation.later
    start = _Carry(jnp.zeros_like(H[0]), prior.cov if prior.sqrt is None else prior.sqrt, later)
    end, each = lax.scan(take, start, components, unroll=len(H) <= _MOST_UNROLLED)
    is_unresolved, log_densities, scores, informations, gains, shifts, standardized, sites = each

    posterior, L_inv = prior._replace(mean=prior.plus(end.correction)), _decorrelation(H, gains)
    gain_t = matmul(L_inv.T, gains)
    if isinstance(end.P, SqrtCov):
        assert rotation is not None
        assert end.later is not None
        posterior = posterior._replace(cov=end.P.cov(None, dynamic), sqrt=end.P)
        rotation = BackwardRotation(shifts, end.later, rotation.noise)
        terms = SmootherTerms(matmul(L_inv, H), gains, jnp.diag(informations), scores, rotation)
    else:
        posterior = posterior._replace(cov=symmetrize(end.P))
        S_inv = matmul(L_inv.T, informations[:, None] * L_inv)
        terms = SmootherTerms(H, gain_t, S_inv, vecmat(scores, L_inv))
    failure = failure_if(~jnp.isfinite((scores + informations).sum()), NOT_FINITE)
    failure = jnp.maximum(failure, failure_if(is_unresolved.any(), UNRESOLVED_DENSITY))
    # An update rule that would reuse `L_inv` and `D` for other values does not apply here.
    D = jnp.zeros_like(scores)
    return Update(
        posterior, gain_t, terms, standardized, log_densities.sum(), failure, L_inv, D, sites
    )


def _with_state(P: Float[Array, "n n"] | SqrtCov, h: Float[Array, " n"]) -> tuple[Array, Scalar]:
    """`P h` and `h' P h`."""
    if not isinstance(P, SqrtCov):
        Ph = matvec(P, h)
        return Ph, jnp.maximum((h * Ph).sum(), 0)
    Ph = matvec(P.factor, vecmat(h, P.factor))
    Ph = with_deferred_derivative(Ph[None], SqrtCov.with_state, P, h[None])
    return Ph[0], P.sandwich(h[None])[0, 0]


def _congruent(
    P: Float[Array, "n n"] | SqrtCov, g: Float[Array, " n"], h: Float[Array, " n"]
) -> Float[Array, "n n"] | SqrtCov:
    """`A P A'`, for `A = I - g h'`."""

    def AX(X: Array) -> Array:
        return X - outer(g, vecmat(h, X))

    if isinstance(P, SqrtCov):
        return P._replace(factor=lax.stop_gradient(AX(P.factor)), basis=AX(P.basis))
    AP = AX(P)
    return AP - outer(matvec(AP, h), g)


def _decorrelation(H: Float[Array, "m n"], gains: Float[Array, "m n"]) -> Float[Array, "m m"]:
    """`L_inv`, which frees each residual of what the components before it explain."""
    is_earlier = np.tri(len(H), k=-1, dtype=bool).T
    return unit_lower_inverse(jnp.where(is_earlier, matmul(gains, H.T), 0))
