"""A bank's members as the paper's modes: what they may hold, and their matrices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from cfilt._design.jump.chain import Rates, balanced
from cfilt._model.arrays import common_precision, require_kind
from cfilt._model.bank import Bank, check_chain, member, split_members
from cfilt._model.coefficients import Coefficient
from cfilt._model.deferred import Deferred
from cfilt._model.dynamics import LinearSDE, Motion
from cfilt._model.gaussian import prior_coefficients, require_proper
from cfilt._model.model import Model, channels_of, coefficients_of

T = TypeVar("T")
Instant = Float[Array, ""] | None  # None where nothing varies


def admit_bank(bank: Bank) -> None:
    require_kind(bank, Bank, "bank", "a cfilt.Bank")
    model = member(bank, 0)
    if not isinstance(model.dynamics, LinearSDE):
        kind = type(model.dynamics).__name__
        raise ValueError(f"A {kind} clashes with the jump filter, which needs a LinearSDE.")
    if not model.sensors:
        raise ValueError("The jump filter needs a ContinuousSensor, but the models have none.")
    if model.shared:
        raise ValueError(
            "Model(shared=) clashes with the jump filter, which needs the noises of the dynamics "
            "and of the sensors to be independent."
        )
    for part in coefficients_of(model):
        if part.colored:
            raise ValueError(
                f"{part.name} is a kernel, which clashes with the jump filter: it needs white "
                "noise. Give an intensity, and make colored noise part of the state."
            )
    for channel in channels_of(model):
        clashes = {
            "a DiscreteSensor": (not channel.continuous, "reads continuous signals only"),
            "Memory": (bool(channel.memory), "keeps no past state"),
            "angles": (bool(channel.angles), "is linear"),
            "a Gate": (channel.gate is not None, "gives every sample the same gain"),
            "PerSample": (any(c.per_sample for c in channel.given), "needs a function of t"),
        }
        for name, (found, reason) in clashes.items():
            if found:
                raise ValueError(
                    f"sensor {channel.name!r}: {name} clashes with the jump filter, which {reason}."
                )


def each_mode(bank: Bank, function: Callable[[Model], T]) -> T:
    varied, join = split_members(bank)
    return jax.vmap(lambda own: function(join(own)), axis_size=len(bank))(varied)


def error_coefficients(model: Model) -> list[Coefficient]:
    """Those that the error depends on. Inputs and offsets cancel in it."""
    motion = Motion.of(model.dynamics)
    sensors = [part for channel in channels_of(model) for part in (channel.H, channel.R)]
    return [motion.F, motion.Q, *([] if motion.L is None else [motion.L]), *sensors]


def matrices_of(model: Model, t: Instant, dtype: np.dtype) -> tuple[Array, Array, Array, Array]:
    """`A`, `Q`, `S` and `V`, with the sensors stacked by name."""
    A, _, Q = Motion.of(model.dynamics)._replace(B=None, offset=None).at(t, dtype)
    channels = channels_of(model)
    S = jnp.concatenate([channel.H.at(t, dtype) for channel in channels])
    return A, Q, S, block_diag(*(channel.R.at(t, dtype) for channel in channels))


def priors_of(bank: Bank, dtype: np.dtype) -> list[Array]:
    """Each mode's mean, and its covariance."""
    require_proper(member(bank, 0).prior, "the jump filter, whose error it would make infinite")
    return each_mode(bank, lambda m: [c.at(None, dtype) for c in prior_coefficients(m.prior)])


def chain_of(bank: Bank, dtype: np.dtype) -> tuple[Rates, Float[Array, " modes"]]:
    rates = np.zeros((len(bank),) * 2) if bank.rates is None else bank.rates
    return balanced(jnp.asarray(rates, dtype)), jnp.asarray(bank.probabilities, dtype)


def precision_of(bank: Bank, *others: Any) -> np.dtype:
    values = [part.value for part in coefficients_of(member(bank, 0))]
    return common_precision(values, others)


def check_modes(bank: Bank, checks: Deferred, instants: Float[Array, " times"] | None) -> None:
    """What traced values escaped, and the functions of time at these instants."""
    check_chain(bank, checks)
    for place, part in enumerate(coefficients_of(member(bank, 0))):

        def values(t: Instant, place: int = place) -> Array:
            return each_mode(bank, lambda model: coefficients_of(model)[place].raw(t))

        if not part.varies:
            part.check_stack(checks, values(None), "of mode {index}")
        elif instants is not None:
            stack = jax.vmap(values)(instants)
            with checks.at_times(jnp.repeat(instants, len(bank))):
                part.check_stack(checks, stack.reshape(-1, *stack.shape[2:]), "at t = {time}")
    t0 = member(bank, 0)._t0
    if t0 is not None and instants is not None:
        checks.forbid(
            lambda _, lead: lead != 0,
            each_mode(bank, lambda model: model._t0 - t0),  # type: ignore[operator]
            message="The t0 of mode {index} clashes with that of mode 0: all start together.",
        )
