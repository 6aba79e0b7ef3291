"""One backward step of each smoother: modified Bryson-Frazier (MBF), RTS, and square-root.

MBF and Rauch-Tung-Striebel (RTS) fail in opposite cases. MBF inverts nothing, so it is fast and
takes any singular covariance, but it subtracts, and cancels under a wide prior. RTS only adds, but
amplifies rounding where the predicted covariance is nearly singular. The covariance form uses MBF,
and at the epochs where that has canceled, RTS for the components that it can invert safely. The
square-root form undoes the filter's orthogonal transformations, and neither inverts nor subtracts.

See Bierman, "Fixed interval smoothing with discrete measurements", Rauch, Tung and Striebel,
"Maximum likelihood estimates of linear dynamic systems", and Paige and Saunders, "Least squares
estimation of discrete linear dynamic systems using orthogonal transformations".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.linalg import (
    deviations,
    diagonal,
    independent_components,
    independent_rows,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    psd_cholesky,
    rounding_level,
    sandwich,
    squared,
    symmetrize,
    vecmat,
)
from cfilt._gaussian.information import InformationForm, InformationUpdate
from cfilt._gaussian.kalman import (
    LinearMeasurement,
    SmootherTerms,
    check_variances,
    innovation_of,
    update,
)
from cfilt._gaussian.manifold import Manifold
from cfilt._gaussian.sqrt import triangularize
from cfilt._gaussian.state import GaussianState, Moments, Transition, predict_moments


class MBFAdjoint(NamedTuple):
    """The gradient and the negative Hessian of the later log-likelihood, in the filtered mean."""

    lam: Float[Array, " n"]
    Lam: Float[Array, "n n"]

    @staticmethod
    def zeros_like(cov: Float[Array, "n n"]) -> "MBFAdjoint":
        return MBFAdjoint(jnp.zeros(len(cov), cov.dtype), jnp.zeros_like(cov))


def mbf_update(adjoint: MBFAdjoint, terms: SmootherTerms) -> MBFAdjoint:
    """Back through a measurement update."""
    H, gain_t, S_inv, S_inv_residual, _ = terms
    lam = adjoint.lam + vecmat(S_inv_residual - matvec(gain_t, adjoint.lam), H)
    half = adjoint.Lam - matmul(H.T, matmul(gain_t, adjoint.Lam))
    return MBFAdjoint(lam, half + matmul(matmul(H.T, S_inv) - matmul(half, gain_t.T), H))


def mbf_predict(adjoint: MBFAdjoint, transition: Transition) -> MBFAdjoint:
    """Back through a time update."""
    return MBFAdjoint(transition.Atv(adjoint.lam), transition.AtXA(adjoint.Lam))


def mbf_information_update(
    adjoint: MBFAdjoint, information: InformationForm, forward: InformationUpdate
) -> MBFAdjoint:
    """Back through an update in information form."""
    inverse = forward.inv_I_plus_PJ
    Lam = matmul(inverse.T, matmul(adjoint.Lam, inverse) + information.J)
    return MBFAdjoint(vecmat(adjoint.lam + forward.score, inverse), Lam)


def mbf_smooth(filtered: GaussianState, adjoint: MBFAdjoint) -> tuple[Moments, Bool[Array, ""]]:
    """The smoothed moments, and whether a quarter of their digits may have canceled."""
    P = filtered.cov
    cov = symmetrize(P - matmul(matmul(P, adjoint.Lam), P))
    subtracted = matvec(abs(P), jnp.sqrt(abs(diagonal(adjoint.Lam)))) ** 2
    canceled = float(jnp.finfo(P.dtype).eps) ** 0.25 * subtracted > diagonal(cov)
    return Moments(filtered.plus(matvec(P, adjoint.lam)), cov), canceled.any()


class RTSStep(NamedTuple):
    """Given the next state `z`, this one has the mean `mean + gain (z - predicted_mean)`."""

    gain: Float[Array, "n n"]
    predicted_mean: Float[Array, " point"]
    mean: Float[Array, " point"]
    cov: Float[Array, "n n"]
    manifold: Manifold
    magnitudes: Float[Array, " n"]  # of the terms that each variance in `cov` was summed from

    def apply(self, later: Moments) -> Moments:
        """The smoothed moments, from those of the next state."""
        delta = matvec(self.gain, self.manifold.minus(later.mean, self.predicted_mean))
        mean = self.manifold.plus(self.mean, delta)
        return Moments(mean, symmetrize(self.cov + sandwich(self.gain, later.cov)))

    def check(self, later: Moments, smoothed: Moments) -> Int[Array, ""]:
        """A warning if the result of `apply` has canceled."""
        magnitudes = self.magnitudes + matvec(abs(self.gain), deviations(later.cov)) ** 2
        return check_variances(diagonal(smoothed.cov), magnitudes)


def rts_step(
    filtered: GaussianState,
    transition: Transition,
    later_variances: Float[Array, " n"],
    adjoint: MBFAdjoint | None = None,
) -> RTSStep:
    """Condition on the next state, as if it were a measurement with `H = A` and `R = Q`.

    A component that the others nearly determine is left out, since its gain would amplify the
    rounding error of the next state's smoothed covariance, whose diagonal is `later_variances`.
    The `adjoint` at that state's prediction makes up for those left out, so that the choice changes
    nothing but rounding. Without it the step errs by up to a third of the digits.
    """
    A, P, sqrt = transition.dense(), filtered.cov, filtered.sqrt
    predicted = predict_moments(filtered.moments, transition)
    eps, I, AP = float(jnp.finfo(P.dtype).eps), np.eye(len(A), dtype=A.dtype), transition.AX(P)
    floor = eps ** (2 / 3 if adjoint is None else 1 / 2) * abs(later_variances)
    if sqrt is None:
        # Joseph's form is nearly always needed here, so `update` would only add a branch.
        floor += rounding_level(P) * matvec(A * A, abs(diagonal(P)))
        kept = independent_components(*lax.stop_gradient((predicted.cov, floor)))
        factors = ldl(mask_rows_cols(predicted.cov, kept), jnp.zeros_like(floor))
        G, D = factors.solve(AP).T, factors.D
        I_GA = I - matmul(G, A)
        cov, cross = sandwich(I_GA, P) + sandwich(G, transition.Q), matmul(I_GA, AP.T)
    else:
        floor += eps ** (4 / 3) * matvec(A * A, abs(diagonal(P)))
        rows = sqrt.predict(transition.AX, transition.Q, psd_cholesky(transition.Q)).factor
        kept = independent_rows(*lax.stop_gradient((rows, floor)))
        next_state = LinearMeasurement(A, transition.Q, transition.Av(filtered.coordinates), kept)
        result = update(filtered, next_state, innovation_of(filtered, next_state))
        G, D, cov = result.gain_t.T, result.D, result.posterior.cov
        I_GA = I - matmul(G, A)
        cross = sqrt.between(I_GA, A)

    mean = filtered.mean
    if adjoint is not None:
        # What the gain leaves of this state is still correlated with the components left out.
        X = jnp.where(D[None, :] > 0, 0, cross - matmul(G, transition.Q))
        half = matmul(X, G.T - matmul(adjoint.Lam, AP - X.T / 2))
        mean, cov = filtered.plus(matvec(X, adjoint.lam)), cov + half + half.T
    magnitudes = matvec(abs(I_GA), deviations(P)) ** 2
    return RTSStep(G, predicted.mean, mean, cov, filtered.manifold, magnitudes)


class WhitenedError(NamedTuple):
    """The smoothed mean and square-root covariance of the `e` in `z = mean + factor e`."""

    mean: Float[Array, " width"]
    factor: Float[Array, "width width"]

    @staticmethod
    def filtered(factor: Float[Array, "n width"]) -> "WhitenedError":
        width, dtype = factor.shape[1], factor.dtype
        return WhitenedError(jnp.zeros(width, dtype), jnp.eye(width, dtype=dtype))

    def step_back(self, terms: SmootherTerms) -> "WhitenedError":
        """Back through an epoch. No matrix here has a norm above one, so no error can grow."""
        assert terms.rotation is not None
        gain_t, later, noise = terms.rotation
        mean = vecmat(lax.stop_gradient(terms.S_inv_residual), gain_t) + matvec(later, self.mean)
        return WhitenedError(mean, triangularize(jnp.hstack([matmul(later, self.factor), noise])))

    def moments(self, filtered: GaussianState) -> Moments:
        """The smoothed moments of `z`. They have no derivative, since `factor` has none."""
        assert filtered.sqrt is not None
        factor = filtered.sqrt.factor
        cov = squared(matmul(factor, self.factor))
        return Moments(filtered.plus(matvec(factor, self.mean)), cov)
