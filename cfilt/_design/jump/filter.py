"""`jump.filter`: the filter (9), (10), which is told the mode and has one gain for all modes.

The numbers refer to Lomakina and Smagin, "Robust filtering in continuous systems with jump-like
changes of parameters at random times".

Beside the estimate, each sensor has a forecast that starts from it when an averaging window opens,
and runs without corrections. The innovation is the measurement less the mean of the signal that
this forecast predicts.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import remat
from cfilt._base.linalg import matmul, pad_to, sandwich, symmetrize
from cfilt._base.pytrees import filter_jit, tree_where
from cfilt._base.status import (
    EAGER,
    Checks,
    ErrorTemplate,
    TracedChecks,
    nan_on_failure,
    raise_on_failure,
)
from cfilt._design.fixed_gain import FixedGainProblem, Held, fail_at_first, refuse_anomalies
from cfilt._design.jump.api import gain_shapes
from cfilt._design.jump.problem import (
    OptionalTime,
    check_modes,
    each_mode,
    matrices_of,
    priors_of,
    require_jump_system,
    require_shape,
)
from cfilt._filter.methods import Kalman, validate
from cfilt._filter.results import Estimate
from cfilt._gaussian.discretize import Drift, discretize
from cfilt._gaussian.moment_odes import solve_transition
from cfilt._gaussian.ode import Integrator
from cfilt._gaussian.state import Moments, Transition, predict_moments
from cfilt._model.bank import Bank, member
from cfilt._model.coefficients import Coefficient, Value, as_value
from cfilt._model.coerce import require_kind
from cfilt._model.model import Model, coefficients_of, gain_shape, output_places
from cfilt._model.series import SENSOR_OPTIONS, Inputs, Series, check_series, check_series_shape
from cfilt._model.types import ArrayLike, FunctionOfTime, TimesLike
from cfilt._timeline.clock import Clock, starts_late
from cfilt._timeline.data import FilterData
from cfilt._timeline.events import CHECKPOINT

_FAILED = ErrorTemplate(
    "At t = {time}: the propagation over the interval that ends here failed. An unstable filter "
    "may have overflowed, a function of time may have returned NaN (as a design's gain does "
    "outside its horizon), or the Integrator may need more max_steps.",
    RuntimeError,
)


def filter(
    bank: Bank,
    gain: ArrayLike | FunctionOfTime,
    data: Mapping[str, Series],
    *,
    modes: Series,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Estimate:
    """Run the filter that is told the mode and uses one gain in all of them.

    Each measurement is held over its averaging window, and a missing component corrects nothing.
    A record whose covariances would take more than 24 GiB is refused at once.

    Args:
        bank: The modes, with `n` states and continuous sensors of `m` outputs in all. The filter
            starts from the prior of the mode that holds at `t0`.
        gain: Shape (n, m), such as a design's `gain`, or a function of `t` such as its `gain_at`.
        data: A `Series` for each sensor that has samples, by the sensor's name.
        modes: The number of the mode, from 0. Each value holds until the next timestamp.
        at: The times of the result's rows, of shape (rows,), as in `cfilt.filter`. A time within
            an averaging window has seen that window's measurement.
        inputs: The `u` of the dynamics, as in `cfilt.filter`.
        integrator: How diffrax integrates over an interval. By default, constant matrices take a
            closed form.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        An `Estimate`, whose `mean` has shape (rows, n). Its `cov`, of shape (rows, n, n), is that
            of the continuous filter's error, if the modes are right. Its `log_likelihood` is NaN,
            since a gain that is not Kalman's defines none.

    Raises:
        ValueError: If an argument is invalid, or the jump filter does not support the models.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"z": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> models = [cfilt.Model(cfilt.LinearSDE(F, 1), sensors, prior) for F in (0.0, -1.0)]
        >>> bank = cfilt.Bank(models, rates=[[-1, 1], [1, -1]])
        >>> data, modes = {"z": cfilt.Series([0, 1, 2], [1, 1, 1])}, cfilt.Series([0, 1], [0, 1])
        >>> print(cfilt.jump.filter(bank, 1.0, data, modes=modes).mean[:, 0].round(2))
        [0.   0.63 0.52]

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", equations (9) and (10).
    """
    require_jump_system(bank)
    model, K = member(bank, 0), as_value(gain, "gain")
    require_shape(K, "gain", gain_shapes(bank))
    Coefficient("gain", K, gain_shape(model)).check_values(EAGER)
    checked, _ = validate(model, data, Kalman(integrator=integrator), at=at, inputs=inputs)
    require_kind(modes, Series, "modes", "a Series")
    check_series_shape(modes, "modes")
    if not len(modes.values) or modes.values.size != len(modes.values):
        raise ValueError(
            f"modes must hold one number per timestamp, but has shape {modes.values.shape}."
        )
    refuse_anomalies(checked, "the jump filter")
    for option in SENSOR_OPTIONS:
        if getattr(modes, option) is not None:
            raise ValueError(f"modes: {option} is not supported with the jump filter.")
    _check_mode_series(modes, len(bank), Clock.of(model, checked), EAGER)
    estimate = _filter(bank, K, checked, modes, integrator)
    return raise_on_failure(estimate, estimate.status) if throw else estimate


def _check_mode_series(modes: Series, count: int, clock: Clock, checks: Checks) -> None:
    check_series(modes, "modes", checks)
    checks.fail_if(
        lambda xp, values: ~((values == xp.rint(values)) & (values >= 0) & (values < count)),
        modes.values,
        message=f"modes: sample {{index}} must be a whole number from 0 to {count - 1}.",
    )
    message = "modes start after t0, so the initial mode is unknown. Add a sample at t0."
    checks.fail_if(starts_late, clock.origin(), modes._times, message=message)


@filter_jit
def _filter(
    bank: Bank, gain: Value, data: FilterData, modes: Series, integrator: Integrator | None
) -> Estimate:
    model, checks = member(bank, 0), TracedChecks()
    problem = FixedGainProblem(model, data, gain, checks, switches=modes._times)
    K, timeline = Coefficient("gain", gain, gain_shape(model)), problem.timeline
    _check_mode_series(modes, len(bank), problem.clock, checks)
    check_modes(bank, checks, timeline.interval_starts())
    K.check_values(checks)

    if problem.inputs is not None or any(part.varies for part in (K, *coefficients_of(model))):
        integrator = integrator or Integrator()
    states, integrals, failed = run(_Dynamics(bank, K, problem.inputs, integrator), problem, modes)
    fail_at_first(checks, failed, timeline.instants(timeline.times), _FAILED)
    estimate = problem.estimate(states, integrals)
    return nan_on_failure(estimate, estimate.status)


class _Interval(NamedTuple):
    mode: Int[Array, "*epochs"]
    held: Held
    start: Float[Array, "*epochs"]
    length: Float[Array, "*epochs"]
    resets: Bool[Array, "*epochs sensors"]  # the forecasts that start again at its end


class _Carry(NamedTuple):
    state: Moments
    forecasts: Moments  # one for each sensor, since its window opened


class _Dynamics(NamedTuple):
    """The joint dynamics of the estimate, a forecast, and the integral of its predicted signal."""

    bank: Bank
    gain: Coefficient
    inputs: Coefficient | None  # if they are a function of time
    integrator: Integrator | None  # None for the closed form

    def drift(self, mode: Int[Array, ""], held: Held, t: OptionalTime) -> Drift:
        dtype = held.signal.dtype

        def parts(model: Model) -> tuple[Array, ...]:
            return *matrices_of(model, t, dtype), *held.known_terms(model, self.inputs, t)

        A, Q, S, V, drive, bias = (x[mode] for x in each_mode(self.bank, parts))
        K, correction = held.correction(self.gain.at(t, dtype), bias)
        return Drift(
            block_diag(A - matmul(K, S), jnp.concatenate([A, S])),
            jnp.concatenate([drive + correction, drive, bias])[:, None],
            block_diag(Q + sandwich(K, V), Q, V),
        )

    def transition(self, interval: _Interval) -> tuple[Transition, Int[Array, ""]]:
        drift = functools.partial(self.drift, interval.mode, interval.held)
        if self.integrator is None:
            return discretize(drift(None), interval.length)
        return solve_transition(self.integrator, drift, interval.start, interval.length)


def run(
    dynamics: _Dynamics, problem: FixedGainProblem, modes: Series
) -> tuple[Moments, list[Moments], Bool[Array, " epochs"]]:
    """At each epoch: the estimate, each sensor's predicted integrals, and whether it failed."""
    timeline, dtype, (n, m) = problem.timeline, problem.dtype, gain_shape(problem.model)
    first_outputs = np.array([own.start for own in output_places(problem.model).values()])

    def forecasts_from(state: Moments) -> Moments:
        padded = pad_to(state.mean, n + m), pad_to(state.cov, n + m, n + m)
        return Moments(*(jnp.broadcast_to(x, (len(first_outputs), *x.shape)) for x in padded))

    def step(carry: _Carry, interval: _Interval) -> tuple[_Carry, tuple[Moments, Moments, Array]]:
        state, forecasts = carry
        (A, b, Q, keep, _), failure = dynamics.transition(interval)
        assert keep is not None
        mean, cov = predict_moments(state, Transition(A[:n, :n], b[:n], Q[:n, :n]))
        state = Moments(mean, symmetrize(cov))
        failed = (failure > 0) | ~(jnp.isfinite(mean).all() & jnp.isfinite(state.cov).all())
        uncorrected = Transition(A[n:, n:], b[n:], Q[n:, n:], keep[n:])
        ends = jax.vmap(predict_moments, (0, None))(forecasts, uncorrected)
        forecasts = jax.vmap(tree_where)(interval.resets, forecasts_from(state), ends)
        integrals = Moments(ends.mean[:, n:], ends.cov[:, n:, n:])
        return _Carry(state, forecasts), (state, integrals, failed)

    before_start = (modes._times - timeline.start <= 0).sum()
    first_mode = jnp.ravel(modes.values)[jnp.maximum(before_start - 1, 0)].astype(jnp.int32)
    prior = Moments(*(x[first_mode] for x in priors_of(dynamics.bank, dtype)))
    mode, held = timeline.held(CHECKPOINT, modes)[:, 0].astype(jnp.int32), problem.held()
    starts, lengths = timeline.interval_starts(), timeline.intervals.astype(dtype)
    # A forecast is reset at the end of the step before its window, because that scan is faster.
    resets = jnp.roll(held.restarts[:, first_outputs], -1, axis=0)
    intervals = _Interval(mode, held, starts, lengths, resets)
    start = _Carry(prior, forecasts_from(prior))
    states, (means, covs), failed = lax.scan(remat(step), start, intervals)[1]
    return states, [Moments(means[:, k], covs[:, k]) for k in range(len(first_outputs))], failed
