"""The one caller of diffrax."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from cfilt._math.failures import SOLVE_FAILED, failure_if
from cfilt._math.loops import stored
from cfilt._math.retracing import FEW_STEPS, Field, retrace
from cfilt._math.roots import valued

T = TypeVar("T")

_DEFAULT_TOLERANCES = {4: (1e-5, 1e-6), 8: (1e-9, 1e-10)}  # by bytes per number


class Integrator(eqx.Module):
    """How diffrax crosses a gap.

    Args:
        solver: An adaptive diffrax solver. The default is `diffrax.Tsit5()`; for a stiff system
            try `diffrax.Kvaerno5()`.
        rtol: The relative tolerance: by default 1e-9 in float64 and 1e-5 in float32.
        atol: The absolute tolerance, as a share of each quantity's typical size over the gap, so
            that units play no part: by default 1e-10 in float64 and 1e-6 in float32.
        max_steps: The most steps for one gap. A solve that needs more is reported as a failure.
        max_step_size: The longest step, in units of time. State it where a coefficient has
            features much shorter than a gap, which a solver could step over.
    """

    solver: diffrax.AbstractSolver = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step_size: float | None = eqx.field(static=True)

    def __init__(
        self,
        solver: diffrax.AbstractSolver | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 4096,
        max_step_size: float | None = None,
    ):
        self.solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                "Integrator: solver must be an adaptive diffrax solver, such as diffrax.Tsit5(), "
                f"but is {solver!r}."
            )
        self.rtol = _positive("rtol", rtol)
        self.atol = _positive("atol", atol)
        self.max_step_size = _positive("max_step_size", max_step_size)
        _positive("max_steps", max_steps)
        self.max_steps = int(max_steps)


def _positive(name: str, value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise ValueError(f"Integrator: {name} must be positive, but is {value}.")
    return None if value is None else float(value)


def integrate(
    integrator: Integrator,
    rate: Callable[[Float[Array, ""], T], T],
    initial: T,
    start: Float[Array, ""],
    length: Float[Array, ""],
    typical: T,
) -> tuple[T, Int[Array, ""]]:
    """Solve `y' = rate(t, y)` from `start` over `length`; return the end and any failure.

    The solver sees time as a fraction of the gap and `y` in units of `typical`. Its first step
    and its tolerances thus suit any units, and a gap of zero length has the right derivative.
    """
    flat, unravel = ravel_pytree(initial)
    scale = lax.stop_gradient(ravel_pytree(typical)[0])
    scale = jnp.where(scale > jnp.finfo(flat.dtype).tiny ** 0.5, scale, 1)

    def field(fraction: Array, y: Array) -> Array:
        t = start + (fraction * length).astype(start.dtype)
        return ravel_pytree(rate(t, unravel(y * scale)))[0] * (length / scale)

    longest = jnp.ones((), flat.dtype)
    if integrator.max_step_size is not None:
        longest = jnp.minimum(longest, integrator.max_step_size / abs(lax.stop_gradient(length)))
    if isinstance(integrator.solver, diffrax.AbstractERK):
        explicit = eqx.filter_closure_convert(field, longest, flat)
        end, solved = _solve_explicitly(explicit, flat / scale, longest, integrator=integrator)
    else:  # the only adjoint with both modes of differentiation
        end, solved, _ = _solve(integrator, field, flat / scale, longest, diffrax.DirectAdjoint())
    end = end * scale
    return unravel(end), failure_if(~(solved & jnp.isfinite(end).all()), SOLVE_FAILED)


def _solve(
    integrator: Integrator,
    field: Field,
    start: Float[Array, " k"],
    longest: Float[Array, ""],
    adjoint: diffrax.AbstractAdjoint,
    *,
    steps: bool = False,
) -> tuple[Float[Array, " k"], Bool[Array, ""], Float[Array, " steps"]]:
    """The end, whether it was reached, and with `steps` where each of them ended."""
    rtol, atol = _DEFAULT_TOLERANCES[start.dtype.itemsize]
    controller = diffrax.PIDController(
        rtol=integrator.rtol or rtol, atol=integrator.atol or atol, dtmax=longest
    )

    def rate(t: Any, y: Any, _: Any) -> Array:
        """diffrax works in the widest precision that is enabled."""
        return field(jnp.asarray(t, start.dtype), y.astype(start.dtype)).astype(y.dtype)

    saved = [diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(steps=True, fn=lambda *_: None)]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            integrator.solver,
            t0=0.0,  # Python's numbers, or diffrax would check them by a callback to the host
            t1=1.0,
            dt0=1.0,
            y0=start,
            saveat=diffrax.SaveAt(subs=saved if steps else saved[:1]),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=integrator.max_steps,
            throw=False,
        )
    # Out of steps, diffrax returns a finite state from the wrong time.
    solved = solution.result == diffrax.RESULTS.successful
    return solution.ys[0][-1].astype(start.dtype), solved, solution.ts[-1]


@eqx.filter_custom_jvp
def _solve_explicitly(
    field: Field, start: Float[Array, " k"], longest: Float[Array, ""], *, integrator: Integrator
) -> tuple[Float[Array, " k"], Bool[Array, ""]]:
    return _solve(integrator, field, start, longest, diffrax.ForwardMode())[:2]


@_solve_explicitly.def_jvp
def _(primals: Any, tangents: Any, *, integrator: Integrator) -> Any:
    """Along the steps that diffrax took. Its own loop is far slower to differentiate."""
    field, start, longest = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, primals
    )

    def solve() -> tuple[Array, Array, Array]:
        return _solve(integrator, field, start, longest, diffrax.ForwardMode(), steps=True)

    end, solved, ends = solve()
    end, solved, first = stored((end, solved, ends[: FEW_STEPS + 1]))
    tableau = integrator.solver.tableau  # type: ignore[attr-defined]
    again = functools.partial(retrace, tableau, first, lambda: solve()[2])
    formula, change = eqx.filter_jvp(again, primals[:2], tangents[:2])
    return (valued(end, formula), solved), (change, None)
