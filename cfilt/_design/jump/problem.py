"""A bank and a criterion, validated and converted to the arrays of the jump filter's equations.

The bank's members are the modes of this paper, whose letters `matrices_of` returns:

Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of parameters
at random times".
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from cfilt._base.linalg import symmetrize
from cfilt._base.status import EAGER, Checks, TracedChecks
from cfilt._base.times import Times
from cfilt._design.jump.equations import (
    LimitingDistribution,
    System,
    as_generator,
    limiting_distribution,
    scaled,
)
from cfilt._design.jump.horizon import Horizon, ModeMoments
from cfilt._gaussian.ode import Integrator
from cfilt._model.bank import Bank, check_chain, first_of, member, split_members
from cfilt._model.coefficients import Coefficient, PerSample, Value, as_value, shape_of
from cfilt._model.coerce import as_floats, as_times, require_kind
from cfilt._model.dynamics import DynamicsCoefficients, LinearSDE
from cfilt._model.model import (
    Model,
    coefficients_of,
    gain_shape,
    model_precision,
    prior_coefficients,
    require_stated,
    sensor_coefficients,
)
from cfilt._solvers.lyapunov import PerMode, Rates

T = TypeVar("T")
OptionalTime = Float[Array, ""] | None  # None where nothing varies

_UNSUPPORTED = "is not supported with the jump filter, which"
_NOT_STATIONARY = "is not supported with the stationary criterion. Pass times for a horizon."


class Criterion(eqx.Module):
    """A bank, with the cost by which a gain is judged."""

    bank: Bank
    alpha: Value
    weight: Value
    terminal_weight: Value
    times: Times | None  # None for the stationary criterion
    integrator: Integrator

    def precision(self, *others: Any) -> np.dtype:
        weights = self.alpha, self.weight, self.terminal_weight
        return model_precision(member(self.bank, 0), weights, others)

    @property
    def gain_shape(self) -> tuple[int, ...]:
        return gain_shape(first_of(self.bank))

    def stationary(self, dtype: np.dtype) -> tuple[System, LimitingDistribution]:
        return self.system(None, dtype), limiting_distribution(*chain_of(self.bank, dtype))

    def system(self, t: OptionalTime, dtype: np.dtype) -> System:
        A, Q, S, V = each_mode(self.bank, lambda model: matrices_of(model, t, dtype))
        alpha = jnp.broadcast_to(jnp.asarray(_at(self.alpha, t), dtype), (len(A),))
        rates, _ = chain_of(self.bank, dtype)
        return System(A, Q, S, V, rates, alpha, self._per_mode(_at(self.weight, t), dtype))

    def horizon(self, dtype: np.dtype) -> Horizon:
        assert self.times is not None
        (_, p), (_, covariances) = chain_of(self.bank, dtype), priors_of(self.bank, dtype)
        return Horizon(
            lambda t: self.system(t, dtype),
            ModeMoments(p, scaled(p, covariances)),
            self._per_mode(self.terminal_weight, dtype),
            jnp.asarray(self.times.value)[:-1],
            jnp.asarray(self.times[1:] - self.times[:-1], dtype),
            self.integrator,
        )

    def checked(self) -> TracedChecks:
        """The checks that run inside compiled code."""
        checks = TracedChecks()
        instants = None if self.times is None else jnp.asarray(self.times.value)
        _check_values(self, checks)
        check_modes(self.bank, checks, instants)
        for name, check in (("alpha", _check_alpha), ("weight", _check_weight)):
            if callable(value := getattr(self, name)) and instants is not None:
                with checks.at_times(instants):
                    stack = jax.vmap(lambda t, value=value: jnp.asarray(value(t), float))(instants)
                    check(stack, f"{name} at t = {{time}}", checks, leading=1)
        return checks

    def _per_mode(self, weight: Any, dtype: np.dtype) -> PerMode:
        n, weight = self.gain_shape[0], jnp.asarray(weight, dtype)
        if weight.ndim < 2:
            weight = weight.reshape(-1, 1, 1) * jnp.eye(n, dtype=dtype)[None]
        return jnp.broadcast_to(symmetrize(weight), (len(self.bank), n, n))


def make_criterion(
    bank: Bank, alpha: Any, weight: Any, terminal_weight: Any, times: Any, integrator: Any
) -> Criterion:
    """Convert the arguments, and run the checks that need concrete values."""
    require_jump_system(bank)
    require_kind(integrator, Integrator | None, "integrator", "a cfilt.Integrator")
    criterion = Criterion(
        bank,
        as_value(alpha, "alpha"),
        as_value(1.0 if weight is None else weight, "weight"),
        as_floats(0.0 if terminal_weight is None else terminal_weight, "terminal_weight"),
        None if times is None else as_times(times, "times", ndim=1, dates=False),
        integrator or Integrator(),
    )
    count, n = len(bank), criterion.gain_shape[0]
    weights = [(), (n, n), (count, n, n), *[(count,)] * (n == 1)]
    require_shape(criterion.alpha, "alpha", [(), (count,)])
    require_shape(criterion.weight, "weight", weights)
    require_shape(criterion.terminal_weight, "terminal_weight", weights)
    if criterion.times is None:
        for name, option in (("terminal_weight", terminal_weight), ("integrator", integrator)):
            if option is not None:
                raise ValueError(f"{name} {_NOT_STATIONARY}")
        for part in error_coefficients(member(bank, 0)):
            require_constant(part.value, part.name)
        require_constant(criterion.alpha, "alpha")
        require_constant(criterion.weight, "weight")
    elif len(criterion.times) < 2:
        raise ValueError("times must hold at least the start and the end of the horizon.")
    _check_values(criterion, EAGER)
    return criterion


def require_jump_system(bank: Bank) -> None:
    require_kind(bank, Bank, "bank", "a cfilt.Bank")
    model = member(bank, 0)
    if not isinstance(model.dynamics, LinearSDE):
        kind = type(model.dynamics).__name__
        raise ValueError(f"A {kind} {_UNSUPPORTED} needs a LinearSDE.")
    if not model.sensors:
        raise ValueError("The jump filter needs a ContinuousSensor, but the models have none.")
    if model.shared:
        reason = "needs the noises of the dynamics and of the sensors to be independent"
        raise ValueError(f"Model(shared=) {_UNSUPPORTED} {reason}.")
    for part in coefficients_of(model):
        if part.colored:
            raise ValueError(
                f"{part.name} is a kernel, which is not supported with the jump filter: it needs "
                "white noise. Give an intensity, and make colored noise part of the state."
            )
    for sensor in sensor_coefficients(model):
        unsupported = {
            "a DiscreteSensor": (not sensor.continuous, "reads continuous signals only"),
            "Memory": (bool(sensor.memory), "keeps no past state"),
            "angles": (bool(sensor.angles), "is linear"),
            "a Gate": (sensor.gate is not None, "gives every measurement the same gain"),
            "PerSample": (any(c.per_sample for c in sensor.given), "needs a function of t"),
        }
        for name, (found, reason) in unsupported.items():
            if found:
                raise ValueError(f"sensor {sensor.name!r}: {name} {_UNSUPPORTED} {reason}.")


def each_mode(bank: Bank, function: Callable[[Model], T]) -> T:
    varied, join = split_members(bank)
    return jax.vmap(lambda own: function(join(own)), axis_size=len(bank))(varied)


def error_coefficients(model: Model) -> list[Coefficient]:
    """The coefficients that the error depends on. Inputs and offsets cancel in it."""
    dynamics = DynamicsCoefficients.of(model.dynamics)
    sensors = [part for sensor in sensor_coefficients(model) for part in (sensor.H, sensor.R)]
    return [dynamics.F, dynamics.Q, *([] if dynamics.L is None else [dynamics.L]), *sensors]


def matrices_of(
    model: Model, t: OptionalTime, dtype: np.dtype
) -> tuple[Array, Array, Array, Array]:
    """`A`, `Q`, `S` and `V`, with the sensors stacked by name."""
    A, _, Q = DynamicsCoefficients.of(model.dynamics)._replace(B=None, offset=None).at(t, dtype)
    sensors = sensor_coefficients(model)
    S = jnp.concatenate([sensor.H.at(t, dtype) for sensor in sensors])
    return A, Q, S, block_diag(*(sensor.R.at(t, dtype) for sensor in sensors))


def priors_of(bank: Bank, dtype: np.dtype) -> list[Array]:
    """Each mode's mean, and its covariance."""
    require_stated(member(bank, 0).prior, "the jump filter")
    return each_mode(bank, lambda m: [c.at(None, dtype) for c in prior_coefficients(m.prior)])


def chain_of(bank: Bank, dtype: np.dtype) -> tuple[Rates, Float[Array, " modes"]]:
    rates = np.zeros((len(bank),) * 2) if bank.rates is None else bank.rates
    return as_generator(jnp.asarray(rates, dtype)), jnp.asarray(bank.probabilities, dtype)


def check_modes(bank: Bank, checks: TracedChecks, instants: Float[Array, " times"] | None) -> None:
    """Check the values that were traced at construction, and functions of time at `instants`."""
    check_chain(bank, checks)
    for place, part in enumerate(coefficients_of(member(bank, 0))):

        def values(t: OptionalTime, place: int = place) -> Array:
            return each_mode(bank, lambda model: coefficients_of(model)[place].raw(t))

        if not part.varies:
            part.check_stack(checks, values(None), "of mode {index}")
        elif instants is not None:
            stack = jax.vmap(values)(instants)
            with checks.at_times(jnp.repeat(instants, len(bank))):
                part.check_stack(checks, stack.reshape(-1, *stack.shape[2:]), "at t = {time}")
    t0 = member(bank, 0)._t0
    if t0 is not None and instants is not None:
        checks.fail_if(
            lambda _, lead: lead != 0,
            each_mode(bank, lambda model: model._t0 - t0),  # type: ignore[operator]
            message="The t0 of mode {index} differs from that of mode 0, but all start together.",
        )


def require_shape(value: Value, name: str, shapes: list[tuple[int, ...]]) -> None:
    if isinstance(value, PerSample):
        raise ValueError(f"{name} cannot be PerSample, which is for sensors. Give a function of t.")
    if (found := shape_of(value, name)) not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {wanted}, but has shape {found}.")


def require_constant(value: Value, name: str) -> None:
    if callable(value):
        raise ValueError(f"{name} is a function of t, which {_NOT_STATIONARY}")


def _at(value: Any, t: OptionalTime) -> Array:
    return value(t) if callable(value) else value


def _check_values(criterion: Criterion, checks: Checks) -> None:
    if not callable(criterion.alpha):
        _check_alpha(criterion.alpha, "alpha", checks)
    if not callable(criterion.weight):
        _check_weight(criterion.weight, "weight", checks)
    _check_weight(criterion.terminal_weight, "terminal_weight", checks)
    if (times := criterion.times) is None:
        return
    checks.finite(times, "times[{index}]")
    checks.fail_if(
        lambda xp, times: xp.append(False, times[1:] - times[:-1] <= 0),
        times,
        message="times must increase, but times[{index}] is not later than the one before it.",
    )
    if (t0 := member(criterion.bank, 0)._t0) is not None:
        checks.fail_if(
            lambda _, times, t0: abs(times[0] - t0) > times.resolution * abs(t0.value),
            times,
            t0,
            message="times[0] differs from the models' t0, but a horizon starts at the prior.",
        )


def _check_alpha(alpha: Any, name: str, checks: Checks, leading: int = 0) -> None:
    checks.finite(alpha, name)
    checks.fail_if(lambda _, alpha: alpha < 0, alpha, message=f"{name} must not be negative.")


def _check_weight(weight: Any, name: str, checks: Checks, leading: int = 0) -> None:
    weight = weight if isinstance(weight, jax.core.Tracer) else np.asarray(weight)
    checks.finite(weight, name)
    checks.covariance(weight[..., None, None] if weight.ndim - leading < 2 else weight, name)
