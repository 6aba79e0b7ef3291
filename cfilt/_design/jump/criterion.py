"""A bank with the criterion to judge a gain by: checked, and turned into arrays."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfilt._design.jump import modes
from cfilt._design.jump.equations import PerMode, System, scaled
from cfilt._design.jump.horizon import Errors, Horizon
from cfilt._math.matrices import symmetrize
from cfilt._math.ode import Integrator
from cfilt._math.times import Times
from cfilt._model.arrays import as_floats, require_kind
from cfilt._model.bank import Bank, first_of, member
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.coefficients import PerSample, Value, as_value, shape_of
from cfilt._model.dates import as_times
from cfilt._model.deferred import Deferred
from cfilt._model.model import gain_shape


class Criterion(eqx.Module):
    bank: Bank
    alpha: Value
    weight: Value
    terminal_weight: Value
    times: Times | None  # None for the stationary criterion
    integrator: Integrator

    def precision(self, *others: Any) -> np.dtype:
        return modes.precision_of(self.bank, self.alpha, self.weight, self.terminal_weight, others)

    def system(self, t: modes.Instant, dtype: np.dtype) -> System:
        A, Q, S, V = modes.each_mode(self.bank, lambda model: modes.matrices_of(model, t, dtype))
        alpha = jnp.broadcast_to(jnp.asarray(_at(self.alpha, t), dtype), (len(A),))
        rates, _ = modes.chain_of(self.bank, dtype)
        return System(A, Q, S, V, rates, alpha, self._per_mode(_at(self.weight, t), dtype))

    def horizon(self, dtype: np.dtype) -> Horizon:
        assert self.times is not None
        (_, p), (_, covariances) = (f(self.bank, dtype) for f in (modes.chain_of, modes.priors_of))
        return Horizon(
            lambda t: self.system(t, dtype),
            Errors(p, scaled(p, covariances)),
            self._per_mode(self.terminal_weight, dtype),
            jnp.asarray(self.times.value)[:-1],
            jnp.asarray(self.times[1:] - self.times[:-1], dtype),
            self.integrator,
        )

    def checked(self) -> Deferred:
        """Inside compiled code."""
        checks = Deferred()
        instants = None if self.times is None else jnp.asarray(self.times.value)
        _check_values(self, checks)
        modes.check_modes(self.bank, checks, instants)
        for name, check in (("alpha", _check_alpha), ("weight", _check_weight)):
            if callable(value := getattr(self, name)) and instants is not None:
                with checks.at_times(instants):
                    stack = jax.vmap(lambda t, value=value: jnp.asarray(value(t), float))(instants)
                    check(stack, f"{name} at t = {{time}}", checks, leading=1)
        return checks

    def _per_mode(self, weight: Any, dtype: np.dtype) -> PerMode:
        (n, _), weight = gain_shape(first_of(self.bank)), jnp.asarray(weight, dtype)
        if weight.ndim < 2:
            weight = weight.reshape(-1, 1, 1) * jnp.eye(n, dtype=dtype)[None]
        return jnp.broadcast_to(symmetrize(weight), (len(self.bank), n, n))


def make_criterion(
    bank: Bank, alpha: Any, weight: Any, terminal_weight: Any, times: Any, integrator: Any
) -> Criterion:
    """The checks that must come before `jit` hides the values."""
    modes.admit_bank(bank)
    require_kind(integrator, Integrator | None, "integrator", "a cfilt.Integrator")
    criterion = Criterion(
        bank,
        as_value(alpha, "alpha"),
        as_value(1.0 if weight is None else weight, "weight"),
        as_floats(0.0 if terminal_weight is None else terminal_weight, "terminal_weight"),
        None if times is None else as_times(times, "times", ndim=1, dates=False),
        integrator or Integrator(),
    )
    count, (n, _) = len(bank), gain_shape(first_of(bank))
    weights = [(), (n, n), (count, n, n), *[(count,)] * (n == 1)]
    require_shape(criterion.alpha, "alpha", [(), (count,)])
    require_shape(criterion.weight, "weight", weights)
    require_shape(criterion.terminal_weight, "terminal_weight", weights)
    if criterion.times is None:
        for name, option in (("terminal_weight", terminal_weight), ("integrator", integrator)):
            if option is not None:
                raise ValueError(f"{name} clashes with the stationary criterion. Pass times too.")
        for part in modes.error_coefficients(member(bank, 0)):
            require_constant(part.value, part.name)
        require_constant(criterion.alpha, "alpha")
        require_constant(criterion.weight, "weight")
    elif len(criterion.times) < 2:
        raise ValueError("times must hold at least the start and the end of the horizon.")
    _check_values(criterion, AT_ONCE)
    return criterion


def require_shape(value: Value, name: str, shapes: list[tuple[int, ...]]) -> None:
    if isinstance(value, PerSample):
        raise ValueError(f"{name} cannot be PerSample, which is for sensors. Give a function of t.")
    if (found := shape_of(value, name)) not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {wanted}, but has shape {found}.")


def require_constant(value: Value, name: str) -> None:
    if callable(value):
        raise ValueError(
            f"{name} is a function of t, which clashes with the stationary criterion. "
            "Pass times, for a finite horizon."
        )


def _at(value: Any, t: modes.Instant) -> Array:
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
    checks.forbid(
        lambda xp, times: xp.append(False, times[1:] - times[:-1] <= 0),
        times,
        message="times must increase, but times[{index}] is not later than the one before it.",
    )
    if (t0 := member(criterion.bank, 0)._t0) is not None:
        checks.forbid(
            lambda _, times, t0: abs(times[0] - t0) > times.resolution * abs(t0.value),
            times,
            t0,
            message="times[0] clashes with the models' t0: a horizon starts when the prior holds.",
        )


def _check_alpha(alpha: Any, name: str, checks: Checks, leading: int = 0) -> None:
    checks.finite(alpha, name)
    checks.forbid(lambda _, alpha: alpha < 0, alpha, message=f"{name} must not be negative.")


def _check_weight(weight: Any, name: str, checks: Checks, leading: int = 0) -> None:
    weight = weight if isinstance(weight, jax.core.Tracer) else np.asarray(weight)
    checks.finite(weight, name)
    checks.covariance(weight[..., None, None] if weight.ndim - leading < 2 else weight, name)
