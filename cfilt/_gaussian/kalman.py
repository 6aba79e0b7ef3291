"""The Kalman filter's two steps, `predict` and `update`, in covariance and square-root form.

See Kalman, "A new approach to linear filtering and prediction problems". The innovation covariance
is factored as `L D L'`, so it may be singular. Joseph's form (Bucy and Joseph, "Filtering for
Stochastic Processes with Applications to Guidance") is used only where the plain one cancels.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.control_flow import cond_if_any, with_deferred_derivative, with_derivative_of
from cfilt._base.linalg import (
    LDL,
    deviations,
    diagonal,
    inverse_root,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    psd_cholesky,
    reciprocal,
    rounding_level,
    sandwich,
    squared,
    symmetrize,
    vecmat,
)
from cfilt._base.status import (
    ILL_CONDITIONED,
    IMPOSSIBLE_MEASUREMENT,
    NOT_FINITE,
    PRECISION_LOST,
    TOO_LARGE,
    failure_if,
    no_failure,
)
from cfilt._gaussian.sqrt import BackwardRotation, JointCov, PreArray, SqrtCov, sqrt_update
from cfilt._gaussian.state import GaussianState, Transition

# A variance that shrinks below this fraction of itself has lost digits in the subtraction.
_CANCELED = 1 / 64
# The square-root form checks a pivot that is within this factor of its rounding error.
_NEARLY_DEPENDENT = 2**16
# By bytes per number. Later steps can magnify the error, so this leaves some digits to spare.
_MOST_CANCELLATION = {4: 5e3, 8: 1e11}


class LinearMeasurement(NamedTuple):
    """`y = H z + e`, with `Cov e = R`. Only the components in `mask` are used."""

    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    y: Float[Array, " m"]
    mask: Bool[Array, " m"]

    def project(self, rows: Float[Array, "m m"]) -> "LinearMeasurement":
        """The measurement `rows y`. A row of zeros is masked."""
        y = matvec(rows, jnp.where(self.mask, self.y, 0))
        mask = ((rows != 0) & self.mask[None, :]).any(1)
        return LinearMeasurement(matmul(rows, self.H), sandwich(rows, self.R), y, mask)


class Innovation(NamedTuple):
    residual: Float[Array, " m"]
    S: Float[Array, "m m"]  # the residual's covariance
    HP: Float[Array, "m n"]  # its covariance with the state
    tol: Float[Array, " m"]  # the rounding error in each diagonal entry of `S`

    @staticmethod
    def of(residual: Float[Array, " m"], S: Float[Array, "m m"]) -> "Innovation":
        """From sample moments. It is enough for a gate."""
        return Innovation(residual, S, S[:, :0], lax.stop_gradient(rounding_level(S) * diagonal(S)))


class SmootherTerms(NamedTuple):
    """What a smoother needs of an update, in the coordinates of that update."""

    H: Float[Array, "m n"]
    gain_t: Float[Array, "m n"]
    S_inv: Float[Array, "m m"]
    S_inv_residual: Float[Array, " m"]
    rotation: BackwardRotation | None = None  # in the square-root form


class Update(NamedTuple):
    posterior: GaussianState
    gain_t: Float[Array, "m n"]  # the Kalman gain, transposed
    smoother_terms: SmootherTerms
    standardized: Float[Array, " m"]  # the whitened residual; NaN where it is not used
    log_density: Float[Array, ""]
    failure: Int[Array, ""]
    L_inv: Float[Array, "m m"]  # the components of `L_inv residual` are uncorrelated
    D: Float[Array, " m"]  # their variances; zero for one that was skipped
    sites: PyTree = None  # the Gaussians that stood in for other likelihoods


def predict(
    state: GaussianState, transition: Transition, Q_factor: Float[Array, "k k"] | None = None
) -> GaussianState:
    """The time update. `Q_factor` is a square root of `Q[:k, :k]`, if the rest of `Q` is zero."""
    mean, sqrt = transition.apply(state.mean), state.sqrt
    if sqrt is None:
        cov = _predicted_cov(state.cov, transition)
    else:
        if Q_factor is None:
            Q_factor = psd_cholesky(lax.stop_gradient(transition.Q))
        sqrt = sqrt.predict(transition.AX, transition.Q, Q_factor)
        cov = squared(sqrt.factor[:, : len(sqrt.core)]) + symmetrize(transition.Q)
        cov = with_deferred_derivative(cov, _predicted_cov, state.cov, transition)
    return state._replace(mean=mean, cov=cov, sqrt=sqrt)


def _predicted_cov(cov: Float[Array, "n n"], transition: Transition) -> Float[Array, "n n"]:
    return transition.APAt(cov) + transition.Q


def innovation_of(prior: GaussianState, measurement: LinearMeasurement) -> Innovation:
    H, R, y, _ = measurement
    HP = matmul(H, prior.cov)
    HPHt = matmul(HP, H.T) if prior.sqrt is None else prior.sqrt.sandwich(H)
    magnitude = matvec(H * H, variances_of(prior)) + diagonal(R)
    tol = lax.stop_gradient(rounding_level(R) * magnitude)
    return Innovation(y - matvec(H, prior.coordinates), HPHt + R, HP, tol)


def update(prior: GaussianState, measurement: LinearMeasurement, innovation: Innovation) -> Update:
    """The measurement update. A component that the prior predicts exactly is skipped."""
    innovation = innovation._replace(residual=jnp.where(measurement.mask, innovation.residual, 0))
    in_form = _update_covariance_form if prior.sqrt is None else _update_sqrt_form
    return in_form(prior, measurement, innovation)


def _update_covariance_form(
    prior: GaussianState, measurement: LinearMeasurement, innovation: Innovation
) -> Update:
    """A name that starts with `decorrelated` belongs to the innovation `L_inv residual`."""
    residual, S, HP, tol = innovation
    factors = ldl(mask_rows_cols(S, measurement.mask), tol)
    L_inv = factors.L_inv
    decorrelated, decorrelated_HP = matvec(L_inv, residual), matmul(L_inv, HP)
    # The Kalman gain is K = P H' S^-1, and the covariance becomes P - K H P.
    decorrelated_gain_t = reciprocal(factors.D)[:, None] * decorrelated_HP
    cov = prior.cov - matmul(decorrelated_gain_t.T, decorrelated_HP)

    def refined() -> tuple[Array, Array]:
        gain_t = matmul(L_inv.T, decorrelated_gain_t)
        joseph = _joseph_form(cov, prior.cov, gain_t, measurement)
        return joseph, jnp.maximum(
            _check_singular_innovation(measurement, tol, factors, decorrelated),
            _check_rounding(prior, diagonal(joseph), measurement, gain_t, factors),
        )

    canceled = (diagonal(cov) < _CANCELED * diagonal(prior.cov)).any()
    dependent = (measurement.mask & (rounding_level(S) ** -0.25 * tol >= factors.D)).any()
    cov, failure = cond_if_any(canceled | dependent, refined, (cov, no_failure()))
    mean = prior.plus(vecmat(decorrelated, decorrelated_gain_t))
    gain_t = matmul(L_inv.T, decorrelated_gain_t)
    posterior = prior._replace(mean=mean, cov=symmetrize(cov))
    return _with_log_likelihood(
        posterior, measurement.H, gain_t, factors, decorrelated, tol, failure
    )


def _update_sqrt_form(
    prior: GaussianState, measurement: LinearMeasurement, innovation: Innovation
) -> Update:
    """`sqrt_update` gives the values, and the covariance form gives their derivatives.

    Its formulas are applied to the decorrelated measurement, where they do not cancel.
    """
    (H, R, _, mask), sqrt = measurement, prior.sqrt
    assert sqrt is not None
    residual, level = innovation.residual, rounding_level(R)
    tol = level * innovation.tol
    array = PreArray(sqrt.factor, H, R, mask, tol)
    joint = JointCov(innovation.S, innovation.HP, prior.cov, innovation.tol / level)
    values = sqrt_update(sqrt, *lax.stop_gradient((array, joint)))
    L_inv, D, gain_t, factor, rotation, cov = values
    residual, H, R = matvec(L_inv, residual), matmul(L_inv, H), sandwich(L_inv, R)
    identity = jnp.asarray(np.eye(len(D), dtype=D.dtype))
    original = LDL(L_inv, D, D[:, None] * identity)
    factors, gain_t = with_deferred_derivative(
        (original._replace(L_inv=identity), gain_t), _decorrelated_gain, sqrt, H, R, D, gain_t
    )
    dynamic = sqrt.factor.shape[1] - len(sqrt.core)
    sqrt = sqrt.update(factor, gain_t, H, R)

    def check() -> Int[Array, ""]:
        K_t = matmul(L_inv.T, values.gain_t)
        return jnp.maximum(
            _check_singular_innovation(measurement, tol, original, residual),
            _check_rounding(prior, variances, measurement, K_t, original),
        )

    variances = (factor**2).sum(1) if cov is None else diagonal(cov)
    canceled = (variances < _CANCELED**3 * variances_of(prior)).any()
    dependent = (mask & (_NEARLY_DEPENDENT * tol >= D)).any()
    failure = cond_if_any(canceled | dependent, check, no_failure())
    mean = prior.plus(vecmat(residual, gain_t))
    posterior = prior._replace(mean=mean, cov=sqrt.cov(cov, dynamic), sqrt=sqrt)
    result = _with_log_likelihood(
        posterior, H, gain_t, factors, matvec(factors.L_inv, residual), tol, failure
    )
    return result._replace(
        gain_t=matmul(L_inv.T, gain_t),
        smoother_terms=result.smoother_terms._replace(rotation=rotation),
        L_inv=matmul(factors.L_inv, L_inv),
    )


def _decorrelated_gain(
    prior: SqrtCov,
    H: Float[Array, "m n"],
    R: Float[Array, "m m"],
    D: Float[Array, " m"],
    gain_t: Float[Array, "m n"],
) -> tuple[LDL, Float[Array, "m n"]]:
    """The factors of `S` and the gain, for their derivatives. `D` and `gain_t` are their values."""
    S = with_derivative_of(jnp.diag(D), prior.between(H, H) + R)
    HP = with_derivative_of(D[:, None] * gain_t, prior.with_state(H))
    values = LDL(jnp.eye(len(D), dtype=D.dtype), D, jnp.diag(D))
    factors = with_derivative_of(values, ldl(mask_rows_cols(S, D > 0)))
    return factors, factors.solve(HP)


def _with_log_likelihood(
    posterior: GaussianState,
    H: Float[Array, "m n"],
    gain_t: Float[Array, "m n"],
    factors: LDL,
    decorrelated: Float[Array, " m"],
    tol: Float[Array, " m"],
    failure: Int[Array, ""],
) -> Update:
    L_inv, D, _ = factors
    log_scale = jnp.log(jnp.where(D > 0, 2 * math.pi * D, 1))
    squares = decorrelated**2 * reciprocal(D)
    log_density = -(squares + log_scale).sum() / 2
    # Testing the density itself would keep XLA from dropping its logarithms when it is unused.
    finite = jnp.isfinite((squares + 2 * math.pi * D + tol).sum())
    overflow = failure_if(~finite, NOT_FINITE)
    weighted = reciprocal(D)[:, None] * L_inv
    terms = SmootherTerms(H, gain_t, matmul(weighted.T, L_inv), vecmat(decorrelated, weighted))
    standardized = jnp.where(D > 0, decorrelated * inverse_root(D), jnp.nan)
    failure = jnp.maximum(failure, overflow)
    return Update(posterior, gain_t, terms, standardized, log_density, failure, L_inv, D)


def _joseph_form(
    cov: Float[Array, "n n"],
    prior_cov: Float[Array, "n n"],
    gain_t: Float[Array, "m n"],
    measurement: LinearMeasurement,
) -> Float[Array, "n n"]:
    """Turn `(I - K H) P` into Joseph's form, which restores the digits that canceled."""
    H, R, _, mask = measurement
    KR = matmul(gain_t.T, R)
    cov = cov - matmul(matmul(cov, H.T) - KR, gain_t)

    # What a noiseless measurement determines must have a variance of exactly zero. Rounding error
    # would pass for a tiny variance at the next such measurement, and add to the likelihood.
    noiseless = mask & (ldl(mask_rows_cols(R, mask)).D == 0)
    level = rounding_level(cov)
    determined = (
        noiseless.any()
        & (diagonal(cov) <= level * diagonal(prior_cov))
        & ((KR * gain_t.T).sum(1) <= level**2 * diagonal(prior_cov))
    )
    return cov - lax.stop_gradient(cov - mask_rows_cols(cov, ~determined))


def _check_rounding(
    prior: GaussianState,
    variances: Float[Array, " n"],
    measurement: LinearMeasurement,
    gain_t: Float[Array, "m n"],
    factors: LDL,
) -> Int[Array, ""]:
    """A warning if the posterior `variances`, or those of the innovation, have canceled."""
    (H, R, _, _), scales = measurement, jnp.sqrt(variances_of(prior))
    in_S = matvec(abs(factors.L_inv), matvec(abs(H), scales) + deviations(R))
    return check_variances(
        jnp.concatenate([variances, factors.D]),
        jnp.concatenate([magnitudes_after_update(scales, H, gain_t), in_S**2]),
        in_sqrt_form=prior.sqrt is not None,
    )


def magnitudes_after_update(
    scales: Float[Array, " n"], H: Float[Array, "m n"], gain_t: Float[Array, "m n"]
) -> Float[Array, " n"]:
    """The terms' size in each variance of `(I - K H) P (I - K H)'`, from `P`'s deviations."""
    I_KH = jnp.eye(len(scales), dtype=H.dtype) - matmul(gain_t.T, H)
    return matvec(abs(I_KH), scales) ** 2


def check_variances(
    variances: Float[Array, " k"], magnitudes: Float[Array, " k"], *, in_sqrt_form: bool = False
) -> Int[Array, ""]:
    """A warning if variances that are summed from terms of these magnitudes have canceled."""
    most = _MOST_CANCELLATION[variances.dtype.itemsize]
    lost = abs(variances) < magnitudes / (100 * most**2 if in_sqrt_form else most)
    return failure_if((lost & (variances != 0)).any(), ILL_CONDITIONED)


def lost_noise(factors: LDL, R: Float[Array, "m m"]) -> Bool[Array, " m"]:
    """The components that the factorization of `S` has skipped, although they have noise in `R`."""
    L_inv, D, _ = factors
    noise = (matmul(L_inv, R) * L_inv).sum(1)
    return (D == 0) & (noise > 4 * rounding_level(R) * matvec(L_inv * L_inv, diagonal(R)))


def _check_singular_innovation(
    measurement: LinearMeasurement,
    tol: Float[Array, " m"],
    factors: LDL,
    decorrelated: Float[Array, " m"],
) -> Int[Array, ""]:
    """A skipped component must be free of noise, and must agree with its prediction."""
    return jnp.maximum(
        failure_if((measurement.mask & lost_noise(factors, measurement.R)).any(), PRECISION_LOST),
        check_exact_prediction(measurement, tol, factors.L_inv, decorrelated, factors.D == 0),
    )


def check_exact_prediction(
    measurement: LinearMeasurement,
    tol: Float[Array, " m"],
    L_inv: Float[Array, "m m"],
    decorrelated: Float[Array, " m"],
    exact: Bool[Array, " m"],
) -> Int[Array, ""]:
    """A failure if a component that is predicted exactly has more than rounding as its residual."""
    magnitude = matvec(abs(L_inv), jnp.where(measurement.mask, abs(measurement.y), 0))
    slack = math.sqrt(rounding_level(decorrelated)) * magnitude + 8 * jnp.sqrt(tol)
    contradicted = measurement.mask & exact & (abs(decorrelated) > slack)
    return failure_if(contradicted.any(), IMPOSSIBLE_MEASUREMENT)


def variances_of(state: GaussianState) -> Float[Array, " n"]:
    if state.sqrt is None or state.sqrt.is_factored_by_cholesky:
        return abs(diagonal(state.cov))
    return (state.sqrt.factor**2).sum(1)


def check_predicted_mean(prior: GaussianState, transition: Transition) -> Int[Array, ""]:
    """A warning if the mean of a state with process noise is too large for its deviation."""
    sizes = prior.manifold.magnitudes(prior.mean)
    rounded = is_rounded(sizes, variances_of(prior)) & (diagonal(transition.Q) > 0)
    return failure_if(rounded.any(), TOO_LARGE)


def check_measured_mean(
    measurement: LinearMeasurement,
    S: Float[Array, "m m"],
    constant: Float[Array, " m"],
    mean: Float[Array, " n"],
    variances: Float[Array, " n"],
) -> Int[Array, ""]:
    """A warning if rounding spoils an innovation, or the correction of a state that it measures.

    `constant` is the magnitude of what has been subtracted from the values.
    """
    terms = abs(measurement.H) * abs(mean)[None, :]
    size = jnp.maximum(terms.sum(1), constant)
    # A variance that fades without noise ends below any rounding. That matters only if it is large.
    stalled = jnp.where(is_rounded(mean, variances)[None, :], terms, 0).sum(1)
    rounded = is_rounded(jnp.maximum(size, 500 * stalled), diagonal(S))
    return failure_if((measurement.mask & rounded).any(), TOO_LARGE)


def is_rounded(values: Float[Array, " k"], variances: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Where neighboring floats may lie a twentieth of a standard deviation apart."""
    spacing = float(jnp.finfo(values.dtype).eps) * values
    return (variances > 0) & (400 * spacing**2 > variances)
