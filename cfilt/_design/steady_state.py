"""`steady_state`: the covariance and the gain to which the filter of a constant model converges.

This file turns a model into its algebraic Riccati equation, or says why it has no stabilizing
solution. The solver is `newton_kleinman`. See Anderson and Moore, "Optimal Filtering".
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import Square, ldl, pad_to, sandwich
from cfilt._base.pytrees import filter_jit
from cfilt._base.status import EAGER, Checks, Status, TracedChecks, nan_on_failure, raise_on_failure
from cfilt._design.limits import check_finite, require_workspace
from cfilt._gaussian.discretize import Drift, discretize
from cfilt._gaussian.kalman import lost_noise
from cfilt._model.augment import augment_with_shaping_filters
from cfilt._model.bank import Bank
from cfilt._model.coerce import AnyArray, as_scalar, require_kind
from cfilt._model.dynamics import DynamicsCoefficients, LinearMap
from cfilt._model.model import (
    Model,
    check_values,
    gain_shape,
    model_precision,
    nonlinear_parts,
    output_places,
    sensor_coefficients,
    shared_noise_coefficients,
)
from cfilt._model.sensors import check_noise_is_stated
from cfilt._model.types import ScalarLike
from cfilt._solvers.riccati import CARE, DARE, absolute_radius, newton_kleinman

# The rounding error of a transition grows with `F * interval`, but only up to this size: over a
# longer interval the fast modes decay, and their error with them.
_MAX_RATE = 16

_UNDETECTABLE = (
    "There is no steady state: the system is not detectable. An unstable or marginal mode is seen "
    "by no sensor, so its error never decays. Add a sensor that observes it, or remove it from the "
    "state. If it is observed, or does decay, the effect is too small to resolve in {dtype}."
)
_NOISELESS = (
    "There is no steady state: a marginal mode has no process noise, so its gain tends to zero and "
    "the filter never settles. Give it some noise Q. Noiseless sensors can have the same effect; "
    "if so, give them some noise R. If the mode has noise, it is too small to resolve in {dtype}."
)
_NOISE_LOST = (
    "A sensor's noise is lost in the rounding error of the much wider predicted covariance, in "
    "{dtype}. Merge the sensors that measure the same quantity, or compute in a higher precision."
)


class SteadyState(eqx.Module):
    """The result of `steady_state`.

    Attributes:
        cov: Shape (n, n). The error covariance just after a measurement update.
        predicted_cov: Shape (n, n). The error covariance just before one. For continuous sensors
            the two are the same.
        gain: Shape (n, outputs), with the sensors by sorted name. An update adds the gain times
            the innovation to the mean. A continuous sensor adds that to the mean's rate of change.
        status: Whether there is a steady state. If there is none, the numbers here are NaN.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> steady = cfilt.steady_state(model, interval=1.0)
        >>> print(steady.predicted_cov.round(3), steady.cov.round(3))
        [[1.618]] [[0.618]]

    References:
        Anderson and Moore, "Optimal Filtering".
    """

    cov: Float[Array, "n n"]
    predicted_cov: Float[Array, "n n"]
    gain: Float[Array, "n outputs"]
    status: Status


def steady_state(
    model: Model, *, interval: ScalarLike | None = None, throw: bool = True
) -> SteadyState:
    """The stabilizing solution of the algebraic Riccati equation, and its gain.

    It takes any size that a `Model` can have, up to 24 GiB of work space. More is refused at once.

    Args:
        model: A linear system with `n` states and constant matrices. Its prior, inputs and gates
            play no part.
        interval: A scalar. For a `LinearSDE` with discrete sensors, it is the time between
            measurements, which all sensors take together. A `LinearMap` is measured at every step.
        throw: Raise if there is no steady state. If false, the results are NaN and `.status` says
            why.

    Returns:
        A `SteadyState`, with covariances of shape (n, n) and a gain of shape (n, outputs). It is
            differentiable in the model and the interval.

    Raises:
        ValueError: If the model is not linear and constant, or `interval` does not suit its
            sensors. If `throw` is true, also if there is no stabilizing solution.
        RuntimeError: If `throw` is true and the result overflows.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.steady_state(model, interval=1.0).gain.round(3))
        [[0.618]]

    References:
        Kleinman, "On an iterative technique for Riccati equation computations". Hewer, "An
        iterative technique for the computation of the steady state gains for the discrete optimal
        regulator".
    """
    _validate(model, interval is not None)
    if interval is not None:
        interval = as_scalar(interval, "interval")
        _check_interval(interval, EAGER)
    found = _steady_state(model, interval)
    return raise_on_failure(found, found.status) if throw else found


@filter_jit
def _steady_state(model: Model, interval: AnyArray | None) -> SteadyState:
    dtype = model_precision(model)
    checks = TracedChecks()
    check_values(model, checks)
    if interval is not None:
        interval = jnp.asarray(interval, dtype)
        _check_interval(interval, checks)

    augmented = augment_with_shaping_filters(model, dtype)
    n, outputs = gain_shape(augmented)
    what = f"A steady state of {n:,} states and {outputs:,} outputs"
    require_workspace(32 * n**2 + 4 * outputs**2, dtype, what, "Merge or drop sensors.")
    equation = _riccati_equation(augmented, interval, dtype, checks)
    P, detectable, solved = newton_kleinman(equation)
    lost = _loses_noise(equation, P)
    for text, wrong in {_UNDETECTABLE: ~detectable, _NOISE_LOST: lost, _NOISELESS: ~solved}.items():
        checks.fail_if(lambda _, wrong: wrong, wrong, message=text.format(dtype=dtype))

    n, outputs = gain_shape(model)
    parts = equation.filtered(P)[:n, :n], P[:n, :n], equation.gain(P)[:n, :outputs]
    check_finite(parts, checks)
    status = checks.status()
    return nan_on_failure(SteadyState(*parts, status), status)


def _check_interval(interval: AnyArray, checks: Checks) -> None:
    message = "interval must be positive and finite."
    checks.fail_if(lambda xp, dt: ~(xp.isfinite(dt) & (dt > 0)), interval, message=message)


def _loses_noise(equation: DARE | CARE, P: Square) -> Bool[Array, ""]:
    """Was a component skipped as redundant, although it has noise of its own?"""
    return lost_noise(equation.innovation_cov(P), equation.R).any() & jnp.isfinite(P).all()


def _validate(model: Model, has_interval: bool) -> None:
    def refuse(what: str, why: str) -> None:
        raise ValueError(f"steady_state is not supported with {what}: {why}.")

    if isinstance(model, Bank):
        refuse("a Bank", "its covariance depends on the data. Pass one of its models")
    require_kind(model, Model, "steady_state: model", "a cfilt.Model")
    for name in nonlinear_parts(model):
        refuse(name, "its covariance depends on the state. Linearize it at an operating point")
    dynamics, sensors = DynamicsCoefficients.of(model.dynamics), sensor_coefficients(model)
    for part in (dynamics.F, dynamics.Q, dynamics.L, *(p for c in sensors for p in (c.H, c.R))):
        if part is not None and (part.varies or part.per_sample or part.per_step):
            kind = "a function of time" if part.varies else type(part.value).__name__
            refuse(f"{kind} ({part.name})", "the matrices must be constant")
    for sensor in sensors:
        check_noise_is_stated(sensor.name, model.sensors[sensor.name], has_variance=False)
        if sensor.likelihood is not None:
            refuse(f"a likelihood (sensor {sensor.name!r})", "its covariance depends on the data")
        if sensor.memory:
            refuse(f"Memory (sensor {sensor.name!r})", "filter a long record instead")

    continuous, discrete = ([c.name for c in sensors if c.continuous == k] for k in (True, False))
    if continuous and discrete:
        mix = f"the ContinuousSensor {continuous[0]!r} beside the DiscreteSensor {discrete[0]!r}"
        refuse(mix, "the covariance keeps cycling between updates. Filter a long record instead")
    is_map = isinstance(model.dynamics, LinearMap)
    if has_interval and (is_map or continuous):
        what = "a LinearMap" if is_map else f"the ContinuousSensor {continuous[0]!r}"
        why = "is measured at every step" if is_map else "is always on"
        raise ValueError(f"interval is not supported with {what}, which {why}.")
    if discrete and not (is_map or has_interval):
        raise ValueError(
            "steady_state needs interval=, the time between measurements of the DiscreteSensor "
            f"{discrete[0]!r}."
        )


def _riccati_equation(
    model: Model, interval: Float[Array, ""] | None, dtype: np.dtype, checks: TracedChecks
) -> DARE | CARE:
    """The model has only white noise. If it has no sensors, it gets one with `H = 0`."""
    F, _, Q = DynamicsCoefficients.of(model.dynamics)._replace(B=None, offset=None).at(None, dtype)
    n, sensors = len(F), sensor_coefficients(model)
    H = jnp.concatenate([c.H.at(None, dtype) for c in sensors] or [jnp.zeros((1, n), dtype)])
    R = block_diag(*([c.R.at(None, dtype) for c in sensors] or [jnp.ones((1, 1), dtype)]))
    joint = block_diag(Q, R) + _shared_noise(model, n, n + len(R), dtype)
    Q, R, cross = joint[:n, :n], joint[n:, n:], joint[:n, n:]
    if isinstance(model.dynamics, LinearMap):
        return DARE(F - jnp.eye(n, dtype=dtype), Q, H, R, jnp.maximum(absolute_radius(F), 1))
    if interval is not None:
        change, Q = _discretized(F, Q, interval, checks)
        return DARE(change, Q, H, R, jnp.minimum(absolute_radius(F * interval), _MAX_RATE))

    singular, places = ldl(R).D == 0, output_places(model)
    for sensor in sensors:
        checks.fail_if(
            lambda _, own: own,
            singular[places[sensor.name]],
            message=f"{sensor.R.name} is singular, which is not supported with a steady state in "
            "continuous time: the gain would be infinite. Give each component some white noise.",
        )
    return CARE(F, Q, H, R, cross)


def _shared_noise(model: Model, n: int, size: int, dtype: np.dtype) -> Float[Array, "size size"]:
    """The joint intensity of the shared noises, in the state and then in the sensors."""
    total = jnp.zeros((size, size), dtype)
    for source in shared_noise_coefficients(model):
        k = source.noise.shape[0]
        feeds = [(source.process, n)]
        for sensor in sensor_coefficients(model):
            feeds.append((D := source.sensors.get(sensor.name), sensor.size))
            if D is not None and not sensor.continuous:
                raise ValueError(
                    f"{D.name}: shared White noise is not supported with a DiscreteSensor in "
                    "continuous time, which takes a colored kernel."
                )
        rows = [jnp.zeros((m, k), dtype) if D is None else D.at(None, dtype) for D, m in feeds]
        intensity = source.noise.expand(source.noise.value.intensity, dtype)
        total += sandwich(pad_to(jnp.concatenate(rows), size, k), intensity)
    return total


def _discretized(
    F: Square, Q: Square, interval: Float[Array, ""], checks: TracedChecks
) -> tuple[Square, Square]:
    """`A - I` and the process noise. The first is the integral of `F x`, which keeps its digits."""
    n, none = len(F), jnp.zeros((2 * len(F), 0), F.dtype)
    drift = Drift(jnp.concatenate([F, F]), none, pad_to(Q, 2 * n, 2 * n))
    transition, failure = discretize(drift, interval)
    change, noise = transition.A[n:], transition.Q[:n, :n]
    checks.fail_if(
        lambda xp, both: (failure > 0) | ~xp.isfinite(both).all(),
        change + noise,
        message="interval is too long for these dynamics, which overflow. Check its units.",
    )
    return change, noise
