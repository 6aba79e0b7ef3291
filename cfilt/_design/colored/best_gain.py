"""`best_gain`: the constant gain with the least true error under colored noise.

L-BFGS minimizes the logarithm of the cost from the best of several starting gains, and the minimum
is differentiated implicitly. The error covariance is that of the filter (15) in this paper:

Savinov, "Linear optimal filtering under non-white noise".
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.control_flow import closure_converted
from cfilt._base.linalg import Gain, matvec
from cfilt._base.pytrees import filter_jit
from cfilt._base.status import (
    EAGER,
    Checks,
    ErrorTemplate,
    Status,
    TracedChecks,
    is_singular,
    nan_on_failure,
    raise_on_failure,
)
from cfilt._base.times import Times, widest_float
from cfilt._design.colored.api import (
    check_times,
    checked_plant,
    start_of,
    validate_design,
    validate_model,
)
from cfilt._design.colored.covariance import STEPS, Options, propagate_error_covariance
from cfilt._design.colored.equations import (
    Filter,
    Plant,
    search_units,
    starting_gains,
    stationary_covariance,
)
from cfilt._design.limits import check_finite, lyapunov_workspace, require_workspace
from cfilt._gaussian.ode import Integrator
from cfilt._model.coefficients import Coefficient
from cfilt._model.coerce import AnyArray, as_floats
from cfilt._model.kernels import RandomWalk, terms_of
from cfilt._model.model import Model, gain_shape
from cfilt._model.types import ArrayLike, TimesLike
from cfilt._solvers.implicit import implicit_root
from cfilt._solvers.minimize import minimize
from cfilt._solvers.parameters import Coordinates

Cost = Callable[[Gain], Float[Array, ""]]

# `minimize` expects a log-density. This multiple of log(cost) turns its tolerance into a fraction
# of the cost that the precision can resolve: 2e-6 in float32 and 5e-10 in float64.
_LOG_COST_SCALE = {4: 1e2, 8: 1e3}
_MAX_STEPS = 2000
_PLATEAU = 1e-6  # a rise of the cost by a smaller fraction counts as none
_SIGNIFICANT = 1e-3  # a part of the gain is needed if the cost rises by this fraction without it
_MAX_SCATTER = 2e-5  # the fraction by which rounding may move the cost at a minimum
_NUDGES = (16, -24, 40)  # changes of the gain that show that rounding, in units of its own
_OVER_TIMES = "Pass times=, to tune the gain over those."
_NOT_STATIONARY = f"which is not supported with a stationary gain. {_OVER_TIMES}"
_NONE_STABLE = ErrorTemplate(
    "No constant gain was found that makes the error dynamics stable: the sensors may not see a "
    f"state that does not decay. {_OVER_TIMES}",
    RuntimeError,
)


class BestGain(eqx.Module):
    """The result of `best_gain`.

    Attributes:
        gain: Of shape (n, m), states by outputs, for `Direct(gain)` or `error_covariance`.
        cost: A scalar: the trace of `weight` times `cov`, averaged over the times if there are any.
        cov: The error covariance with that gain: stationary, of shape (n, n), or (times, n, n).
        converged: Whether `gain` is a local minimum. If not, it is the best that was found; the
            cost may fall for as long as the gain grows.
        status: Whether the call succeeded. If it did not, the numbers here are NaN.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.ContinuousSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=-1, Q=3), sensors, cfilt.Gaussian(0, 1))
        >>> best = cfilt.colored.best_gain(model)  # with white noise, it is the Kalman gain
        >>> print(best.converged, best.gain.round(1), best.cov.round(1))
        True [[1.]] [[1.]]

    References:
        Savinov, "Linear optimal filtering under non-white noise", equations (15) and (16).
    """

    gain: Float[Array, "n m"]
    cost: Float[Array, ""]
    cov: Float[Array, "*times n n"]
    converged: Bool[Array, ""]
    status: Status


def best_gain(
    model: Model,
    times: TimesLike | None = None,
    *,
    weight: ArrayLike | None = None,
    integrator: Integrator | None = None,
    steps: int = STEPS,
    allow_unstable: bool = False,
    throw: bool = True,
) -> BestGain:
    """The constant gain that minimizes the trace of `weight` times the true error covariance.

    A search that would take more than 24 GiB is refused at once. Without `times`, and with few
    outputs and kernels, that allows 199 states in float64 and 237 in float32. With `times`, the
    limits of `direct_gain` apply too.

    Args:
        model: The system, with `n` states and continuous sensors of `m` outputs in all.
        times: Of shape (times,), in order. The cost is then the mean of `error_covariance` over
            them, for any model that it takes. Without them it is that of the stationary
            covariance, which needs constant coefficients and built-in kernels.
        weight: A positive semidefinite matrix of shape (n, n); by default the identity.
        integrator: As in `direct_gain`. It matters only with `times`.
        steps: As in `direct_gain`. It matters only with `times`.
        allow_unstable: As in `direct_gain`. It matters only with `times`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        A `BestGain`, whose `gain` has shape (n, m) and is differentiable. Check `.converged`.

    Raises:
        ValueError: If an argument is invalid, or if `times` is missing and the model has no
            stationary covariance.
        RuntimeError: If `throw` is true and no stable gain is found, or the integration fails.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.ContinuousSensor(H=1, R=cfilt.colored.Exponential(2, 1))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=-1, Q=3), sensors, cfilt.Gaussian(0, 1))
        >>> best = cfilt.colored.best_gain(model)
        >>> print(best.converged, best.cost.round(2))
        True 1.08

    References:
        Savinov, "Linear optimal filtering under non-white noise", equations (15) and (16).
    """
    validate_model(model)
    instants = None if times is None else validate_design(model, times)
    weight = as_floats(1.0 if weight is None else weight, "weight")
    _checked_weight(model, weight, EAGER)
    best = _best_gain(model, instants, weight, Options.of(integrator, steps, allow_unstable))
    return raise_on_failure(best, best.status) if throw else best


def _checked_weight(model: Model, weight: AnyArray, checks: Checks) -> Coefficient:
    coefficient = Coefficient("weight", weight, gain_shape(model)[:1] * 2, is_covariance=True)
    coefficient.check_shape()
    coefficient.check_values(checks)
    return coefficient


@filter_jit
def _best_gain(model: Model, times: Times | None, weight: AnyArray, options: Options) -> BestGain:
    checks = TracedChecks()
    plant = checked_plant(model, checks, weight)
    _require_size(plant, stationary=times is None)
    W = _checked_weight(model, weight, checks).at(None, plant.dtype)
    if times is None:
        _require_stationary(plant)
        frozen = plant.at(jnp.zeros((), widest_float()), jnp.zeros((), plant.dtype))
        horizon = jnp.full((), jnp.inf, plant.dtype)
    else:
        check_times(model, times, checks)
        horizon = jnp.asarray(times[-1] - start_of(model, times), plant.dtype)
        frozen = plant.at(jnp.asarray(times[-1].value), horizon)
        horizon = jnp.where(horizon > 0, horizon, jnp.inf)

    units, noise = search_units(*lax.stop_gradient((frozen, plant.shaping_F, horizon)))

    def evaluate(options: Options, gain: Gain) -> tuple[Array, Array, Status]:
        own = TracedChecks()
        if times is None:
            cov, stable = stationary_covariance(frozen, plant.shaping_F, units, gain)
            own.add([_NONE_STABLE], jnp.int32(~stable))
        else:
            filter = Filter(plant, Coefficient("gain", gain, gain.shape))
            t0 = start_of(model, times)
            cov = propagate_error_covariance(filter, t0, times, options, own).moments.cov
        cost, status = (cov.reshape(-1, *W.shape).mean(0) * W).sum(), own.status()
        return nan_on_failure(cost, status), cov, status

    # Over finite times an unstable gain has a cost too, and the search may pass through one.
    lenient = dataclasses.replace(options, allow_unstable=True)
    starts, sizes = starting_gains(lax.stop_gradient(frozen), units, noise)
    gain, converged = minimize_gain(lambda gain: evaluate(lenient, gain)[0], starts, sizes)
    costs, covs, statuses = lax.map(lambda gain: evaluate(options, gain), _probes_around(gain))
    checks.add(list(statuses._templates), statuses._code[0], statuses._index[0], statuses._time[0])
    check_finite((gain, costs[0], covs[0]), checks)
    status = checks.status()
    limiting = ~is_singular(frozen.white[plant.n :, plant.n :])
    converged &= status.ok & ~gain_is_unbounded(costs, limiting)
    return nan_on_failure(BestGain(gain, costs[0], covs[0], converged, status), status)


def _require_size(plant: Plant, stationary: bool) -> None:
    n, m, k = plant.n, plant.m, len(plant.shaping_F)
    numbers = 4 * (n * m) ** 2  # the search's Hessian and its factors
    if stationary:
        numbers += lyapunov_workspace(1, n, copies=3) + 2 * (n * k) ** 2
    what = f"The best gain for {n:,} states, {m:,} outputs and {k:,} states of kernels"
    require_workspace(numbers, plant.dtype, what, "cfilt.steady_state takes larger systems.")


def _require_stationary(plant: Plant) -> None:
    parts = [plant.dynamics.F, plant.dynamics.L, *(c.H for c in plant.sensors), *plant.noises]
    for part in [*plant.function_noises, *(part for part in parts if part and part.varies)]:
        raise ValueError(f"{part.name} is a function, {_NOT_STATIONARY}")
    for noise in plant.noises:
        if noise.colored and any(isinstance(term, RandomWalk) for term in terms_of(noise.value)):
            raise ValueError(f"{noise.name}: a RandomWalk never settles, {_NOT_STATIONARY}")


def minimize_gain(cost: Cost, starts: Float[Array, "k n m"], sizes: Gain) -> tuple[Gain, Array]:
    """A minimum near the best of `starts`, and whether it is one. `cost` is NaN where it fails."""
    cost = closure_converted(cost, starts[0])
    numbers, rest = eqx.partition(cost, eqx.is_inexact_array)
    fixed = eqx.combine(lax.stop_gradient(numbers), rest)

    costs = lax.map(fixed, starts)
    best = jnp.where(jnp.isnan(costs), jnp.inf, costs).argmin()
    start = starts[best]
    scale = (abs(start) / sizes).max()
    unit = sizes * jnp.where(scale > 0, scale, 1)

    def loss(x: Array) -> Array:
        relative = fixed(_gain_at(x, start, unit)) / costs[best]
        return _LOG_COST_SCALE[x.dtype.itemsize] * jnp.log(relative)

    found = minimize(loss, Coordinates(jnp.ones_like(unit)), None, _MAX_STEPS)
    x, args = found.point.x.reshape(unit.shape), (cost, start, unit)
    x = implicit_root(x, args, residual=_gradient, solve=_solve_equilibrated)
    gain = jnp.where(found.point.finite, _gain_at(x, start, unit), start)
    return gain, found.converged | (costs[best] == 0)


def _gain_at(x: Gain, start: Gain, unit: Gain) -> Gain:
    return start + unit * (x - 1)  # `x` starts at 1, where `Coordinates` has a step scale of 1


def _gradient(x: Gain, args: tuple[Cost, Gain, Gain]) -> Gain:
    cost, start, unit = args
    return jax.grad(lambda x: cost(_gain_at(x, start, unit)))(x)


def _solve_equilibrated(hessian: Float[Array, "k k"], b: Float[Array, " k"]) -> Float[Array, " k"]:
    """Without equilibration, `pinv` would take a gently curved direction for a flat one."""
    curvatures = jnp.diagonal(hessian)
    weights = lax.rsqrt(jnp.where(curvatures > 0, curvatures, 1))
    inverse = jnp.linalg.pinv(hessian * weights[:, None] * weights[None, :])
    return weights * matvec(inverse, weights * b)


def _probes_around(gain: Gain) -> Float[Array, "probes n m"]:
    """The gain and its nudges; then with all of it, a row or a column doubled; then at zero."""
    n, m = gain.shape
    rows, columns = np.eye(n)[:, :, None] * np.ones(m), np.eye(m)[:, None, :] * np.ones((n, 1))
    parts = np.unique(np.concatenate([np.ones((1, n, m)), rows, columns]), axis=0)
    nudges = np.multiply.outer([0, *_NUDGES], np.full((n, m), float(jnp.finfo(gain.dtype).eps)))
    factors = 1 + np.concatenate([nudges, parts, -parts])
    return gain[None] * factors.astype(gain.dtype)


def gain_is_unbounded(costs: Float[Array, " probes"], limiting: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a part of the gain is needed, yet no worse when doubled: its optimum is infinite.

    Unless white noise in every output is `limiting` it, the gain can also grow until the cost's
    rounding error makes minima of its own.
    """
    nudged, others = jnp.split(costs[1:] / costs[0] - 1, [len(_NUDGES)])
    doubled, dropped = jnp.split(others, 2)
    plateau = (doubled < _PLATEAU) & ~(dropped < _SIGNIFICANT)
    return plateau.any() | (~limiting & (abs(nudged) > _MAX_SCATTER).any())
