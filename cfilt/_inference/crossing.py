"""How each gap is crossed: in closed form, step by step, or by diffrax."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfilt._inference.drift import drift_at, driven_at, held_inputs, varying_parts
from cfilt._inference.field import Field, Gap, bends_within_gaps, gaps_of
from cfilt._inference.handover import make_handover
from cfilt._inference.methods import KalmanBucy, is_factored
from cfilt._inference.problem import Problem
from cfilt._inference.signals import make_signal
from cfilt._math import discretize
from cfilt._math.discretize import Drift
from cfilt._math.elimination import square_root
from cfilt._math.evidence import Evidence
from cfilt._math.failures import GAP_TOO_LONG, failure_if
from cfilt._math.loops import rarely, repeat
from cfilt._math.matrices import matvec, pad_to
from cfilt._math.transition import Moments, Transition, chain, leading, move, standstill
from cfilt._math.varying import solve_kalman_bucy, solve_linearized, solve_transition

STEPS_OF_A_VARYING_MAP = (128, 128, 128)
_STEPS_OF_A_CONSTANT_MAP = 2**30


class Crossing(NamedTuple):
    transition: Transition
    failure: Int[Array, ""]
    evidence: Evidence | None = None  # from continuous signals, under `KalmanBucy`
    noise_root: Float[Array, "moving moving"] | None = None  # for the factored form


class Crosser(NamedTuple):
    """`cross` turns one epoch's entry of `schedule` into the crossing of the gap before it.

    It also takes the belief that sets out, which only a nonlinear model needs.
    """

    schedule: Any
    cross: Callable[[Any, Moments | None], Crossing]
    costly: bool = False  # better stored than computed again on the way back


def make_crosser(problem: Problem) -> Crosser:
    varying = varying_parts(problem)
    recalled = [H.name for channel in problem.channels for H in channel.memory]
    # A memory's H is a function of the reading's time, and may be undefined at other times.
    for part in (part for part in varying if part.name not in recalled):
        timeline, instants = problem.timeline, problem.timeline.departures()
        if problem.clock.step is None:
            middles = instants + timeline.gaps.astype(instants.dtype) / 2
            instants = jnp.stack([instants, middles, timeline.instants(timeline.times)], 1).ravel()
        with problem.checks.at_times(instants):
            part.check_stack(problem.checks, jax.vmap(part.raw)(instants), "at t = {time}")
    if isinstance(problem.method, KalmanBucy):
        return _by_kalman_bucy(problem)
    if problem.clock.step is not None:
        stepwise = varying or bends_within_gaps(problem)
        inner = _by_steps(problem) if stepwise else _by_powers(problem)
    elif bends_within_gaps(problem):
        inner = _by_linearizing(problem)
    elif varying or problem.method.integrator is not None:
        inner = _by_solver(problem)
    else:
        inner = _in_closed_form(problem)
    return with_handover(problem, inner)


def with_handover(problem: Problem, inner: Crosser) -> Crosser:
    """From a crosser of the moving components to one of the whole state."""
    handovers, hand_over = make_handover(problem)

    def cross(entry: tuple[Any, Any], belief: Moments | None) -> Crossing:
        crossing = inner.cross(entry[0], belief)
        if is_factored(problem.method, problem.dtype) and crossing.noise_root is None:
            crossing = crossing._replace(noise_root=_root_of(crossing.transition.noise))
        return crossing._replace(transition=hand_over(crossing.transition, entry[1]))

    return Crosser((inner.schedule, handovers), cross, inner.costly)


def _in_closed_form(problem: Problem) -> Crosser:
    gaps = problem.timeline.gaps.astype(problem.dtype)
    expansion = discretize.expand(drift_at(problem, None), gaps.max(initial=0))

    def cross(entry: tuple[Array, Array, Array], _: Any) -> Crossing:
        fraction, doublings, held = entry
        forcing = problem.motion.forcing(held)
        return Crossing(*discretize.evaluate(expansion.terms, fraction, doublings, forcing))

    return Crosser((*discretize.halve(expansion, gaps), held_inputs(problem)), cross)


def _by_solver(problem: Problem) -> Crosser:
    def cross(gap: Gap, _: Any) -> Crossing:
        drift = lambda t: driven_at(problem, t, gap.held)  # noqa: E731
        return Crossing(*solve_transition(problem.integrator, drift, gap.start, gap.length))

    return Crosser(gaps_of(problem), cross, costly=True)


def _by_linearizing(problem: Problem) -> Crosser:
    def cross(gap: Gap, belief: Moments | None) -> Crossing:
        assert belief is not None
        field, x = Field(problem, gap, belief.mean), leading(belief, problem.layout.states)
        return Crossing(*solve_linearized(problem.integrator, field.linearized, x, *gap[:2]))

    return Crosser(gaps_of(problem), cross, costly=True)


def _by_kalman_bucy(problem: Problem) -> Crosser:
    held_samples, signal = make_signal(problem)
    handovers, hand_over = make_handover(problem)
    size, no_time = problem.layout.size, standstill(problem.layout.states, problem.dtype)

    def cross(entry: tuple[Gap, Any, Any], _: Any) -> Crossing:
        (start, gap, held, _), samples, handover = entry

        def system(t: Array) -> tuple[Drift, Evidence]:
            F, B, Q = driven_at(problem, t, held)
            whole = Drift(pad_to(F, size, size), pad_to(B, size, 1), pad_to(Q, size, size))
            return whole, signal(t, samples)

        initial = hand_over(no_time, handover).dense()
        (transition, evidence), failure = solve_kalman_bucy(
            problem.integrator, system, initial, start, gap
        )
        return Crossing(transition, failure, evidence)

    return Crosser((gaps_of(problem), held_samples, handovers), cross, costly=True)


def _by_powers(problem: Problem) -> Crosser:
    A, B, Q = problem.motion.at(None, problem.dtype)
    root = _root_of(Q) if is_factored(problem.method, problem.dtype) else None

    def cross(entry: tuple[Array, Array], _: Any) -> Crossing:
        count, held = entry
        step = Transition(A, matvec(B, problem.motion.forcing(held)), Q)
        too_long = failure_if(count > _STEPS_OF_A_CONSTANT_MAP, GAP_TOO_LONG)
        whole = discretize.power(step, count)
        if root is None:
            return Crossing(whole, too_long)
        return Crossing(
            whole, too_long, None, rarely(count != 1, lambda: _root_of(whole.noise), root)
        )

    return Crosser((_counts(problem), held_inputs(problem)), cross)


def _by_steps(problem: Problem) -> Crosser:
    def cross(entry: tuple[Gap, Array], belief: Moments | None) -> Crossing:
        gap, count = entry

        def step(k: Any, sofar: Transition) -> Transition:
            t = gap.start + jnp.asarray(k, gap.start.dtype) * length
            if not bends_within_gaps(problem):
                A, B, Q = driven_at(problem, t, gap.held)
                return Transition(A, B[:, 0], Q)
            assert belief is not None
            around = move(leading(belief, n), sofar)
            value, A, noise, misfit = Field(problem, gap, belief.mean).linearized(t, around)
            return Transition(A, value - matvec(A, around.mean), noise + misfit)

        def all_steps() -> Transition:
            extend = lambda k, sofar: chain(sofar, step(k, sofar))  # noqa: E731
            return repeat(extend, stand, count, STEPS_OF_A_VARYING_MAP)

        too_long = failure_if(count > math.prod(STEPS_OF_A_VARYING_MAP), GAP_TOO_LONG)
        return Crossing(rarely(count != 1, all_steps, step(0, stand)), too_long)

    n, length = problem.layout.states, problem.clock.step or 0.0
    stand = standstill(n, problem.dtype)
    return Crosser((gaps_of(problem), _counts(problem)), cross, bends_within_gaps(problem))


def _root_of(noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return square_root(jax.lax.stop_gradient(noise))


def _counts(problem: Problem) -> Int[Array, " epochs"]:
    return jnp.clip(problem.timeline.gaps, 0, 1.5 * _STEPS_OF_A_CONSTANT_MAP).astype(jnp.int32)
