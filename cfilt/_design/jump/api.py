"""`design_gain`, `cost`, `error_covariance` and `stability_conditions` of `cfilt.jump`.

Each validates on the host, then runs one compiled program. The conditions (34) and (35) of the
paper's Theorem 2 are evaluated here.

Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of parameters
at random times".
"""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import nondifferentiable
from cfilt._base.linalg import Gain, Square, deviations, ldl, matmul, outer, reciprocal, sandwich
from cfilt._base.pytrees import allowing_nans, filter_jit, replace
from cfilt._base.status import (
    EAGER,
    Checks,
    ErrorTemplate,
    Status,
    TracedChecks,
    first_failure,
    nan_on_failure,
    raise_on_failure,
)
from cfilt._base.times import Times, widest_float
from cfilt._design.fixed_gain import fail_at_first
from cfilt._design.jump.equations import (
    LimitingDistribution,
    System,
    has_covariance,
    stationary_cost,
    with_unreachable_modes,
)
from cfilt._design.jump.horizon import (
    MAX_CHECKPOINTS,
    GainSchedule,
    finite_horizon_gain,
    integrate_moments,
)
from cfilt._design.jump.optimize import (
    MESSAGES,
    Outcome,
    Solver,
    optimal_stationary_gain,
    stabilize,
)
from cfilt._design.jump.problem import (
    Criterion,
    make_criterion,
    require_constant,
    require_shape,
)
from cfilt._design.limits import check_finite, lyapunov_workspace, require_workspace
from cfilt._gaussian.ode import Integrator
from cfilt._model.bank import Bank, first_of
from cfilt._model.coefficients import Value, as_value
from cfilt._model.coerce import AnyArray, as_floats, as_limit, as_numbers
from cfilt._model.model import gain_shape
from cfilt._model.types import ArrayLike, FunctionOfTime, ScalarLike, TimesLike
from cfilt._solvers.balance import Units, observed_units
from cfilt._solvers.lyapunov import factor_coupled_lyapunov, factor_lyapunov, mix

_SOLVE_FAILED = ErrorTemplate(
    "The solve from t = {time} to the next of times failed: it overflowed, ran out of steps, or "
    "met NaN. Give more times, or pass an Integrator with more max_steps or a stiff solver.",
    RuntimeError,
)
_TOO_STIFF = ErrorTemplate(
    "The costates could not be integrated at the initial gain: they overflowed, or the times are "
    "hundreds of time constants apart. Give more times, or another initial_gain.",
    RuntimeError,
)
_NO_GAIN = ErrorTemplate(MESSAGES[Outcome.UNSTABLE], RuntimeError)
_NOT_DIFFERENTIABLE = (
    "Differentiation is not supported with a design over a finite horizon. Differentiate jump.cost "
    "at the designed gain: at a minimum, that is the derivative of the design's cost."
)


class Design(eqx.Module):
    """The result of `design_gain`. Over a finite horizon, `gain` and `cov` have a row per time.

    Attributes:
        gain: The one gain for all modes, of shape (n, m) or (times, n, m), with the sensors in the
            order of their names. It is the best that was found, and NaN if no stable gain was.
        cost: The criterion at that gain, a scalar.
        cov: The error covariance in each mode, of shape (modes, n, n) or (times, modes, n, n). It
            is NaN for a mode of probability zero.
        stable: Whether the error is mean-square stable. None over a finite horizon, where the
            question has no meaning.
        status: Whether the arguments were valid, the equations were solved, and there is a gain.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"y": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> modes = [cfilt.Model(cfilt.LinearSDE(F=-1, Q=Q), sensors, prior) for Q in (1, 5)]
        >>> bank = cfilt.Bank(modes, rates=[[-1, 1], [1, -1]])
        >>> design = cfilt.jump.design_gain(bank, alpha=0.1)
        >>> print(design.message, design.stable, design.cov.shape)
        converged True (2, 1, 1)

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", equations (15) and (33).
    """

    gain: Float[Array, "*times n m"]
    cost: Float[Array, ""]
    cov: Float[Array, "*times modes n n"]
    stable: Bool[Array, ""] | None
    status: Status
    _outcome: Int[Array, ""]
    _times: Times | None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `gain` is a local minimum. If not, `message` says what happened."""
        return self._outcome == Outcome.CONVERGED.value

    @property
    def message(self) -> str:
        """How the search ended; under `vmap`, the first that did not converge. Not under `jit`."""
        if not np.all(self.status.ok):
            return self.status.message
        outcomes = np.ravel(self._outcome)
        return MESSAGES[Outcome(outcomes[np.argmax(outcomes != Outcome.CONVERGED)])]

    @property
    def times(self) -> Float[AnyArray, " times"] | None:
        """The times of a finite horizon, of shape (times,); None for a stationary design."""
        return None if self._times is None else self._times.value

    def gain_at(self, t: ScalarLike) -> Float[Array, "n m"]:
        """The gain as a function of time.

        Args:
            t: One time, which a stationary design ignores.

        Returns:
            The gain, of shape (n, m). It is linear between `times`, and NaN outside them.
        """
        if self._times is None:
            return self.gain
        times, t = jnp.asarray(self.times, widest_float()), jnp.asarray(t, widest_float())
        along = jax.vmap(lambda entry: jnp.interp(t, times, entry.astype(t.dtype)), in_axes=1)
        gain = along(self.gain.reshape(len(times), -1)).reshape(self.gain.shape[1:])
        slack = 16 * jnp.finfo(self.gain.dtype).eps * (times[-1] - times[0])
        slack += 4 * jnp.finfo(t.dtype).eps * abs(t)
        inside = (times[0] - slack <= t) & (t <= times[-1] + slack)
        with allowing_nans():
            factor = jnp.where(inside, 1, jnp.nan)
        return (gain * factor).astype(self.gain.dtype)


class Conditions(eqx.Module):
    """The conditions of the paper's Theorem 2, mode by mode.

    Attributes:
        positive: Of shape (modes,). In (34), the costate `Y_i` exists and is positive definite.
        dominated: Of shape (modes,). In (34), some `beta_i < 1` makes
            `beta_i R_i + sum_j rates[i, j] Y_j` positive semidefinite, with `R_i` the weight.
        detectable: Of shape (modes,). In (35), the weight observes every state of `A_i` that does
            not decay.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"y": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> modes = [cfilt.Model(cfilt.LinearSDE(F=-1, Q=Q), sensors, prior) for Q in (1, 5)]
        >>> bank = cfilt.Bank(modes, rates=[[-1, 1], [1, -1]])
        >>> conditions = cfilt.jump.stability_conditions(bank, 1.0, alpha=0.1)
        >>> print(conditions.positive, conditions.detectable)
        [ True  True] [ True  True]

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", Theorem 2.
    """

    positive: Bool[Array, " modes"]
    dominated: Bool[Array, " modes"]
    detectable: Bool[Array, " modes"]

    @property
    def hold(self) -> Bool[Array, " modes"]:
        """Where all three hold, `A_i - K S_i` is stable by itself. They are only sufficient."""
        return self.positive & self.dominated & self.detectable


def design_gain(
    bank: Bank,
    *,
    alpha: ArrayLike | FunctionOfTime,
    weight: ArrayLike | FunctionOfTime | None = None,
    times: TimesLike | None = None,
    terminal_weight: ArrayLike | None = None,
    solver: Literal["gradient", "iteration"] = "gradient",
    mask: ArrayLike | None = None,
    max_gain: ArrayLike | None = None,
    initial_gain: ArrayLike | None = None,
    max_steps: int = 1000,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Design:
    """Find the one gain, for all modes, with the least `cost`. Check `.converged` on the result.

    A stationary design is differentiable in the bank, `alpha`, `weight` and `max_gain`.

    A design that would take more than 24 GiB is refused at once. With three modes and a few
    outputs, that allows 141 states in float64 and 167 in float32.

    Args:
        bank: The modes, with `n` states and `m` outputs, as in `cost`.
        alpha: The weight on the correction, as in `cost`: one number, or of shape (modes,).
        weight: The weight on the error, as in `cost`, of shape (n, n) or (modes, n, n).
        times: The horizon, of shape (times,). The gain is then one matrix per time, and linear in
            between. Without it the design is stationary.
        terminal_weight: The weight on the error at the horizon's end, as in `cost`.
        solver: "gradient" is L-BFGS; "iteration" takes damped steps to the paper's gain.
        mask: Booleans of shape (n, m). An entry of the gain that is False here is fixed at zero.
        max_gain: A bound on the magnitude of the gain's entries: one number, or of shape (n, m).
        initial_gain: Where to start, of shape (n, m) or (times, n, m); by default zero. A stable
            start is sought from there.
        max_steps: The most gains that the solver tries, in each of its two passes.
        integrator: How diffrax goes from each of `times` to the next.
        throw: Raise on invalid arguments or a failed integration, where the results would
            otherwise be NaN. A search that finds no minimum, or no stable gain, never raises.

    Returns:
        A `Design`, whose `gain` has shape (n, m), or (times, n, m) over a finite horizon.

    Raises:
        ValueError: If an argument is invalid, or the bank is not supported with the jump filter.
            Also if the design is too large, or one over a finite horizon is differentiated.
        RuntimeError: If `throw` is true and the result overflows, or the integration over a finite
            horizon fails.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"y": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> modes = [cfilt.Model(cfilt.LinearSDE(F=-1, Q=Q), sensors, prior) for Q in (1, 5)]
        >>> bank = cfilt.Bank(modes, rates=[[-1, 1], [1, -1]])
        >>> design = cfilt.jump.design_gain(bank, alpha=0.1)
        >>> print(design.converged, design.gain.round(2), design.cost.round(2))
        True [[0.63]] 1.12

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", equations (15) and (33).
    """
    criterion = make_criterion(bank, alpha, weight, terminal_weight, times, integrator)
    shape = criterion.gain_shape
    if solver not in ("gradient", "iteration"):
        raise ValueError(f"solver must be 'gradient' or 'iteration', but is {solver!r}.")
    mask = np.ones(shape, bool) if mask is None else as_numbers(mask, "mask")
    if mask.dtype != bool or mask.shape != shape:
        raise ValueError(
            f"mask must be Boolean with the gain's shape {shape}, "
            f"but is {mask.dtype} of shape {mask.shape}."
        )
    max_gain = as_floats(np.inf if max_gain is None else max_gain, "max_gain")
    require_shape(max_gain, "max_gain", [(), shape])
    start = None
    if initial_gain is not None:
        start = _as_gain(criterion, as_floats(initial_gain, "initial_gain"), "initial_gain")
    limit = as_limit(max_steps, "max_steps")
    options = _Options(np.asarray(solver == "gradient"), mask, max_gain, start, limit)
    options.check(EAGER)
    _require_design_size(criterion, stabilizes=times is None or start is None)
    solve = _stationary if times is None else _finite
    design, to_raise = solve(criterion, options)
    return raise_on_failure(design, to_raise) if throw else design


def cost(
    bank: Bank,
    gain: ArrayLike | FunctionOfTime,
    *,
    alpha: ArrayLike | FunctionOfTime,
    weight: ArrayLike | FunctionOfTime | None = None,
    times: TimesLike | None = None,
    terminal_weight: ArrayLike | None = None,
    integrator: Integrator | None = None,
    throw: bool = False,
) -> Float[Array, ""]:
    """The weighted error of the filter with this gain, plus `alpha` times its effort.

    A call that would take more than 24 GiB is refused at once. For a stationary cost with three
    modes, that allows 153 states in float64 and 182 in float32.

    Args:
        bank: The modes, with `n` states and continuous sensors of `m` outputs in all, and the
            `rates` at which they switch.
        gain: `K`, of shape (n, m), with the sensors in the order of their names. Over a finite
            horizon it may also be a function of `t`, or of shape (times, n, m), linear in between.
        alpha: The weight on the correction's intensity `tr K (S D S' + V) K'`: one number, or of
            shape (modes,). Over a finite horizon it may be a function of `t`.
        weight: The weight on the error, of shape (n, n) or (modes, n, n); by default the identity.
            Over a finite horizon it may be a function of `t`.
        times: The horizon, of shape (times,), from its start, when the prior holds, to its end.
            Without it the cost is the stationary one, per unit of time.
        terminal_weight: The weight on the error at the horizon's end, shaped like `weight`; by
            default zero.
        integrator: How diffrax goes from each of `times` to the next.
        throw: Raise on a failure. By default it gives NaN, from which an optimizer can step back.

    Returns:
        A scalar. The stationary cost of a gain that is not mean-square stable is infinite.

    Raises:
        ValueError: If an argument is invalid, or the bank is not supported with the jump filter.
        RuntimeError: If `throw` is true and the integration over a finite horizon fails.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"y": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> modes = [cfilt.Model(cfilt.LinearSDE(F=-1, Q=Q), sensors, prior) for Q in (1, 5)]
        >>> bank = cfilt.Bank(modes, rates=[[-1, 1], [1, -1]])
        >>> print(cfilt.jump.cost(bank, 1.0, alpha=0.1).round(2))
        1.2

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", equations (11) and (12).
    """
    criterion = make_criterion(bank, alpha, weight, terminal_weight, times, integrator)
    value, _, status = _evaluate(criterion, _gain_to_evaluate(criterion, gain), np.asarray(False))
    return raise_on_failure(value, status) if throw else value


def error_covariance(
    bank: Bank,
    gain: ArrayLike | FunctionOfTime,
    *,
    times: TimesLike | None = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Float[Array, "*times modes n n"]:
    """The covariance of the filter's error in each mode: stationary, or at each of `times`.

    It has the same limit of size as `cost`.

    Args:
        bank: The modes, as in `cost`.
        gain: `K`, of shape (n, m). Over a finite horizon it may vary, as in `cost`.
        times: The horizon, of shape (times,), which starts when the prior holds.
        integrator: How diffrax goes from each of `times` to the next.
        throw: Raise on a failure. If false, the result is NaN.

    Returns:
        An array of shape (modes, n, n), or (times, modes, n, n). It is NaN for a mode of
            probability zero. The stationary one is infinite if the gain is not mean-square stable.

    Raises:
        ValueError: If an argument is invalid, or the bank is not supported with the jump filter.
        RuntimeError: If `throw` is true and the integration over a finite horizon fails.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"y": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> modes = [cfilt.Model(cfilt.LinearSDE(F=-1, Q=Q), sensors, prior) for Q in (1, 5)]
        >>> bank = cfilt.Bank(modes, rates=[[-1, 1], [1, -1]])
        >>> print(cfilt.jump.error_covariance(bank, 1.0)[:, 0, 0].round(2))
        [0.67 1.33]

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", equations (13) and (31), corrected as in docs/jump.md.
    """
    criterion = make_criterion(bank, 0.0, None, None, times, integrator)
    _, cov, status = _evaluate(criterion, _gain_to_evaluate(criterion, gain), np.asarray(True))
    return raise_on_failure(cov, status) if throw else cov


def stability_conditions(
    bank: Bank, gain: ArrayLike, *, alpha: ArrayLike, weight: ArrayLike | None = None
) -> Conditions:
    """Check the conditions under which the paper shows each mode's own error to be stable.

    That is not the mean-square stability of the switching filter, which a finite `cost` shows.
    It has the same limit of size as `cost`.

    Args:
        bank: The modes, as in `cost`.
        gain: `K`, of shape (n, m).
        alpha: The weight on the correction, above zero: one number, or of shape (modes,).
        weight: The weight on the error, of shape (n, n) or (modes, n, n); by default the identity.

    Returns:
        The `Conditions`, each of shape (modes,). Under `jit`, invalid arguments meet none of them.

    Raises:
        ValueError: If an argument is invalid, or the bank is not supported with the jump filter.

    Examples:
        >>> import cfilt
        >>> sensors, prior = {"y": cfilt.ContinuousSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> modes = [cfilt.Model(cfilt.LinearSDE(F=-1, Q=Q), sensors, prior) for Q in (1, 5)]
        >>> bank = cfilt.Bank(modes, rates=[[-1, 1], [1, -1]])
        >>> print(cfilt.jump.stability_conditions(bank, 1.0, alpha=0.1).hold)
        [ True  True]

    References:
        Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of
        parameters at random times", Theorem 2.
    """
    criterion = make_criterion(bank, alpha, weight, None, None, None)
    message = "alpha must be positive for the theorem to apply."
    EAGER.fail_if(lambda _, alpha: alpha == 0, criterion.alpha, message=message)
    return _conditions(criterion, _gain_to_evaluate(criterion, gain))


def _require_size(criterion: Criterion, numbers: int, dtype: np.dtype) -> None:
    (n, m), times = criterion.gain_shape, criterion.times
    what = f"A jump system of {n:,} states, {m:,} outputs and {len(criterion.bank):,} modes"
    if times is not None:
        what += f" over {len(times):,} times"
    remedy = "Reduce the model, or split it into independent parts."
    require_workspace(numbers, dtype, what, remedy)


def _require_design_size(criterion: Criterion, stabilizes: bool) -> None:
    (n, m), modes = criterion.gain_shape, len(criterion.bank)
    times = 1 if criterion.times is None else len(criterion.times)
    numbers = 4 * times * (n * m) ** 2  # the matrix that (15) inverts, and its factors
    if criterion.times is not None:
        numbers += (MAX_CHECKPOINTS + 4 * times) * modes * n**2
    if stabilizes:
        numbers += lyapunov_workspace(modes, n, copies=3)
    _require_size(criterion, numbers, criterion.precision())


def _gain_to_evaluate(criterion: Criterion, gain: Any) -> Value:
    gain, modes, n = _as_gain(criterion, gain, "gain"), len(criterion.bank), criterion.gain_shape[0]
    if criterion.times is None:
        numbers = lyapunov_workspace(modes, n, copies=2)
    else:
        numbers = 2 * len(criterion.times) * modes * n**2
    _require_size(criterion, numbers, criterion.precision(gain))
    return gain


def gain_shapes(bank: Bank) -> list[tuple[int, ...]]:
    shape = gain_shape(first_of(bank))
    return [shape, ()] if shape == (1, 1) else [shape]


def _as_gain(criterion: Criterion, gain: Any, name: str) -> Value:
    gain, shapes = as_value(gain, name), gain_shapes(criterion.bank)
    if criterion.times is None:
        require_constant(gain, name)
    elif not callable(gain):
        shapes += [(len(criterion.times), *shape) for shape in shapes]
    require_shape(gain, name, shapes)
    if not callable(gain):
        EAGER.finite(gain, name)
    return gain


def _schedule_of(criterion: Criterion, gain: Any, unit: Gain) -> GainSchedule:
    assert criterion.times is not None
    shape, dtype = unit.shape, unit.dtype
    if callable(gain):
        return lambda t: jnp.asarray(gain(t), dtype).reshape(shape) / unit
    gains = jnp.asarray(gain, dtype).reshape(-1, *shape) / unit[None]
    return jnp.broadcast_to(gains, (len(criterion.times), *shape))


@filter_jit
def _evaluate(
    criterion: Criterion, gain: Any, wants_cov: Bool[AnyArray, ""]
) -> tuple[Array, Array, Status]:
    """The cost, the covariances, and the status of the one of them that is wanted."""
    dtype, checks = criterion.precision(gain), criterion.checked()
    if not callable(gain):
        checks.finite(gain, "gain")
    if criterion.times is None:
        system, limit = criterion.stationary(dtype)
        K = jnp.asarray(gain, dtype).reshape(criterion.gain_shape)
        units = system.units_at(K)
        system, K = system.in_units(units), K / units.of_gain
        value, cov, stable = stationary_cost(system, with_unreachable_modes(system, limit, K), K)
        cov, p = _covariances_from(units, cov), limit.probabilities
        # An overflow here would otherwise pass for an unstable gain.
        check_finite((system.closed_loops(K), p), checks)
    else:
        horizon = criterion.horizon(dtype)
        units = horizon.units()
        schedule = _schedule_of(criterion, gain, units.of_gain)
        trajectory = integrate_moments(horizon.in_units(units), schedule, differentiable=True)
        fail_at_first(checks, trajectory.failed, horizon.starts, _SOLVE_FAILED)
        value, cov = trajectory.cost, _covariances_from(units, trajectory.covariances())
        p, stable = trajectory.probabilities(), jnp.bool_(True)
    defined = _where_defined(cov, jnp.where(stable & wants_cov, p, 0))
    check_finite((jnp.where(stable & ~wants_cov, value, 0), defined), checks)
    status = checks.status()
    return *nan_on_failure((value, cov), status), status


@filter_jit
def _conditions(criterion: Criterion, gain: Any) -> Conditions:
    dtype = criterion.precision(gain)
    K = jnp.asarray(gain, dtype).reshape(criterion.gain_shape)
    system, limit, K = lax.stop_gradient((*criterion.stationary(dtype), K))
    valid = criterion.checked().status().ok & (system.alpha > 0).all()
    units = system.units_at(K)
    conditions = conditions_of(system.in_units(units), limit, K / units.of_gain)
    return jax.tree.map(lambda met: met & valid, conditions)


def _where_defined(cov: Float[Array, "*batch n n"], p: Float[Array, "*batch"]) -> Array:
    return jnp.where(has_covariance(p)[..., None, None], cov, 0)


def _covariances_from(units: Units, cov: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return cov * jnp.broadcast_to(outer(units.states, units.states), cov.shape)


class _Options(NamedTuple):
    """All arrays, so that changing one compiles nothing."""

    use_lbfgs: Bool[AnyArray, ""]
    mask: Bool[AnyArray, "n m"]
    max_gain: Float[AnyArray, "..."]
    initial_gain: Any
    max_steps: Int[Array, ""]

    def check(self, checks: Checks) -> None:
        message = "max_gain must not be negative or NaN."
        checks.fail_if(lambda _, bound: ~(bound >= 0), self.max_gain, message=message)
        if self.initial_gain is not None:
            checks.finite(self.initial_gain, "initial_gain")

    def bound(self, dtype: np.dtype) -> Array:
        return jnp.where(self.mask, jnp.asarray(self.max_gain, dtype), 0)


@filter_jit
def _stationary(criterion: Criterion, options: _Options) -> tuple[Design, Status]:
    """The design, and the part of its status that `throw` raises."""
    dtype, checks = criterion.precision(), criterion.checked()
    options.check(checks)
    system, limit = criterion.stationary(dtype)
    bound, solver = options.bound(dtype), Solver.of(options.use_lbfgs)
    start = jnp.zeros_like(bound)
    if options.initial_gain is not None:
        start = jnp.asarray(options.initial_gain, dtype).reshape(bound.shape)
    units = system.units()
    system, unit = system.in_units(units), units.of_gain
    gain, limit, outcome = optimal_stationary_gain(
        system, limit, solver, start / unit, bound / unit, options.max_steps
    )
    cost, cov, stable = stationary_cost(system, limit, gain)
    gain, cov = gain * unit * jnp.where(stable, 1, jnp.nan), _covariances_from(units, cov)
    results = gain, cost, _where_defined(cov, limit.probabilities)
    check_finite(jax.tree.map(lambda x: jnp.where(stable, x, 0), results), checks)
    design = _finished(Design(gain, cost, cov, stable, checks.status(), outcome, None))
    search = TracedChecks()
    search.add([_NO_GAIN], jnp.int32(~stable))
    return replace(design, status=first_failure(design.status, search.status())), design.status


@filter_jit
def _finite(criterion: Criterion, options: _Options) -> tuple[Design, Status]:
    criterion, options = nondifferentiable((criterion, options), _NOT_DIFFERENTIABLE)
    dtype, checks = criterion.precision(), criterion.checked()
    options.check(checks)
    horizon, start = criterion.horizon(dtype), options.initial_gain
    units = horizon.units()
    horizon, unit = horizon.in_units(units), units.of_gain
    bound = options.bound(dtype) / unit
    if start is None:
        midway = horizon.system(horizon.starts[len(horizon.starts) // 2])
        reachable = jnp.ones(len(midway.A), bool)
        stable, found = stabilize(midway, reachable, jnp.zeros_like(bound), bound)
        start = jnp.where(found, stable * unit, 0)
    gains = _schedule_of(criterion, start, unit)
    assert not callable(gains)
    solver, bounds = Solver.of(options.use_lbfgs), jnp.broadcast_to(bound, gains.shape)
    point, outcome = finite_horizon_gain(horizon, solver, gains, bounds, options.max_steps)
    fail_at_first(checks, point.details.failed, horizon.starts, _SOLVE_FAILED)
    checks.add([_TOO_STIFF], jnp.int32(jnp.isinf(point.cost)))
    results = (
        point.gain * unit[None],
        point.cost,
        _covariances_from(units, point.details.covariances()),
    )
    gain, cost, cov = nondifferentiable(results, _NOT_DIFFERENTIABLE)
    check_finite((gain, cost, _where_defined(cov, point.details.probabilities())), checks)
    status = checks.status()
    return _finished(Design(gain, cost, cov, None, status, outcome, criterion.times)), status


def _finished(design: Design) -> Design:
    """After a failure the numbers are NaN, and the design is neither stable nor converged."""
    ok = design.status.ok
    outcome = jnp.where(ok, design._outcome, Outcome.REFUSED.value)
    stable = None if design.stable is None else design.stable & ok
    return nan_on_failure(replace(design, stable=stable, _outcome=outcome), design.status)


def conditions_of(system: System, limit: LimitingDistribution, K: Gain) -> Conditions:
    included = with_unreachable_modes(system, limit, K).reachable
    lyapunov = factor_coupled_lyapunov(system.closed_loops(K), system.rates, included)
    solved = included & lyapunov.is_stable()
    Y = lyapunov.costates(system.effective_weight(K))
    # M_i grows with beta, so the largest beta decides.
    beta = 1 - float(jnp.finfo(K.dtype).eps) ** 0.5
    M = beta * system.weight + mix(system.rates, Y)
    sizes = system.weight + mix(abs(system.rates), Y)
    return Conditions(
        solved & jax.vmap(lambda Y: (ldl(Y).D > 0).all())(Y),
        solved & jax.vmap(_is_semidefinite)(M, sizes),
        jax.vmap(_is_detectable)(system.weight, system.A),
    )


def _is_semidefinite(M: Square, size: Square) -> Bool[Array, ""]:
    """Up to the rounding of a sum whose terms have this `size`."""
    unit = jnp.sqrt(reciprocal(jnp.diagonal(size)))
    return jnp.linalg.eigvalsh(M * outer(unit, unit))[0] >= -(jnp.finfo(M.dtype).eps ** 0.75)


def _is_detectable(weight: Square, A: Square) -> Bool[Array, ""]:
    """Is `A` stable on the largest invariant subspace that the weight does not observe?"""
    identity = jnp.eye(len(A), dtype=A.dtype)
    x = observed_units(A, jnp.diag(deviations(weight)), 1.0).rounded().states
    A, weight = A * outer(1 / x, x), weight * outer(x, x)
    A = A * reciprocal(abs(A).max())
    L_inv, pivots, _ = ldl(weight)
    unweighted = jnp.where((pivots == 0)[:, None], L_inv, 0)
    unweighted = unweighted * reciprocal(abs(unweighted).max(1))[:, None]

    def narrow(_: Array, unobserved: Square) -> Square:
        observed = identity - unobserved
        return _null_space_projector(jnp.concatenate([observed, matmul(observed, A)]))

    unobserved = lax.fori_loop(0, len(A), narrow, identity - _null_space_projector(unweighted))
    # The margin keeps the projection's rounding from making a marginal state decay.
    margin = 100 * jnp.finfo(A.dtype).eps * unobserved
    return factor_lyapunov(sandwich(unobserved, A) + margin - (identity - unobserved)).is_stable()


def _null_space_projector(rows: Float[Array, "k n"]) -> Square:
    """The projection on the null space of rows whose size is about one."""
    _, values, axes = jnp.linalg.svd(rows, full_matrices=False)
    null = jnp.where((values < jnp.finfo(rows.dtype).eps ** (2 / 3))[:, None], axes, 0)
    return matmul(null.T, null)
