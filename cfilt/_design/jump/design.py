"""`design_gain`."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfilt._design.jump import judging
from cfilt._design.jump.criterion import Criterion, make_criterion, require_shape
from cfilt._design.jump.descent import solver_rule
from cfilt._design.jump.optimum import best_gain
from cfilt._design.jump.outcome import Outcome
from cfilt._design.jump.results import Design
from cfilt._design.jump.start import stabilize
from cfilt._design.jump.stationary import steady_state
from cfilt._design.jump.sweep import best_schedule
from cfilt._math.ode import Integrator
from cfilt._math.underived import underived
from cfilt._model.arrays import as_floats, as_limit, as_numbers
from cfilt._model.bank import Bank, first_of
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.deferred import Deferred
from cfilt._model.model import gain_shape
from cfilt._model.status import Complaint, spoiled, thrown

_TOO_STIFF = Complaint(
    "The costates could not be integrated at the initial gain: they overflowed, or the times are "
    "hundreds of time constants apart. Give more times, or another initial_gain.",
    RuntimeError,
)

_UNDERIVED = (
    "Differentiation clashes with a design over a finite horizon. Differentiate jump.cost at the "
    "designed gain: at a minimum, that is the derivative of the design's cost."
)


class _Options(NamedTuple):
    """All arrays, so that changing one compiles nothing."""

    by_gradient: Any
    mask: Any
    max_gain: Any
    initial_gain: Any
    max_steps: Any

    def check(self, checks: Checks) -> None:
        message = "max_gain must not be negative or NaN."
        checks.forbid(lambda _, bound: ~(bound >= 0), self.max_gain, message=message)
        if self.initial_gain is not None:
            checks.finite(self.initial_gain, "initial_gain")

    def bound(self, dtype: np.dtype) -> Array:
        return jnp.where(self.mask, jnp.asarray(self.max_gain, dtype), 0)


def design_gain(
    bank: Bank,
    *,
    alpha: Any,
    weight: Any = None,
    times: Any = None,
    terminal_weight: Any = None,
    solver: Literal["gradient", "iteration"] = "gradient",
    mask: Any = None,
    max_gain: Any = None,
    initial_gain: Any = None,
    max_steps: int = 1000,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Design:
    """Find the one gain, for all modes, with the least `cost`. Check `.converged` on the result.

    A stationary design is differentiable in the bank, `alpha`, `weight` and `max_gain`. The
    arguments that are not listed here are those of `cost`.

    Args:
        times: The horizon. The gain is then one matrix per time, and linear in between.
        solver: "gradient" is optax's L-BFGS; "iteration" takes damped steps to the paper's gain.
        mask: Booleans shaped like the gain; an entry that is False is fixed at zero.
        max_gain: A bound on the magnitude of the gain's entries: one number, or one per entry.
        initial_gain: Where to start; by default zero. A stable start is sought from there.
        max_steps: The most gains that the solver tries, in each of its two passes.
        throw: Raise on invalid arguments or a failed integration, where the results would
            otherwise be NaN. A search that finds no minimum never raises.
    """
    criterion = make_criterion(bank, alpha, weight, terminal_weight, times, integrator)
    shape = gain_shape(first_of(bank))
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
    if initial_gain is not None:
        initial_gain = judging.as_gain(
            criterion, as_floats(initial_gain, "initial_gain"), "initial_gain"
        )
    options = _Options(
        np.asarray(solver == "gradient"),
        mask,
        max_gain,
        initial_gain,
        as_limit(max_steps, "max_steps"),
    )
    options.check(AT_ONCE)
    design = _stationary(criterion, options) if times is None else _finite(criterion, options)
    return thrown(design, design.status) if throw else design


@eqx.filter_jit
def _stationary(criterion: Criterion, options: _Options) -> Design:
    dtype, checks = criterion.precision(), criterion.checked()
    options.check(checks)
    system, limit = judging.stationary_problem(criterion, dtype)
    bound, rule = options.bound(dtype), solver_rule(options.by_gradient)
    start = jnp.zeros_like(bound)
    if options.initial_gain is not None:
        start = jnp.asarray(options.initial_gain, dtype).reshape(bound.shape)
    gain, limit, outcome = best_gain(system, limit, rule, start, bound, options.max_steps)
    cost, cov, stable = steady_state(system, limit, gain)
    return _design(checks, gain * jnp.where(stable, 1, jnp.nan), cost, cov, stable, outcome, None)


@eqx.filter_jit
def _finite(criterion: Criterion, options: _Options) -> Design:
    criterion, options = underived((criterion, options), _UNDERIVED)
    dtype, checks = criterion.precision(), criterion.checked()
    options.check(checks)
    horizon, bound, start = criterion.horizon(dtype), options.bound(dtype), options.initial_gain
    if start is None:
        midway = horizon.system(horizon.starts[len(horizon.starts) // 2])
        stable, found = stabilize(
            midway, jnp.ones(len(midway.A), bool), jnp.zeros_like(bound), bound
        )
        start = jnp.where(found, stable, 0)
    gains = judging.schedule_of(criterion, start, dtype)
    assert not callable(gains)
    rule, bounds = solver_rule(options.by_gradient), jnp.broadcast_to(bound, gains.shape)
    point, outcome = best_schedule(horizon, rule, gains, bounds, options.max_steps)
    judging.note_failure(checks, horizon, point.details.failed)
    checks.add([_TOO_STIFF], jnp.int32(jnp.isinf(point.cost)))
    gain, cost, cov = underived((point.gain, point.cost, point.details.covariances()), _UNDERIVED)
    return _design(checks, gain, cost, cov, None, outcome, criterion.times)


def _design(
    checks: Deferred, gain: Array, cost: Array, cov: Array, stable: Any, outcome: Array, times: Any
) -> Design:
    status = checks.status()
    outcome = jnp.where(status.ok, outcome, Outcome.REFUSED.value)
    stable = None if stable is None else stable & status.ok
    return spoiled(Design(gain, cost, cov, stable, status, outcome, times), status)
