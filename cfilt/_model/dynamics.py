"""How the state moves."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._math.discretize import Drift
from cfilt._math.matrices import sandwich
from cfilt._math.times import is_traced
from cfilt._model.arrays import as_scalar
from cfilt._model.checks import AT_ONCE
from cfilt._model.coefficients import (
    Coefficient,
    Value,
    as_noise,
    as_optional_value,
    as_value,
    extent,
)
from cfilt._model.kernels import Kernel


class LinearSDE(eqx.Module):
    """Continuous time: `dx = (F x + B u + offset) dt + L dw`, with `Cov dw = Q dt`.

    Each argument is an array or a function of `t`. `L` defaults to the identity, and `u` is the
    `inputs` of a call. A scalar `Q` is that multiple of the identity. With a kernel from
    `cfilt.colored` as `Q`, the noise is `L w(t) dt`, and `w` has that covariance function.
    """

    F: Value
    Q: Value | Kernel
    L: Value | None
    B: Value | None
    offset: Value | None

    def __init__(self, F: Any, Q: Any, *, L: Any = None, B: Any = None, offset: Any = None):
        self.F = as_value(F, "LinearSDE: F")
        self.Q = as_noise(Q, "LinearSDE: Q")
        self.L = as_optional_value(L, "LinearSDE: L")
        self.B = as_optional_value(B, "LinearSDE: B")
        self.offset = as_optional_value(offset, "LinearSDE: offset")

    def __check_init__(self) -> None:
        _check(self)


class LinearMap(eqx.Module):
    """Discrete time: `x(t + step) = A x(t) + B u(t) + offset + L w`, with `Cov w = Q`.

    Each matrix, and the offset, is an array or a function of `t`, the time that the step leaves.
    Stamps must lie a whole number of steps from `t0`; they may skip steps. `Q` may be a kernel.
    """

    A: Value
    Q: Value | Kernel
    L: Value | None
    B: Value | None
    offset: Value | None
    step: float = eqx.field(static=True)

    def __init__(
        self, A: Any, Q: Any, *, L: Any = None, B: Any = None, offset: Any = None, step: float = 1.0
    ):
        self.A = as_value(A, "LinearMap: A")
        self.Q = as_noise(Q, "LinearMap: Q")
        self.L = as_optional_value(L, "LinearMap: L")
        self.B = as_optional_value(B, "LinearMap: B")
        self.offset = as_optional_value(offset, "LinearMap: offset")
        self.step = as_step(step, "LinearMap: step")

    def __check_init__(self) -> None:
        _check(self)


def as_step(step: Any, name: str) -> float:
    if is_traced(step) or not 0 < float(as_scalar(step, name)) < math.inf:
        raise ValueError(f"{name} must be a positive constant, but is {step}.")
    return float(step)


def step_of(dynamics: Any) -> float | None:
    """None in continuous time."""
    return getattr(dynamics, "step", None)


class Motion(NamedTuple):
    """The coefficients of either kind of dynamics. `F` stands for a map's `A` too."""

    F: Coefficient
    Q: Coefficient
    L: Coefficient | None
    B: Coefficient | None
    offset: Coefficient | None

    @staticmethod
    def of(dynamics: Any) -> "Motion":
        kind = type(dynamics).__name__
        if not isinstance(dynamics, LinearSDE | LinearMap):
            raise ValueError(f"A nonlinear {kind} clashes with this call: it needs a linear model.")
        letter, F = ("F", dynamics.F) if isinstance(dynamics, LinearSDE) else ("A", dynamics.A)
        n = extent(F, f"{kind}: {letter}", 0)

        def tall(letter: str, value: Value | None) -> Coefficient | None:
            name = f"{kind}: {letter}"
            return None if value is None else Coefficient(name, value, (n, extent(value, name, -1)))

        L, offset = tall("L", dynamics.L), dynamics.offset
        noises = n if L is None else L.shape[1]
        return Motion(
            Coefficient(f"{kind}: {letter}", F, (n, n)),
            Coefficient(f"{kind}: Q", dynamics.Q, (noises, noises), is_covariance=True),
            L,
            tall("B", dynamics.B),
            None if offset is None else Coefficient(f"{kind}: offset", offset, (n,)),
        )

    @property
    def given(self) -> list[Coefficient]:
        return [coefficient for coefficient in self if coefficient is not None]

    def at(self, t: Float[Array, ""] | None, dtype: np.dtype) -> Drift:
        """The offset becomes a last column of `B`, for an input that is always 1."""
        F, Q = self.F.at(t, dtype), self.Q.at(t, dtype)
        columns = [jnp.zeros((len(F), 0), dtype)]
        if self.B is not None:
            columns.append(self.B.at(t, dtype))
        if self.offset is not None:
            columns.append(self.offset.at(t, dtype)[:, None])
        noise = Q if self.L is None else sandwich(self.L.at(t, dtype), Q)
        return Drift(F, jnp.concatenate(columns, axis=1), noise)

    def forcing(self, u: Float[Array, " inputs"]) -> Float[Array, " columns"]:
        """What the `B` from `at` multiplies."""
        return u if self.offset is None else jnp.concatenate([u, jnp.ones(1, u.dtype)])


def _check(dynamics: LinearSDE | LinearMap) -> None:
    for coefficient in Motion.of(dynamics).given:
        if coefficient.per_sample:
            raise ValueError(
                f"{coefficient.name} cannot be PerSample, which is for sensors. "
                "Give a function of t."
            )
        coefficient.check_shape()
        coefficient.check_values(AT_ONCE)
