"""`steady_state`: the covariance and the gain at which a filter settles."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfilt._design.steady.doubling import Square
from cfilt._design.steady.equations import Continuous, Discrete
from cfilt._design.steady.model import admit_model, equation_of
from cfilt._design.steady.newton import solve_riccati
from cfilt._math.elimination import rounding_level
from cfilt._math.matrices import diagonal, matvec, sandwich
from cfilt._model.arrays import as_scalar, common_precision
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.deferred import Deferred
from cfilt._model.model import (
    Model,
    check_values,
    coefficients_of,
    gain_shape,
)
from cfilt._model.status import Status, spoiled, thrown
from cfilt._model.whitening import whiten

_UNSEEN = (
    "There is no steady state: a mode that grows, or is marginal, is seen by no sensor, so its "
    "error never decays. Add a sensor that sees it, or remove it from the state. If it is seen, "
    "or does decay, that is too faint for {dtype}."
)
_NOISELESS = (
    "There is no steady state: a marginal mode has no process noise, so its gain tends to zero and "
    "the filter never settles. Give it some noise Q. Noiseless sensors can leave a mode so too; "
    "then give them some noise R. If the mode has noise, that is too faint for {dtype}."
)
_LOST = (
    "A sensor's noise is lost in the rounding error of the much wider predicted covariance, in "
    "{dtype}. Merge the sensors that read the same thing, or compute in a higher precision."
)


class SteadyState(eqx.Module):
    """Where the filter of a constant model settles.

    Attributes:
        cov: The covariance of the error just after a reading.
        predicted_cov: That just before one. For continuous sensors the two are the same.
        gain: States by outputs, with the sensors by sorted name. A reading adds the gain times
            the residual to the mean; a continuous signal adds that to the mean's rate of change.
        status: Whether there is a steady state. If there is none, the numbers here are NaN.
    """

    cov: Float[Array, "n n"]
    predicted_cov: Float[Array, "n n"]
    gain: Float[Array, "n outputs"]
    status: Status


def steady_state(model: Model, *, interval: Any = None, throw: bool = True) -> SteadyState:
    """The stabilizing solution of the algebraic Riccati equation, and its gain.

    Args:
        model: A linear system with constant matrices. Its prior, inputs and gates play no part.
        interval: For a `LinearSDE` with discrete sensors, the time between readings, which all
            sensors take together. A `LinearMap` is read at every step.
        throw: Raise if there is no steady state. If false, the results are NaN and `.status` says
            why.
    """
    admit_model(model, interval is not None)
    if interval is not None:
        interval = as_scalar(interval, "interval")
        _check_interval(interval, AT_ONCE)
    found = _steady_state(model, interval)
    return thrown(found, found.status) if throw else found


@eqx.filter_jit
def _steady_state(model: Model, interval: Float[Array, ""] | None) -> SteadyState:
    dtype = common_precision([part.value for part in coefficients_of(model)])
    checks = Deferred()
    check_values(model, checks)
    if interval is not None:
        interval = jnp.asarray(interval, dtype)
        _check_interval(interval, checks)

    equation = equation_of(whiten(model, dtype), interval, dtype, checks)
    P, detectable, settled = solve_riccati(equation)
    outcomes = {_UNSEEN: ~detectable, _LOST: _loses_noise(equation, P), _NOISELESS: ~settled}
    for text, wrong in outcomes.items():
        checks.forbid(lambda _, wrong: wrong, wrong, message=text.format(dtype=dtype))

    n, outputs = gain_shape(model)
    parts = equation.filtered(P)[:n, :n], P[:n, :n], equation.gain(P)[:n, :outputs]
    status = checks.status()
    return spoiled(SteadyState(*parts, status), status)


def _check_interval(interval: Any, checks: Checks) -> None:
    checks.forbid(
        lambda xp, interval: ~(xp.isfinite(interval) & (interval > 0)),
        interval,
        message="interval must be positive and finite.",
    )


def _loses_noise(equation: Discrete | Continuous, P: Square) -> Bool[Array, ""]:
    """A component may be skipped as redundant only if it has no noise of its own."""
    (W, pivots, _), R = equation.surprise(P), equation.R
    noisy = diagonal(sandwich(W, R)) > 4 * rounding_level(R) * matvec(W * W, diagonal(R))
    return ((pivots == 0) & noisy).any() & jnp.isfinite(P).all()
