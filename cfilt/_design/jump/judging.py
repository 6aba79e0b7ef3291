"""The verbs that judge a given gain."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._design.jump import modes
from cfilt._design.jump.chain import Limit, limit_of
from cfilt._design.jump.conditions import conditions_of
from cfilt._design.jump.criterion import Criterion, make_criterion, require_constant, require_shape
from cfilt._design.jump.equations import System
from cfilt._design.jump.horizon import Horizon, Schedule, run_forward
from cfilt._design.jump.results import Conditions
from cfilt._design.jump.stationary import steady_state, widened
from cfilt._math.ode import Integrator
from cfilt._model.bank import Bank, first_of
from cfilt._model.checks import AT_ONCE
from cfilt._model.coefficients import Value, as_value
from cfilt._model.deferred import Deferred
from cfilt._model.model import gain_shape
from cfilt._model.status import Complaint, Status, spoiled, thrown

_SOLVE_FAILED = Complaint(
    "The solve from t = {time} to the next of times failed: it overflowed, ran out of steps, or "
    "met NaN. Give more times, or pass an Integrator with more max_steps or a stiff solver.",
    RuntimeError,
)


def cost(
    bank: Bank,
    gain: Any,
    *,
    alpha: Any,
    weight: Any = None,
    times: Any = None,
    terminal_weight: Any = None,
    integrator: Integrator | None = None,
    throw: bool = False,
) -> Float[Array, ""]:
    """The weighted error of the filter with this gain, plus `alpha` times its effort.

    The stationary cost of a gain that is not mean-square stable is infinite.

    Args:
        bank: The modes, with continuous sensors, and the `rates` at which they switch.
        gain: `K`, states by outputs, with the sensors in the order of their names. Over a finite
            horizon it may also be a function of `t`, or one matrix per time, linear in between.
        alpha: The price of the correction's intensity `tr K (S D S' + V) K'`: one number, or one
            per mode. Over a finite horizon it may be a function of `t`.
        weight: The price of the error: one matrix, or one per mode; by default the identity. Over
            a finite horizon it may be a function of `t`.
        times: The horizon, from its start, when the prior holds, to its end. Without it the cost
            is the stationary one, per unit of time.
        terminal_weight: The price of the error at the horizon's end; by default zero.
        integrator: How diffrax goes from each of `times` to the next.
        throw: Raise on a failure. By default it gives NaN, from which an optimizer can step back.
    """
    criterion = make_criterion(bank, alpha, weight, terminal_weight, times, integrator)
    value, _, status = _judge(criterion, as_gain(criterion, gain, "gain"))
    return thrown(value, status) if throw else value


def error_covariance(
    bank: Bank,
    gain: Any,
    *,
    times: Any = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Float[Array, "*times modes n n"]:
    """The covariance of the filter's error in each mode: stationary, or at each of `times`.

    It is NaN for a mode of probability zero. The stationary one is infinite if the gain is not
    mean-square stable. The arguments are those of `cost`.
    """
    criterion = make_criterion(bank, 0.0, None, None, times, integrator)
    _, cov, status = _judge(criterion, as_gain(criterion, gain, "gain"))
    return thrown(cov, status) if throw else cov


def stability_conditions(bank: Bank, gain: Any, *, alpha: Any, weight: Any = None) -> Conditions:
    """Check the conditions under which the paper shows each mode's own error to be stable.

    That is not the mean-square stability of the switching filter, which a finite `cost` shows.
    The arguments are those of the stationary `cost`. Under `jit`, invalid ones meet no condition.
    """
    criterion = make_criterion(bank, alpha, weight, None, None, None)
    message = "alpha must be positive for the theorem to apply."
    AT_ONCE.forbid(lambda _, alpha: alpha == 0, criterion.alpha, message=message)
    return _conditions(criterion, as_gain(criterion, gain, "gain"))


def gain_shapes(bank: Bank) -> list[tuple[int, ...]]:
    shape = gain_shape(first_of(bank))
    return [shape, ()] if shape == (1, 1) else [shape]


def as_gain(criterion: Criterion, gain: Any, name: str) -> Value:
    gain, shapes = as_value(gain, name), gain_shapes(criterion.bank)
    if criterion.times is None:
        require_constant(gain, name)
    elif not callable(gain):
        shapes += [(len(criterion.times), *shape) for shape in shapes]
    require_shape(gain, name, shapes)
    if not callable(gain):
        AT_ONCE.finite(gain, name)
    return gain


def schedule_of(criterion: Criterion, gain: Any, dtype: np.dtype) -> Schedule:
    assert criterion.times is not None
    shape = gain_shape(first_of(criterion.bank))
    if callable(gain):
        return lambda t: jnp.asarray(gain(t), dtype).reshape(shape)
    gains = jnp.asarray(gain, dtype).reshape(-1, *shape)
    return jnp.broadcast_to(gains, (len(criterion.times), *shape))


def stationary_problem(criterion: Criterion, dtype: np.dtype) -> tuple[System, Limit]:
    return criterion.system(None, dtype), limit_of(*modes.chain_of(criterion.bank, dtype))


def note_failure(checks: Deferred, horizon: Horizon, failed: Bool[Array, " gaps"]) -> None:
    checks.add([_SOLVE_FAILED], jnp.int32(failed.any()), time=horizon.starts[jnp.argmax(failed)])


@eqx.filter_jit
def _judge(criterion: Criterion, gain: Any) -> tuple[Array, Array, Status]:
    dtype, checks = criterion.precision(gain), criterion.checked()
    if not callable(gain):
        checks.finite(gain, "gain")
    if criterion.times is None:
        system, limit = stationary_problem(criterion, dtype)
        K = jnp.asarray(gain, dtype).reshape(gain_shape(first_of(criterion.bank)))
        value, cov, _ = steady_state(system, widened(system, limit, K), K)
    else:
        horizon = criterion.horizon(dtype)
        course = run_forward(horizon, schedule_of(criterion, gain, dtype), differentiable=True)
        note_failure(checks, horizon, course.failed)
        value, cov = course.cost, course.covariances()
    status = checks.status()
    return *spoiled((value, cov), status), status


@eqx.filter_jit
def _conditions(criterion: Criterion, gain: Any) -> Conditions:
    dtype = criterion.precision(gain)
    K = jnp.asarray(gain, dtype).reshape(gain_shape(first_of(criterion.bank)))
    system, limit, K = lax.stop_gradient((*stationary_problem(criterion, dtype), K))
    valid = criterion.checked().status().ok & (system.alpha > 0).all()
    return jax.tree.map(lambda met: met & valid, conditions_of(system, limit, K))
