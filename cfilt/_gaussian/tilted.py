"""The moments of a scalar Gaussian times a likelihood, which is known as a tilted distribution.

A Gaussian mixture has them in closed form. Student's t is a mixture over its precision, and any
other likelihood takes a quadrature over the variable itself. See Minka, "A family of algorithms for
approximate Bayesian inference".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import inverse_root

Scalar = Float[Array, ""]

_PRECISION_NODES = np.arange(32).reshape(4, 8)  # LLVM vectorizes a short loop only inside another
_GAMMA_REACH = 5.3  # in the standard deviations of a Gaussian that has the same tails
_NEGLIGIBLE_MODE = 30  # twice a difference of log-densities
_NEGLIGIBLE_PEAK = 7  # a difference of log-densities
_NEWTON_STEPS = 8
_SEARCH_GRID = np.sinh(np.linspace(-14, 14, 57))  # in standard deviations
_FINE_GRID = np.union1d(_SEARCH_GRID[abs(_SEARCH_GRID) > 6], np.linspace(-6, 6, 513))
_MOST_DISAGREEMENT = 0.02  # between the even and the odd nodes, as a share of the integral
_ZOOM_NODES, _ZOOMS = 17, 7  # each narrows the bracket eightfold
_WIDTHS = 4 * 0.5 ** np.arange(26)
_TRAPEZOID_NODES = 97
_REACH = 8  # standard deviations, beyond which a Gaussian has no weight


class Tilted(NamedTuple):
    """For the prior `N(mean, variance)`, the posterior mean is `mean + variance * score`."""

    log_density: Scalar  # of the measurement
    score: Scalar  # its derivative in the mean
    information: Scalar  # its negative second derivative, which may be negative
    ratio: Scalar  # of the variances. It is `1 - variance * information`, but does not cancel
    is_unresolved: Bool[Array, ""] | None = None  # by the quadrature, if that is checked

    def without(self, variance: Scalar) -> "Tilted":
        """For a variable that lacks an independent part of this one, which has this `variance`."""
        return self._replace(ratio=self.ratio + variance * self.information)


def by_mixture(
    variance: Scalar,
    weights: Float[Array, " k"],
    residuals: Float[Array, " k"],
    noises: Float[Array, " k"],
) -> Tilted:
    """`noises` are the variances of the Gaussians."""
    precisions = 1 / (variance + noises)
    exponents = -(residuals**2) * precisions / 2
    top = lax.stop_gradient(jnp.where(weights > 0, exponents, -jnp.inf).max())
    # One with no weight may fit far better than the others.
    terms = weights * jnp.exp(jnp.minimum(exponents - top, 30))
    return _collapsed(variance, top, terms, residuals, precisions, noises * precisions)


def _collapsed(
    variance: Scalar,
    log_scale: Scalar,
    terms: Float[Array, "*k"],
    residuals: Float[Array, "*#k"],
    precisions: Float[Array, "*k"],
    ratios: Float[Array, "*k"],
) -> Tilted:
    """Merge Kalman updates, of the weights `exp(log_scale) terms sqrt(precisions / 2 pi)`."""
    terms, scores = terms * jnp.sqrt(precisions), residuals * precisions
    total = _reduced(jnp.add, terms)

    def mean(values: Array) -> Scalar:
        return _reduced(jnp.add, terms * values) / total

    information = mean(precisions)
    score = mean(scores) if residuals.ndim else residuals * information
    spread = mean((scores - score) ** 2)
    log_density = log_scale + jnp.log(total / math.sqrt(2 * math.pi))
    return Tilted(log_density, score, information - spread, mean(ratios) + variance * spread)


def _reduced(ufunc: Any, values: Float[Array, "*rows k"]) -> Scalar:
    """A matrix is reduced by columns, which LLVM vectorizes, and then in pairs."""
    columns = ufunc.reduce(values, 0)
    if not columns.ndim:
        return columns
    columns = lax.optimization_barrier(columns)
    while len(columns) > 1:
        columns = ufunc(*jnp.split(columns, 2))
    return columns[0]


class GammaPrior(NamedTuple):
    """That of the precision of Student's t, as a density of its logarithm."""

    dof: Scalar
    log_peak: Scalar
    lowest: Scalar  # the logarithm of the least precision that has any weight, if the mode is 1
    highest: Scalar  # the greatest such precision itself

    @staticmethod
    def of(dof: Scalar) -> "GammaPrior":
        # The posterior's shape is from `dof / 2` under a wide prior, to `(dof + 1) / 2`.
        deviance = _GAMMA_REACH**2 / (dof + 0.5)

        def refine(_: Array, u: Array) -> Array:
            return u - (_deviance(u) - deviance) / jnp.expm1(u)

        root = jnp.sqrt(2 * deviance)
        start = jnp.stack([-root, jnp.log1p(root + deviance)])
        low, high = lax.fori_loop(0, _NEWTON_STEPS, refine, start)
        return GammaPrior(dof, jnp.log(dof / 2) - stirling_remainder(dof / 2), low, jnp.exp(high))


def stirling_remainder(x: Scalar) -> Scalar:
    """`log(x!) - (x log(x) - x)` for a positive `x`, without its cancellation."""
    series = (1 - (1 - 2 / 7 / x**2) / 30 / x**2) / 12 / x + jnp.log(2 * math.pi * x) / 2
    is_large = x > float(jnp.finfo(x.dtype).eps) ** (-1 / 8)
    return jnp.where(is_large, series, lax.lgamma(x + 1) - x * jnp.log(x) + x)


def _deviance(u: Array, w: Array | None = None) -> Array:
    """`w - 1 - u` for `w = exp(u)`. Many degrees of freedom magnify its rounding error."""
    plain = (jnp.exp(u) if w is None else w) - 1 - u
    if u.dtype.itemsize == 8:
        return plain
    series = u**2 * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720)))))
    return jnp.where(abs(u) < 0.1, series, plain)


def by_precisions(
    variance: Scalar, residual: Scalar, scale_squared: Scalar, prior: GammaPrior
) -> Tilted:
    """Student's t, as a Gaussian whose precision `w / scale_squared` is uncertain."""
    squared, relative = residual**2 / scale_squared, variance / scale_squared
    u, spacing = _log_precisions(relative, squared, prior)
    w = jnp.exp(u)
    ratios = 1 / (1 + w * relative)
    exponents = -(prior.dof * _deviance(u, w) + squared * w * ratios) / 2
    top = lax.stop_gradient(_reduced(jnp.maximum, exponents))
    terms, precisions = spacing * jnp.exp(exponents - top), w * ratios * (1 / scale_squared)
    return _collapsed(variance, prior.log_peak + top, terms, residual, precisions, ratios)


def tail_by_precisions(
    variance: Scalar, residual: Scalar, scale_squared: Scalar, prior: GammaPrior
) -> Scalar:
    """The probability of a residual above the size of this one."""
    squared, relative = residual**2 / scale_squared, variance / scale_squared
    u, spacing = _log_precisions(relative, squared, prior)
    tails = lax.erfc(jnp.sqrt(squared / (jnp.exp(-u) + relative) / 2)) / 2
    return spacing * (jnp.exp(prior.log_peak - prior.dof * _deviance(u) / 2) * tails).sum()


def _log_precisions(relative: Scalar, squared: Scalar, prior: GammaPrior) -> tuple[Array, Scalar]:
    """The nodes of the trapezoidal rule in `log(w)`, and their spacing.

    The posterior of `w` may have one mode for a good measurement and one for an outlier. The nodes
    span both, unless one is negligible. The variance and the residual are in units of the scale.
    """
    dof = prior.dof
    outlying = jnp.log((dof + 1) / (dof + squared))  # the mode, if the state were known
    # Below `low` the prior costs more than `w = 1` would. Above `high` the residual costs more
    # than being an outlier would.
    cost = squared / ((1 + relative) * dof) + float(jnp.finfo(dof.dtype).eps)
    low = jnp.maximum(outlying, -cost - jnp.sqrt(2 * cost)) + prior.lowest
    allowed = _NEGLIGIBLE_MODE + (dof + 1) * (1 - outlying)
    high = -jnp.log(jnp.maximum(squared / allowed - relative, 1 / prior.highest))
    spacing = (high - low) / (_PRECISION_NODES.size - 1)
    return low + spacing * _PRECISION_NODES.astype(dof.dtype), spacing


def by_quadrature(
    variance: Scalar, log_likelihood: Callable[[Scalar], Scalar], guess: Scalar | None = None
) -> Tilted:
    """`log_likelihood` is a function of the distance from the mean. NaN counts as impossible.

    The likelihood may be far narrower than the prior, and have heavy tails. So the trapezoidal rule
    takes nodes that are as dense as its peak needs, and that spread out geometrically from there.

    A likelihood whose shape is unknown comes with a `guess` of where its peak lies. It is searched
    more finely, since it may be flat everywhere else, and the result is checked.
    """
    dtype, inverse = variance.dtype, inverse_root(variance)

    def at(standardized: Array) -> Array:
        values = jnp.vectorize(log_likelihood)(variance * inverse * standardized)
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)  # far out, it may overflow

    def fixed(standardized: Array) -> Array:
        return lax.stop_gradient(at(standardized))

    center, width = _peak(
        fixed, dtype, None if guess is None else lax.stop_gradient(guess * inverse)
    )
    fractions = np.linspace(-1, 1, _TRAPEZOID_NODES, dtype=dtype)
    span = jnp.arcsinh((abs(center) + _REACH) / width)
    offsets = width * jnp.sinh(span * fractions)
    lengths = width * jnp.cosh(span * fractions) * span * (fractions[1] - fractions[0]).item()
    # A node outside the support would make the gradient NaN, whatever its weight is.
    logs = fixed(center + offsets) - offsets * (center + offsets / 2)
    top = logs.max()
    counts, matters, is_outside = logs - top > -60, logs - top > -_NEGLIGIBLE_PEAK, jnp.isinf(logs)
    logs = at(center + jnp.where(counts, offsets, offsets[logs.argmax()]))
    logs -= offsets * (center + offsets / 2) + top
    terms = lengths * jnp.exp(jnp.where(counts, logs, -jnp.inf))
    total = terms.sum()
    shift = (terms * offsets).sum() / total
    ratio = (terms * (offsets - shift) ** 2).sum() / total
    log_density = top + jnp.log(total / math.sqrt(2 * math.pi)) - center**2 / 2
    tilted = Tilted(log_density, (center + shift) * inverse, (1 - ratio) * inverse**2, ratio)
    if guess is None:
        return tilted
    # At an edge of the support even a right value has a wrong derivative.
    has_edge = (matters[1:] & is_outside[:-1]).any() | (matters[:-1] & is_outside[1:]).any()
    halves_differ = abs(terms[::2].sum() - terms[1::2].sum()) > _MOST_DISAGREEMENT * total
    return tilted._replace(is_unresolved=has_edge | halves_differ)


def _peak(
    log_likelihood: Callable[[Array], Array], dtype: np.dtype, guess: Scalar | None
) -> tuple[Scalar, Scalar]:
    """The place and width of the narrowest peak that matters, under a standard normal prior."""

    def log_posterior(x: Array) -> Array:
        return log_likelihood(x) - x**2 / 2

    first_grid = jnp.asarray(_SEARCH_GRID if guess is None else _FINE_GRID, dtype)

    def mode(prior_precision: Scalar) -> Scalar:
        def bracket(grid: Array) -> tuple[Array, Array]:
            best = (log_likelihood(grid) - prior_precision * grid**2 / 2).argmax()
            return grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, len(grid) - 1)]

        def zoom(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            return bracket(
                ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _ZOOM_NODES, dtype=dtype)
            )

        low, high = lax.fori_loop(0, _ZOOMS, zoom, bracket(first_grid))
        return (low + high) / 2

    # A narrow peak of the likelihood may lie between the first nodes, below the posterior's bulk.
    modes = jax.vmap(mode)(jnp.array([1, 1e-3], dtype))
    if guess is not None:
        own, found = log_likelihood(jnp.stack([guess, modes[1]]))
        modes = jnp.stack([modes[0], jnp.where(own > found, guess, modes[1])])
    heights = log_posterior(modes)
    prefers_second = heights[1] > heights[0] - _NEGLIGIBLE_PEAK
    center, height = (jnp.where(prefers_second, each[1], each[0]) for each in (modes, heights))
    widths = _WIDTHS.astype(dtype)
    changes = abs(log_posterior(center + np.stack([widths, -widths])) - height).max(0)
    width = (widths * jnp.exp(-jnp.nan_to_num(changes, nan=jnp.inf))).sum() / 2
    return center, jnp.maximum(width, widths[-1])
