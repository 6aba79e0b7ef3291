"""One step back in time.

The two classical smoothers fail in opposite cases. Bryson and Frazier's inverts nothing, so it is
fast and takes any singular covariance, but it subtracts, and cancels under a wide prior. Rauch,
Tung and Striebel's only adds, but amplifies rounding where the dynamics contract without noise.
The first is used throughout, and the second at the epochs where the first has canceled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfilt._math.conditioning import Update
from cfilt._math.elimination import eliminate, reciprocal
from cfilt._math.evidence import Absorbed, Evidence
from cfilt._math.matrices import diagonal, matmul, matvec, sandwich, symmetrize, vecmat
from cfilt._math.transition import Moments, Transition, move


class Adjoint(NamedTuple):
    """Slope and curvature of the later samples' log-likelihood, in the filtered mean."""

    slope: Float[Array, " n"]
    curvature: Float[Array, "n n"]


class Correction(NamedTuple):
    """What the way back needs of one update."""

    gain: Float[Array, "m n"]
    precision: Float[Array, "m m"]  # the inverse of the innovation's covariance
    weighted: Float[Array, " m"]  # the precision times the residual


def correction_of(update: Update) -> Correction:
    W, pivots, _ = update.factors
    weighted = reciprocal(pivots)[:, None] * W
    return Correction(update.gain, matmul(weighted.T, W), vecmat(update.decorrelated, weighted))


def before_update(adjoint: Adjoint, H: Float[Array, "m n"], correction: Correction) -> Adjoint:
    gain, precision, weighted = correction
    slope = adjoint.slope + vecmat(weighted - matvec(gain, adjoint.slope), H)
    half = adjoint.curvature - matmul(H.T, matmul(gain, adjoint.curvature))
    return Adjoint(slope, half + matmul(matmul(H.T, precision) - matmul(half, gain.T), H))


def before_move(adjoint: Adjoint, transition: Transition) -> Adjoint:
    return Adjoint(transition.pull_vector(adjoint.slope), transition.pull(adjoint.curvature))


def before_evidence(adjoint: Adjoint, evidence: Evidence, absorbed: Absorbed) -> Adjoint:
    shrink = absorbed.shrink
    curvature = matmul(shrink.T, matmul(adjoint.curvature, shrink) + evidence.matrix)
    return Adjoint(vecmat(adjoint.slope + absorbed.surprise, shrink), curvature)


def smoothed_by_adjoint(filtered: Moments, adjoint: Adjoint) -> tuple[Moments, Bool[Array, ""]]:
    """The smoothed Gaussian, and whether a quarter of its digits may have canceled."""
    mean, P = filtered
    cov = symmetrize(P - matmul(matmul(P, adjoint.curvature), P))
    subtracted = matvec(abs(P), jnp.sqrt(abs(diagonal(adjoint.curvature)))) ** 2
    canceled = float(jnp.finfo(P.dtype).eps) ** 0.25 * subtracted > diagonal(cov)
    return Moments(mean + matvec(P, adjoint.slope), cov), canceled.any()


def smoothed_from_next(filtered: Moments, transition: Transition, later: Moments) -> Moments:
    """The smoothed Gaussian from the next epoch's, as a sum of covariances."""
    mean, P = filtered
    predicted = move(filtered, transition)
    G = eliminate(predicted.cov).solve(transition.times(P)).T
    rest = jnp.eye(len(mean), dtype=mean.dtype) - matmul(G, transition.dense())
    cov = sandwich(rest, P) + sandwich(G, transition.noise + later.cov)
    return Moments(mean + matvec(G, later.mean - predicted.mean), symmetrize(cov))
