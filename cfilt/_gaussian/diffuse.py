"""Exact diffuse initialization, the limit of an infinitely wide prior, by the augmented filter.

The diffuse components of the initial state are unknown constants, `delta`. The usual filter runs as
if they were known, and carries the derivative of its mean in them as further columns. Its
innovations are then independent linear equations for `delta`, which least squares solves. No wide
covariance is ever formed, so nearly dependent measurements lose no digits.

See de Jong, "The diffuse Kalman filter". The likelihood is the diffuse one of Durbin and Koopman,
"Time Series Analysis by State Space Methods", chapters 5 and 7.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.control_flow import cond_if_any
from cfilt._base.linalg import (
    deviations,
    diagonal,
    inverse_root,
    matmul,
    matvec,
    rounding_level,
    zero_if_canceled,
)
from cfilt._base.status import IMPOSSIBLE_MEASUREMENT, NOT_FINITE, failure_if
from cfilt._gaussian.kalman import (
    Innovation,
    LinearMeasurement,
    Update,
    check_exact_prediction,
    innovation_of,
    update,
)
from cfilt._gaussian.state import DiffusePart, GaussianState, Transition

_EPS64 = float(np.finfo(np.float64).eps)


def _is_scalar(part: DiffusePart) -> bool:
    """With one state the column is a product, and no sum that could cancel.

    The first measurement that depends on the unknown then determines it, so there is no need to
    track rounding errors and residues.
    """
    return part.columns.shape == (1, 1)


def diffuse_predict(part: DiffusePart, transition: Transition) -> DiffusePart:
    """The time update of the columns. `kalman.predict` does the rest."""
    part, size = part._replace(columns=transition.AX(part.columns)), abs(part.columns)
    is_open, steps = ~part.unknowns.is_complete, part.unknowns.steps
    if _is_scalar(part):
        unknowns = part.unknowns._replace(steps=jnp.where(is_open, steps + 1, steps))
        return part._replace(unknowns=unknowns, magnitudes=jnp.zeros_like(size))
    fixed, before = lax.stop_gradient((transition, size))

    def with_errors() -> tuple[Array, Array, Array, Array]:
        A = fixed.dense()
        terms, scales = matmul(abs(A), before), deviations(fixed.Q)
        # An error fades no faster than the most persistent entry of its column.
        ratios = terms / jnp.where(part.magnitudes > 0, part.magnitudes, jnp.inf)
        faded = part.magnitudes * jnp.minimum(ratios.max(0), 1)[None, :]
        ignored = _is_residue(A, scales, scales, 0.0) | _is_residue_of_rotation(A, scales)
        is_residue = ~_reaches((A != 0) & ~ignored, ~part.is_residue)
        return terms, steps + 1, jnp.maximum(terms, faded), is_residue

    # The branch has no derivative, so JAX does not trace it again for one.
    kept = jnp.zeros_like(before), steps, part.magnitudes, part.is_residue
    terms, steps, magnitudes, is_residue = cond_if_any(is_open, with_errors, kept)
    return part._replace(
        columns=zero_if_canceled(part.columns, terms),
        unknowns=part.unknowns._replace(steps=steps),
        magnitudes=magnitudes,
        is_residue=is_residue,
    )


def diffuse_innovation(
    prior: GaussianState, measurement: LinearMeasurement
) -> tuple[Innovation, Bool[Array, " m"]]:
    """The residual and its covariance over the unknowns, and the components that they leave open.

    `HP` is still the covariance with the state given the unknowns.
    """
    assert prior.diffuse is not None
    given = innovation_of(prior, measurement)
    X, errors, _, part = _seen(prior, prior.diffuse, measurement.H, given)
    found = part.unknowns.estimate(X, jnp.zeros_like(given.tol), errors)
    tol = given.tol + rounding_level(X) * lax.stop_gradient(diagonal(found.cov))
    innovation = Innovation(given.residual - found.mean, given.S + found.cov, given.HP, tol)
    return innovation, found.is_undetermined


def diffuse_update(prior: GaussianState, measurement: LinearMeasurement) -> Update:
    """The measurement update. Its gain and its terms for the smoother are those given `delta`."""
    assert prior.diffuse is not None
    H, _, _, mask = measurement
    given = innovation_of(prior, measurement)
    result, H = update(prior, measurement, given), jnp.where(mask[:, None], H, 0)
    X, errors, is_real, part = _seen(prior, prior.diffuse, H, given)

    L_inv, K = jnp.where(mask[:, None] & mask[None, :], result.L_inv, 0), result.gain_t.T
    residual = matvec(L_inv, jnp.where(mask, given.residual, 0))
    # A skipped variance is zero, but its derivative in the noise is not.
    skipped = (matmul(L_inv, given.S) * L_inv).sum(1)
    variances = jnp.where(result.D > 0, result.D, skipped - lax.stop_gradient(skipped))
    fixed = lax.stop_gradient(L_inv)
    unknowns, rows = part.unknowns.add(
        matmul(L_inv, X),
        -residual,
        variances,
        matmul(abs(fixed), errors),
        is_scalar=_is_scalar(part),
    )

    size, K_size, H_size = map(abs, lax.stop_gradient((part.columns, K, H)))
    terms = size + matmul(K_size, matmul(H_size, size))
    columns = zero_if_canceled(part.columns - matmul(K, X), terms)
    part = part._replace(columns=columns, unknowns=unknowns)
    if not _is_scalar(part):
        part = part._replace(
            magnitudes=jnp.where(unknowns.is_complete, 0, jnp.maximum(part.magnitudes, terms)),
            is_residue=part.is_residue & ~_reaches(K != 0, is_real) & ~unknowns.is_complete,
        )
    is_predicted = (rows.variance > 0) & ~rows.is_first
    standardized = jnp.where(is_predicted, -rows.value * inverse_root(rows.variance), jnp.nan)
    is_exact, log_density = (rows.variance == 0) & ~rows.is_first, rows.log_density.sum()
    tol = given.tol * (1 if prior.sqrt is None else rounding_level(X))
    failure = jnp.maximum(
        jnp.where(result.failure == IMPOSSIBLE_MEASUREMENT, 0, result.failure),
        check_exact_prediction(*lax.stop_gradient((measurement, tol, L_inv, rows.value)), is_exact),
    )
    return result._replace(
        posterior=_standardize_if_due(result.posterior, part),
        standardized=standardized,
        log_density=log_density,
        failure=jnp.maximum(failure, failure_if(~jnp.isfinite(log_density), NOT_FINITE)),
    )


def _seen(
    prior: GaussianState, part: DiffusePart, H: Float[Array, "m n"], given: Innovation
) -> tuple[Float[Array, "m d"], Float[Array, "m d"], Bool[Array, "m d"], DiffusePart]:
    """`H columns`, its errors, which entries are more than residues, and the part scaled for it."""
    fixed, P, S = lax.stop_gradient((part.columns, prior.cov, given.S))
    size, magnitudes = abs(fixed), abs(lax.stop_gradient(H))

    def with_residues() -> tuple[Array, Array, Array]:
        ignored = _is_residue(magnitudes, deviations(S), deviations(P), part.unknowns.steps)
        residues = 2 * matmul(jnp.where(ignored, magnitudes, 0), size) / part.unknowns.tolerance
        errors = matmul(magnitudes, part._replace(columns=fixed).errors()) + residues
        is_real = _reaches((magnitudes != 0) & ~ignored, ~part.is_residue)
        return errors, is_real, part.unknowns.scaled_to(size.max(0)).scales

    X = matmul(H, part.columns)
    plain = matmul(magnitudes, size), jnp.ones(X.shape, bool), part.unknowns.scales
    if _is_scalar(part):
        errors, is_real, scales = *plain[:2], part.unknowns.scaled_to(size[0]).scales
    else:
        errors, is_real, scales = cond_if_any(~part.unknowns.is_complete, with_residues, plain)
    return X, errors, is_real, part._replace(unknowns=part.unknowns._replace(scales=scales))


def _reaches(a: Bool[Array, "i j"], b: Bool[Array, "j k"]) -> Bool[Array, "i k"]:
    """The pattern of nonzero entries in a product."""
    return matmul(a.astype(jnp.float32), b.astype(jnp.float32)) > 0


def _is_residue(
    matrix: Float[Array, "m n"],
    row_scales: Float[Array, " m"],
    state_scales: Float[Array, " n"],
    steps: Float[Array, ""] | float,
) -> Bool[Array, "m n"]:
    """The entries that are the rounding error of a zero, as `sin(pi)` is, or `sin(pi * steps)`.

    Such an entry is tiny as it is written, and also in the scales that the noise gives the states.
    A state without noise has no scale. Its entry must then be just as large as that error is in
    float64, since larger and smaller ones are common in real units.
    """
    size, eps = abs(matrix), float(jnp.finfo(matrix.dtype).eps)
    unit, error = jnp.minimum(size.max(1, keepdims=True), 1), _EPS64 * (64 + 4 * steps)
    in_own_scales = size * state_scales[None, :] <= eps**0.7 * row_scales[:, None]
    return jnp.where(
        state_scales[None, :] > 0,
        in_own_scales & (size <= (16 * eps + error) * unit),
        (size >= _EPS64 / 16 * unit) & (size <= error * unit),
    )


def _is_residue_of_rotation(
    A: Float[Array, "n n"], scales: Float[Array, " n"]
) -> Bool[Array, "n n"]:
    """Tiny entries that face each other. No units make both large, so they need no scales."""
    size, eps = abs(A), float(jnp.finfo(A.dtype).eps)
    tiny = (size > 0) & (size <= (64 * _EPS64 + 16 * eps) * size.max(1, keepdims=True))
    lacks_scale = (scales[:, None] == 0) | (scales[None, :] == 0)
    return tiny & tiny.T & lacks_scale


def _standardize_if_due(state: GaussianState, part: DiffusePart) -> GaussianState:
    """Change to standardized unknowns whenever the data have narrowed them much.

    Given `delta`, a state that no noise reaches is never corrected. If it is unstable, its columns
    grow without bound and the estimate cancels. The change of variables takes that growth out.
    """
    unknowns, limit = part.unknowns, float(jnp.finfo(state.cov.dtype).eps) ** -0.25
    variances, condition = lax.stop_gradient((unknowns.triangle.variance, unknowns.condition()))
    widest = jnp.maximum(part.widest, variances)
    least = jnp.where(unknowns.is_complete, jnp.minimum(part.least_condition, condition), jnp.inf)
    identity = jnp.eye(len(variances) + 1, dtype=variances.dtype)
    part = part._replace(widest=widest, least_condition=least, change=identity)

    def standardized() -> tuple[Array, DiffusePart]:
        fresh, change = unknowns.standardized()
        columns, ones = matmul(part.columns, change[:-1]), jnp.ones_like(least)
        columns = zero_if_canceled(
            columns, matmul(*map(abs, lax.stop_gradient((part.columns, change[:-1]))))
        )
        return state.mean + columns[:, -1], part._replace(
            columns=columns[:, :-1],
            unknowns=fresh,
            widest=lax.stop_gradient(fresh.triangle.variance),
            least_condition=ones,
            change=change,
        )

    # An estimate that is still ill conditioned may be far off, and would leave its rounding error.
    narrowed = (limit * variances < widest).any() & (condition <= limit)
    due = unknowns.is_complete & (narrowed | (condition > limit * least))
    mean, part = cond_if_any(due, standardized, (state.mean, part))
    return state._replace(mean=mean, diffuse=part)
