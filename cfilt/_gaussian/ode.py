"""Solving an ODE across one interval. This is the only module that calls diffrax.

diffrax chooses the steps. Its own loop is slow to differentiate, so the derivative of an explicit
Runge-Kutta solve is taken along a replay of those steps (discretize-then-optimize). See Kidger,
"On Neural Differential Equations", chapter 5.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ForwardRef, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import (
    align_batch_axes,
    closure_converted,
    cond_if_any,
    remat,
    save_for_backward,
    with_derivative_of,
)
from cfilt._base.lazy import LazyModule
from cfilt._base.linalg import dynamic_update, pad_to, pad_to_simd_width, vecmat
from cfilt._base.status import SOLVE_FAILED, STEP_TOO_LONG, failure_if
from cfilt._base.times import is_traced

if TYPE_CHECKING:
    import diffrax
    from diffrax import AbstractSolver
else:
    diffrax = LazyModule("diffrax")
    # A class's annotations are resolved in its public module, unless they name another.
    AbstractSolver = ForwardRef("diffrax.AbstractSolver", module=__name__)

VectorField = Callable[[Array, Array], Array]
Pair = tuple[Float[Array, " k"], Float[Array, " k"]]

FEW_STEPS = 8  # most intervals take no more steps than this
_PERTURBATION = 0.05  # in units of each component's typical size
T = TypeVar("T")

_DEFAULT_TOLERANCES = {4: (1e-5, 1e-6), 8: (1e-9, 1e-10)}  # by bytes per number
# A first step of this many time constants, times the tolerance's root, is mostly accepted.
_FIRST_STEP_FACTOR = 3.8
_MOST_STEP_ERROR = 0.05  # relative, in the noise that an equal step adds


class Integrator(eqx.Module):
    """How diffrax solves the differential equations between two epochs.

    Args:
        solver: An adaptive diffrax solver. The default is `diffrax.Tsit5()`; for a stiff system
            try `diffrax.Kvaerno5()`.
        rtol: The relative tolerance: by default 1e-9 in float64 and 1e-5 in float32.
        atol: The absolute tolerance, as a fraction of each quantity's typical size over the
            interval, so that units play no part: by default 1e-10 in float64 and 1e-6 in float32.
        max_steps: The most steps for one interval. A solve that needs more is a failure.
        max_step_size: The longest step, in units of time. State it where a coefficient has
            features much shorter than an interval, which a solver could step over.
        steps: Take this many equal steps in each interval, with no error control. That is far
            quicker where the intervals are short, as between the samples of an inertial unit. The
            solver is then an explicit Runge-Kutta one, or `diffrax.Euler()`.

    Raises:
        ValueError: If the solver is not of the kind needed, a number is not a positive constant,
            or `steps` is given with a tolerance or `max_step_size`.

    Examples:
        >>> import cfilt
        >>> dynamics = cfilt.LinearSDE(F=0, Q=lambda t: 2 * t)
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian(0, 1), t0=0)
        >>> method = cfilt.Kalman(integrator=cfilt.Integrator(rtol=1e-4, max_step_size=0.5))
        >>> print(cfilt.filter(model, {}, at=[2], method=method).cov.round(2))
        [[[5.]]]

    References:
        Kidger, "On Neural Differential Equations", which describes diffrax.
    """

    solver: AbstractSolver = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step_size: float | None = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)

    def __init__(
        self,
        solver: "diffrax.AbstractSolver | None" = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 4096,
        max_step_size: float | None = None,
        steps: int | None = None,
    ):
        self.solver = diffrax.Tsit5() if solver is None else solver
        if steps is None and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                "Integrator: solver must be an adaptive diffrax solver, such as diffrax.Tsit5(), "
                f"but is {solver!r}."
            )
        self.rtol = _positive("rtol", rtol)
        self.atol = _positive("atol", atol)
        self.max_step_size = _positive("max_step_size", max_step_size)
        _positive("max_steps", max_steps)
        self.max_steps, self.steps = int(max_steps), steps

    def __check_init__(self) -> None:
        if (steps := self.steps) is None:
            return
        if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 1:
            raise ValueError(f"Integrator: steps must be a positive integer, but is {steps!r}.")
        for name in (x for x in ("rtol", "atol", "max_step_size") if getattr(self, x) is not None):
            raise ValueError(f"Integrator: {name} is not supported with steps, which are fixed.")
        if not is_explicit(self):
            raise ValueError(
                f"Integrator: steps is not supported with {type(self.solver).__name__}. It needs "
                "an explicit Runge-Kutta solver, such as diffrax.Heun(), or diffrax.Euler()."
            )


def _positive(name: str, value: float | None) -> float | None:
    if value is not None and (is_traced(value) or not float(value) > 0):
        raise ValueError(f"Integrator: {name} must be a positive constant, but is {value}.")
    return None if value is None else float(value)


class _Lengths(NamedTuple):
    """Step lengths, as fractions of the interval."""

    first: Float[Array, ""]
    longest: Float[Array, ""]


@functools.cache
def _controller_class() -> type:
    """A controller that records where its first steps end.

    diffrax's own record is always `max_steps` long. The class is made at its first use, since its
    base class imports diffrax.
    """

    class Controller(diffrax.PIDController):
        first: Any = 1.0  # diffrax would check a traced `dt0` by a callback to the host
        recorded: int = eqx.field(static=True, default=0)

        def init(self, *given: Any) -> Any:  # type: ignore[override]
            end, state = super().init(*given)
            ends = jnp.full(self.recorded, jnp.inf, jnp.result_type(end))
            return jnp.minimum(end, self.first), (state, jnp.zeros((), jnp.int32), ends)

        def adapt_step_size(self, start: Any, end: Any, *given: Any) -> Any:  # type: ignore[override]
            state, count, ends = given[-1]
            given = (*given[:-1], state)
            kept, *following, state, result = super().adapt_step_size(start, end, *given)
            if self.recorded:
                ends = ends.at[count].set(jnp.where(kept, end, jnp.inf), mode="drop")
            return kept, *following, (state, count + jnp.asarray(kept, count.dtype), ends), result

    return Controller


def integrate(
    integrator: Integrator,
    rate: Callable[[Float[Array, ""], T], T],
    initial: T,
    start: Float[Array, ""],
    length: Float[Array, ""],
    typical: T,
    max_rate: Float[Array, ""] | float = 0.0,
) -> tuple[T, Int[Array, ""]]:
    """Solve `y' = rate(t, y)` from `start` over `length`; return the end and any failure.

    The solver sees time as a fraction of the interval, and `y` in units of `typical`. Its first
    step and its tolerances thus suit any units, and an empty interval has the right derivative.
    `max_rate`, the fastest rate of the equation, avoids a first step that would be rejected.
    """
    flat, field, unravel = _flattened(rate, initial, start, length)
    scale = lax.stop_gradient(pad_to(ravel_pytree(typical)[0], len(flat)))
    limits = jnp.finfo(flat.dtype)
    scale = jnp.where(scale > limits.tiny / limits.eps, scale, 1)

    if integrator.steps is not None:
        end = _solve_in_equal_steps(integrator.solver, integrator.steps, field, flat)
        longest = lax.stop_gradient(max_rate * abs(length)) / integrator.steps
        return unravel(end), check_equal_steps(integrator, end, longest)

    lengths = _lengths(integrator, *lax.stop_gradient((abs(length).astype(flat.dtype), max_rate)))
    if isinstance(integrator.solver, diffrax.AbstractERK):
        explicit = closure_converted(field, lengths.first, flat)
        end, solved = _solve_explicitly(explicit, flat, scale, lengths, integrator=integrator)
    else:  # the only adjoint with both modes of differentiation
        scaled = _scaled(field, scale)
        end, solved, _ = _solve(integrator, scaled, flat / scale, lengths, diffrax.DirectAdjoint())
        end = end * scale
    return unravel(end), failure_if(~(solved & jnp.isfinite(end).all()), SOLVE_FAILED)


def _flattened(
    rate: Callable[[Float[Array, ""], T], T],
    initial: T,
    start: Float[Array, ""],
    length: Float[Array, ""],
) -> tuple[Float[Array, " k"], VectorField, Callable[[Array], T]]:
    """The equation for one padded vector over the times from 0 to 1, and that vector's inverse."""
    flat = ravel_pytree(initial)[0]
    padding = jnp.zeros(pad_to_simd_width(len(flat)) - len(flat), flat.dtype)
    flat, unravel = ravel_pytree((initial, padding))

    def field(fraction: Array, y: Array) -> Array:
        t = start + (fraction * length).astype(start.dtype)
        return ravel_pytree((rate(t, unravel(y)[0]), padding))[0] * length

    return flat, field, lambda y: unravel(y)[0]


def _scaled(field: VectorField, scale: Float[Array, " k"]) -> VectorField:
    return lambda fraction, y: field(fraction, y * scale) * (1 / scale)


def _tolerances(integrator: Integrator, like: Array) -> tuple[float, float]:
    rtol, atol = _DEFAULT_TOLERANCES[like.dtype.itemsize]
    return integrator.rtol or rtol, integrator.atol or atol


def _lengths(integrator: Integrator, length: Array, max_rate: Array | float) -> _Lengths:
    order = integrator.solver.error_order(diffrax.ODETerm(lambda _, y, __: y)) or 1
    first = (
        _FIRST_STEP_FACTOR
        * max(_tolerances(integrator, length)) ** (1 / order)
        / (max_rate * length)
    )
    longest = jnp.ones_like(length)
    if integrator.max_step_size is not None:
        longest = jnp.minimum(longest, integrator.max_step_size / length)
    return _Lengths(jnp.where(first > 0, first, 1), longest)


def _solve(
    integrator: Integrator,
    field: Callable[[Array, T], T],
    start: T,
    lengths: _Lengths,
    adjoint: "diffrax.AbstractAdjoint",
    *,
    steps: int = 0,
) -> tuple[T, Bool[Array, ""], Float[Array, " steps"]]:
    """The end, whether it was reached, and where each of the first `steps` ended."""
    dtype = lengths.longest.dtype
    rtol, atol = _tolerances(integrator, lengths.longest)
    controller = _controller_class()(
        rtol, atol, dtmax=lengths.longest, first=lengths.first, recorded=steps
    )

    def rate(t: Any, y: Any, _: Any) -> T:
        """diffrax works in the widest precision that is enabled."""
        return _like(y, field(jnp.asarray(t, dtype), _like(start, y)))

    # The cache of diffrax's own `jit` would keep the traced values that `rate` closes over.
    diffeqsolve = getattr(diffrax.diffeqsolve, "__wrapped__", diffrax.diffeqsolve)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution: Any = diffeqsolve(
            diffrax.ODETerm(rate),
            integrator.solver,
            t0=0.0,  # Python's numbers, or diffrax would check them by a callback to the host
            t1=1.0,
            dt0=1.0,
            y0=start,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=integrator.max_steps,
            throw=False,
        )
    # Out of steps, diffrax returns a finite state from the wrong time.
    solved = solution.result == diffrax.RESULTS.successful
    end = _like(start, jax.tree.map(lambda saved: saved[-1], solution.ys))
    return end, solved, solution.controller_state[-1]


def _like(pattern: T, value: T) -> T:
    return jax.tree.map(lambda own, like: own.astype(like.dtype), value, pattern)


@eqx.filter_custom_jvp
def _solve_explicitly(
    field: VectorField,
    start: Float[Array, " k"],
    scale: Float[Array, " k"],
    lengths: _Lengths,
    *,
    integrator: Integrator,
) -> tuple[Float[Array, " k"], Bool[Array, ""]]:
    scaled = _scaled(field, scale)
    end, solved, _ = _solve(integrator, scaled, start / scale, lengths, diffrax.ForwardMode())
    return align_batch_axes((end * scale, solved), (field, start, scale, lengths))


@_solve_explicitly.def_jvp
def _(primals: Any, tangents: Any, *, integrator: Integrator) -> Any:
    """The derivative along the steps that diffrax took."""
    field, start, scale, lengths = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, primals
    )

    def solve(steps: int) -> tuple[Array, Array, Array]:
        joined = with_sensitivity_error_control(_scaled(field, scale))
        both = start / scale, jnp.zeros_like(start)
        found = _solve(integrator, joined, both, lengths, diffrax.ForwardMode(), steps=steps)
        return found[0][0] * scale, *found[1:]

    end, solved, first = save_for_backward(solve(FEW_STEPS + 1))
    tableau = integrator.solver.tableau  # type: ignore[attr-defined]
    again = functools.partial(
        replay_rk_steps, tableau, first, lambda: solve(integrator.max_steps)[2]
    )
    formula, change = eqx.filter_jvp(again, primals[:2], tangents[:2])
    return align_batch_axes((with_derivative_of(end, formula), solved), primals), (change, None)


def with_sensitivity_error_control(field: VectorField) -> Callable[[Array, Pair], Pair]:
    """The ODE, joined by the equation of its sensitivity to a small, persistent perturbation.

    Where a solution has come to rest, a solver lengthens its steps until they are unstable, and
    a derivative along them explodes. With the sensitivity under its error control, it does not.
    """

    def joined(time: Array, both: Pair) -> Pair:
        y, sensitivity = both
        perturbation = (1 + time) * (_PERTURBATION * np.cos(np.arange(len(y)))).astype(y.dtype)
        return jax.jvp(lambda y: field(time, y), (y,), (sensitivity - perturbation,))

    return joined


def _rk_step(
    tableau: Any,
    field: VectorField,
    first: Float[Array, ""] | float,
    last: Float[Array, ""] | float,
    y: Array,
    first_slope: Float[Array, " k"] | None = None,
) -> Float[Array, " k"]:
    """One explicit Runge-Kutta step between two times, without its error estimate."""
    count = len(np.trim_zeros(tableau.b_sol, "b"))
    rows = [
        np.zeros(count),
        *(np.pad(row, (0, count - len(row))) for row in tableau.a_lower[: count - 1]),
    ]
    a, b, c = (
        np.asarray(part, y.dtype)[:count] for part in (rows, tableau.b_sol, np.append(0, tableau.c))
    )

    def stage(slopes: Array, own: Any) -> tuple[Array, None]:
        # The gradient is slower where XLA fuses the field with the sums around it.
        weights, fraction, j = own
        trial = lax.optimization_barrier(y + vecmat(weights, slopes))
        slope = lax.optimization_barrier(field(first + fraction * (last - first), trial))
        return dynamic_update(slopes, j, (last - first) * slope), None

    known = jnp.zeros((0, len(y)), y.dtype) if first_slope is None else first_slope[None]
    stages = (part[len(known) :] for part in (a, c, np.arange(count, dtype=np.int32)))
    slopes = lax.scan(stage, pad_to((last - first) * known, count, len(y)), tuple(stages))[0]
    return y + vecmat(jnp.asarray(b), slopes)


def is_explicit(integrator: Integrator) -> bool:
    return isinstance(integrator.solver, diffrax.AbstractERK | diffrax.Euler)


def is_euler(integrator: Integrator) -> bool:
    return isinstance(integrator.solver, diffrax.Euler)


def rk_step(
    integrator: Integrator,
    rate: Callable[[Float[Array, ""], T], T],
    initial: T,
    start: Float[Array, ""],
    length: Float[Array, ""],
    first_rate: T,
) -> T:
    """One step of the integrator's explicit Runge-Kutta solver, given the rate at its start."""
    flat, field, unravel = _flattened(rate, initial, start, length)
    slope = pad_to(ravel_pytree(first_rate)[0], len(flat)) * length
    tableau = integrator.solver.tableau  # type: ignore[attr-defined]
    return unravel(_rk_step(tableau, field, 0.0, 1.0, flat, slope))


def check_equal_steps(
    integrator: Integrator, end: Any, longest: Float[Array, ""]
) -> Int[Array, ""]:
    """`longest` is the longest step, in time constants.

    Its limit comes from the truncation error. A variance decays at twice the state's rate.
    """
    order = integrator.solver.order(diffrax.ODETerm(lambda _, y, __: y)) or 1
    limit = (_MOST_STEP_ERROR * math.factorial(order + 1)) ** (1 / order) / 2
    failure = failure_if(~jnp.isfinite(ravel_pytree(end)[0]).all(), SOLVE_FAILED)
    return jnp.maximum(failure, failure_if(longest > limit, STEP_TOO_LONG))


def _solve_in_equal_steps(
    solver: AbstractSolver, steps: int, field: VectorField, start: Float[Array, " k"]
) -> Float[Array, " k"]:
    """diffrax's own loop would cost more than so few steps, above all under `grad`."""

    def step(y: Array, first: Array) -> tuple[Array, None]:
        if isinstance(solver, diffrax.AbstractERK):
            return _rk_step(solver.tableau, field, first, first + 1 / steps, y), None
        return y + field(first, y) / steps, None

    return lax.scan(step, start, jnp.asarray(np.arange(steps) / steps, start.dtype))[0]


def replay_rk_steps(
    tableau: Any,
    first_ends: Float[Array, " few"],
    all_ends: Callable[[], Float[Array, " steps"]],
    field: VectorField,
    start: Float[Array, " k"],
) -> Float[Array, " k"]:
    """Take explicit Runge-Kutta steps from time 0 to 1, in a loop that is cheap to differentiate.

    The steps end at the given times, which are infinite for steps that were not taken.
    `first_ends` has one more than `FEW_STEPS`, and `all_ends` is called only if that one is finite.
    """

    def bounds(ends: Array) -> Pair:
        """A step that was not taken starts and ends at 1."""
        ends = jnp.minimum(ends.astype(start.dtype), 1)
        return jnp.append(jnp.zeros(1, ends.dtype), ends[:-1]), ends

    def step(y: Array, times: Pair) -> tuple[Array, None]:
        take = remat(lambda y: _rk_step(tableau, field, *times, y))
        return lax.cond(unvmap_any(times[0] < 1), take, lambda y: y, y), None

    def block(y: Array, times: Pair) -> tuple[Array, None]:
        take = jax.checkpoint(lambda y: lax.scan(step, y, times)[0], prevent_cse=False)
        return lax.cond(unvmap_any(times[0][0] < 1), take, lambda y: y, y), None

    def the_rest() -> Array:
        # If the loop closed over the times, reverse mode would store them all for each block.
        firsts, lasts = (times[FEW_STEPS:] for times in bounds(all_ends()))
        width = math.isqrt(len(firsts)) + 1
        firsts, lasts = (pad_to(x, width**2, fill=1).reshape(width, width) for x in (firsts, lasts))
        return lax.scan(block, y, (firsts, lasts))[0]

    y = lax.scan(step, start, bounds(first_ends[:FEW_STEPS]))[0]
    return cond_if_any(unvmap_any(jnp.isfinite(first_ends[FEW_STEPS])), the_rest, y)
