"""The dynamics: linear or nonlinear, in continuous or discrete time.

The filter treats nonlinear dynamics as a linear model of zeros, from `linear_dynamics`, plus the
nonlinear terms of `augment.py`.
"""

import datetime
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfilt._base.linalg import sandwich
from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER
from cfilt._base.times import is_traced
from cfilt._gaussian.discretize import Drift
from cfilt._model.calendars import as_calendar_step
from cfilt._model.coefficients import (
    Coefficient,
    NoiseLike,
    PerStep,
    Value,
    as_noise,
    as_optional_value,
    as_value,
    extent,
)
from cfilt._model.coerce import (
    Default,
    DefaultNumber,
    Nonlinear,
    Stated,
    as_function,
    as_scalar,
    extra_arguments,
    placeholder,
    require_kind,
    shape_from,
    takes_two_arguments,
)
from cfilt._model.kernels import Kernel
from cfilt._model.manifolds import Blocks, make_manifold
from cfilt._model.sensors import AbstractSensor
from cfilt._model.types import CoefficientLike, DynamicsFunction, NoiseGain, StepLike

_ONE = DefaultNumber(1.0)


class LinearSDE(eqx.Module):
    """Linear dynamics in continuous time: `dx = (F x + B u + offset) dt + L dw`, `Cov dw = Q dt`.

    Each argument is an array or a function of `t`. A scalar stands for a matrix of one entry.

    Args:
        F: The system matrix, of shape (n, n).
        Q: The intensity of the process noise, of shape (k, k). A scalar is that multiple of the
            identity. With a kernel from `cfilt.colored`, the noise is `L w(t) dt`, and `w` has that
            covariance function.
        L: The noise input matrix, of shape (n, k). By default the identity.
        B: The input matrix, of shape (n, inputs). `u` is the `inputs` of a call.
        offset: A known forcing term, of shape (n,).
        names: One for each state, for tables and plots.

    Raises:
        ValueError: If the shapes do not agree, a value is not finite, or `Q` is not symmetric and
            positive semidefinite.

    Examples:
        A forecast at constant velocity.

        >>> import cfilt
        >>> dynamics = cfilt.LinearSDE(F=[[0, 1], [0, 0]], Q=0.1, L=[[0], [1]])
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian([0, 2], 1), t0=0)
        >>> print(cfilt.filter(model, {}, at=[3]).mean.round(2))
        [[6. 2.]]

    References:
        Särkkä and Solin, "Applied Stochastic Differential Equations".
    """

    F: Value
    Q: Value | Kernel
    L: Value | None
    B: Value | None
    offset: Value | None
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        F: CoefficientLike,
        Q: NoiseLike,
        *,
        L: CoefficientLike | None = None,
        B: CoefficientLike | None = None,
        offset: CoefficientLike | None = None,
        names: Sequence[str] | None = None,
    ):
        self.F = as_value(F, "LinearSDE: F")
        self.Q = as_noise(Q, "LinearSDE: Q")
        self.L = as_optional_value(L, "LinearSDE: L")
        self.B = as_optional_value(B, "LinearSDE: B")
        self.offset = as_optional_value(offset, "LinearSDE: offset")
        self.names = _as_names(names, "LinearSDE: names")

    def __check_init__(self) -> None:
        _check(self)


class LinearMap(eqx.Module):
    """Linear dynamics in discrete time: `x(t + step) = A x(t) + B u(t) + offset + L w`.

    The noise `w` has the covariance `Q`. Each matrix, and the offset, is an array, `PerStep`, or a
    function of `t`, the time at which the step starts.

    Args:
        A: The transition matrix, of shape (n, n).
        Q: The covariance of the process noise, of shape (k, k), or a kernel from `cfilt.colored`. A
            scalar is that multiple of the identity.
        L: The noise input matrix, of shape (n, k). By default the identity.
        B: The input matrix, of shape (n, inputs). `u` is the `inputs` of a call.
        offset: A known forcing term, of shape (n,).
        step: The duration of one step, as a number. Or with dates, a frequency or offset of pandas
            such as "MS", "B" or "D", a timedelta, or "infer" to take it from the samples. Time is
            then counted in steps. Timestamps must lie a whole number of steps from `t0`, and may
            skip steps.
        names: One for each state, for tables and plots.

    Raises:
        ValueError: If the shapes do not agree, a value is not finite, `Q` is not symmetric and
            positive semidefinite, or `step` is not a positive constant or a frequency.

    Examples:
        >>> import cfilt
        >>> model = cfilt.Model(cfilt.LinearMap(A=0.5, Q=1), {}, cfilt.Gaussian(8, 1), t0=0)
        >>> print(cfilt.filter(model, {}, at=[1, 3]).mean[:, 0].round(2))
        [4. 1.]

    References:
        Kalman, "A new approach to linear filtering and prediction problems".
    """

    A: Value
    Q: Value | Kernel
    L: Value | None
    B: Value | None
    offset: Value | None
    step: Any = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    _step: Stated = eqx.field(static=True)

    def __init__(
        self,
        A: CoefficientLike | PerStep,
        Q: NoiseLike | PerStep,
        *,
        L: CoefficientLike | PerStep | None = None,
        B: CoefficientLike | PerStep | None = None,
        offset: CoefficientLike | PerStep | None = None,
        step: StepLike = _ONE,
        names: Sequence[str] | None = None,
    ):
        self.A = _of_map(as_value, A, "LinearMap: A")
        self.Q = _of_map(as_noise, Q, "LinearMap: Q")
        self.L = _of_map(as_optional_value, L, "LinearMap: L")
        self.B = _of_map(as_optional_value, B, "LinearMap: B")
        self.offset = _of_map(as_optional_value, offset, "LinearMap: offset")
        self.step, self._step = (
            _as_step(step, "LinearMap: step"),
            Stated(not isinstance(step, Default)),
        )
        self.names = _as_names(names, "LinearMap: names")

    def __check_init__(self) -> None:
        _check(self)


class SDE(eqx.Module):
    """Nonlinear dynamics in continuous time: `dx = drift(t, x, u) dt + L dw`, `Cov dw = Q dt`.

    Args:
        drift: Returns shape (n,), like `x`. `u` is the `inputs` of a call, of shape (inputs,), or
            None. Make it an `eqx.Module` if it has parameters to tune. On a `Model`'s manifold it
            returns a tangent vector, which for a Lie group is in the body frame.
        Q: The intensity of the process noise, of shape (k, k), as in `LinearSDE`.
        L: Of shape (n, k), as in `LinearSDE`, or a function `L(t, x)` or `L(t, x, u)`, in Ito's
            sense.
        names: One for each state, for tables and plots.

    Raises:
        ValueError: If `drift` is not callable, or `Q` or `L` does not hold real numbers. Shapes and
            values are checked when the dynamics join a `Model`.

    Examples:
        >>> import cfilt
        >>> dynamics = cfilt.SDE(lambda t, x, u: -(x**2), Q=0.1)
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian(1, 0.1), t0=0)
        >>> print(cfilt.filter(model, {}, at=[1]).mean.round(2))
        [[0.5]]

    References:
        Jazwinski, "Stochastic Processes and Filtering Theory".
    """

    drift: Callable[..., Any]
    Q: Value | Kernel
    L: Value | Nonlinear | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    _blocks: Blocks | None = eqx.field(static=True)  # the default manifold of a ready model

    def __init__(
        self,
        drift: DynamicsFunction,
        Q: NoiseLike,
        *,
        L: NoiseGain | None = None,
        names: Sequence[str] | None = None,
    ):
        self.drift, self.Q, self.L = _nonlinear_fields("SDE", "drift", drift, Q, L)
        self.names, self._blocks = _as_names(names, "SDE: names"), None


class Map(eqx.Module):
    """Nonlinear dynamics in discrete time: `x(t + step) = transition(t, x, u) + L w`, `Cov w = Q`.

    Args:
        transition: Returns shape (n,), like `x`. It is called as the `drift` of an `SDE` is. On a
            `Model`'s manifold it returns a point, which `L w` then moves in the body frame.
        Q: The covariance of the process noise, of shape (k, k), as in `LinearMap`.
        L: Of shape (n, k), as in `LinearMap`, or a function `L(t, x)` or `L(t, x, u)`.
        step: The duration of one step, as in `LinearMap`.
        names: One for each state, for tables and plots.

    Raises:
        ValueError: If `transition` is not callable, `Q` or `L` does not hold real numbers, or
            `step` is not a positive constant or a frequency. Shapes and values are checked when the
            dynamics join a `Model`.

    Examples:
        >>> import cfilt
        >>> dynamics = cfilt.Map(lambda t, x, u: x**2, Q=0.1)
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian(2, 0.1), t0=0)
        >>> print(cfilt.filter(model, {}, at=[1, 2]).mean[:, 0].round(2))
        [ 4. 16.]

    References:
        Särkkä and Svensson, "Bayesian Filtering and Smoothing".
    """

    transition: Callable[..., Any]
    Q: Value | Kernel
    L: Value | Nonlinear | None
    step: Any = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    _step: Stated = eqx.field(static=True)

    def __init__(
        self,
        transition: DynamicsFunction,
        Q: NoiseLike | PerStep,
        *,
        L: NoiseGain | PerStep | None = None,
        step: StepLike = _ONE,
        names: Sequence[str] | None = None,
    ):
        self.transition, self.Q, self.L = _nonlinear_fields("Map", "transition", transition, Q, L)
        self.step, self._step = _as_step(step, "Map: step"), Stated(not isinstance(step, Default))
        self.names = _as_names(names, "Map: names")


Dynamics = LinearSDE | LinearMap | SDE | Map


def step_of(dynamics: Dynamics) -> float | None:
    """A map's step in the model's unit of time, or None in continuous time."""
    step = getattr(dynamics, "step", None)
    return step if step is None or isinstance(step, float) else 1.0


def has_calendar(dynamics: Dynamics) -> bool:
    return not isinstance(getattr(dynamics, "step", 0.0), float)


class DynamicsCoefficients(NamedTuple):
    """The coefficients of either kind of dynamics. `F` stands for a map's `A` too."""

    F: Coefficient
    Q: Coefficient
    L: Coefficient | None
    B: Coefficient | None
    offset: Coefficient | None

    @staticmethod
    def of(dynamics: Dynamics) -> "DynamicsCoefficients":
        kind = type(dynamics).__name__
        if not isinstance(dynamics, LinearSDE | LinearMap):
            raise ValueError(
                f"A nonlinear {kind} is not supported with this call: it needs a linear model."
            )
        letter, F = ("F", dynamics.F) if isinstance(dynamics, LinearSDE) else ("A", dynamics.A)
        n = extent(F, f"{kind}: {letter}", 0)

        def with_n_rows(letter: str, value: Value | None) -> Coefficient | None:
            name = f"{kind}: {letter}"
            return None if value is None else Coefficient(name, value, (n, extent(value, name, -1)))

        L, offset = with_n_rows("L", dynamics.L), dynamics.offset
        noises = n if L is None else L.shape[1]
        return DynamicsCoefficients(
            Coefficient(f"{kind}: {letter}", F, (n, n)),
            Coefficient(f"{kind}: Q", dynamics.Q, (noises, noises), is_covariance=True),
            L,
            with_n_rows("B", dynamics.B),
            None if offset is None else Coefficient(f"{kind}: offset", offset, (n,)),
        )

    @property
    def given(self) -> list[Coefficient]:
        return [coefficient for coefficient in self if coefficient is not None]

    @property
    def steps(self) -> int | None:
        """How many steps every `PerStep` has an entry for, if there is one."""
        return min((len(part.samples) for part in self.given if part.per_step), default=None)

    def entries_at(self, steps: Int[Array, "..."] | int) -> dict[str, Array]:
        """Those of each `PerStep`, by its field."""
        tables = {k: part.samples for k, part in self._asdict().items() if part and part.per_step}
        return {k: jnp.take(table, steps, axis=0, mode="clip") for k, table in tables.items()}

    def with_entries(self, entries: dict[str, Array]) -> "DynamicsCoefficients":
        """Those of one step."""
        return self._replace(**{k: getattr(self, k)._replace(value=x) for k, x in entries.items()})

    def at(self, t: Float[Array, ""] | None, dtype: np.dtype) -> Drift:
        """The coefficients at `t`. The offset is a last column of `B`, for an input of 1."""
        F, Q = self.F.at(t, dtype), self.Q.at(t, dtype)
        columns = [jnp.zeros((len(F), 0), dtype)]
        if self.B is not None:
            columns.append(self.B.at(t, dtype))
        if self.offset is not None:
            columns.append(self.offset.at(t, dtype)[:, None])
        noise = Q if self.L is None else sandwich(self.L.at(t, dtype), Q)
        return Drift(F, jnp.concatenate(columns, axis=1), noise)

    def forcing(self, u: Float[Array, " inputs"]) -> Float[Array, " columns"]:
        """The vector that the `B` from `at` multiplies."""
        return u if self.offset is None else jnp.concatenate([u, jnp.ones(1, u.dtype)])


def dynamics_function(dynamics: SDE | Map) -> Callable[..., Any]:
    return dynamics.drift if isinstance(dynamics, SDE) else dynamics.transition


def check_dynamics_function(dynamics: SDE | Map, size: int, n: int, inputs: int | None) -> None:
    """Check the result's shape, for points of `size` and tangent vectors of `n` components.

    `inputs` is the size of `u`: 0 for none, and None if it is not yet known.
    """
    name = "SDE: drift" if isinstance(dynamics, SDE) else "Map: transition"
    wanted = "t, x and u" + " (which is None, since the call has no inputs=)" * (not inputs)
    shapes = [(), (size,), (inputs,) if inputs else None]
    try:
        shape = shape_from(dynamics_function(dynamics), shapes, name, wanted)
    except ValueError:
        if inputs is None:
            return
        raise
    m, like = (
        (size, "like x") if isinstance(dynamics, Map) or n == size else (n, "a tangent vector")
    )
    if shape != (m,) and (shape, m) != ((), 1):
        raise ValueError(f"{name} must return shape ({m},), {like}, but returns {shape}.")


def linear_dynamics(
    dynamics: Dynamics, size: int, states: int, inputs: int
) -> LinearSDE | LinearMap:
    """Linear dynamics with the same noise, and zeros in place of whatever is nonlinear.

    They act on the `states` tangent components of a point that has `size`.
    """
    if isinstance(dynamics, LinearSDE | LinearMap):
        return dynamics
    kind, L = type(dynamics).__name__, dynamics.L
    Q: Any = dynamics.Q  # not validated yet: the constructors below do that
    if isinstance(L, Nonlinear) and L._is_unbound:
        L, Q = None, np.zeros((), np.float32)
    elif isinstance(L, Nonlinear):
        L = placeholder(*L._result_shape(size, f"{kind}: L"))
    zeros = placeholder(states, states)
    options: dict[str, Any] = {"L": L, "B": placeholder(states, inputs) if inputs else None}
    try:
        if isinstance(dynamics, SDE):
            return LinearSDE(zeros, Q, **options)
        return LinearMap(zeros, Q, **options, step=dynamics.step)
    except ValueError as error:
        hint = f" The manifold's tangent vectors have {states} components." * (size != states)
        raise ValueError(str(error).replace(f"Linear{kind}", kind) + hint) from None


def linear_sensor(name: str, sensor: AbstractSensor, size: int, states: int) -> AbstractSensor:
    """The sensor, with zeros in place of a nonlinear `H`, and the sizes of any curved blocks."""
    if not isinstance(sensor.H, Nonlinear):
        return sensor
    owner = f"sensor {name!r}"
    shape = sensor.H._result_shape(size, f"{owner}: h")
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"{owner}: h must return a vector, but returns shape {shape}.")
    m = math.prod(shape)
    if (manifold := make_manifold(sensor._blocks, m, f"{owner}: manifold", "its reading")) is None:
        return replace(sensor, H=placeholder(m, states))
    return replace(sensor, H=placeholder(m - manifold.excess, states), _blocks=manifold.blocks)


def _check(dynamics: LinearSDE | LinearMap) -> None:
    for coefficient in DynamicsCoefficients.of(dynamics).given:
        if coefficient.per_sample:
            raise ValueError(
                f"{coefficient.name} cannot be PerSample, which is for sensors. "
                "Give a function of t."
            )
        coefficient.check_shape()
        coefficient.check_values(EAGER)


def _nonlinear_fields(kind: str, name: str, function: Any, Q: Any, L: Any) -> tuple[Any, Any, Any]:
    require_kind(function, Callable, f"{kind}: {name}", "a function of t, x and u")
    extras = extra_arguments(L) if callable(L) else ()
    if "args" in extras:
        raise ValueError(f"{kind}: L cannot take args, which belong to a sensor's samples. Use u.")
    of_state = callable(L) and (takes_two_arguments(L) or extras)
    if of_state and isinstance(Q, PerStep):
        raise ValueError(f"{kind}: a PerStep Q is not supported with an L that depends on x or u.")
    convert = _of_map if kind == "Map" else operator.call
    L = Nonlinear(L) if of_state else convert(as_optional_value, L, f"{kind}: L")
    return as_function(function), convert(as_noise, Q, f"{kind}: Q"), L


def _of_map(convert: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    return value if isinstance(value, PerStep) else convert(value, name)


def _as_names(names: Any, name: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    found = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if not all(isinstance(each, str) for each in found) or len(set(found)) < len(found):
        raise ValueError(f"{name} must be strings that all differ, but are {names!r}.")
    return found


def _as_step(step: Any, name: str) -> Any:
    if isinstance(step, str | datetime.timedelta | np.timedelta64) or hasattr(step, "freqstr"):
        return as_calendar_step(step, name)
    if is_traced(step) or not 0 < float(as_scalar(step, name)) < math.inf:
        raise ValueError(f"{name} must be a positive constant, but is {step}.")
    return float(step)
