"""The filter, run once for each subset under one compilation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.selection.plan import Plan
from cfilt._inference.crossing import Crosser
from cfilt._inference.engine import Engine
from cfilt._inference.forward import Step, run_forward
from cfilt._inference.problem import Problem
from cfilt._inference.verdict import verdict
from cfilt._math.failures import NOT_FINITE
from cfilt._math.matrices import diagonal, pad_to
from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray
from cfilt._model.coefficients import Coefficient
from cfilt._model.model import state_size
from cfilt._model.status import Status, spoiled
from cfilt._timeline.epochs import take
from cfilt._timeline.streams import Event

# The most numbers that are kept so that the subsets can share their transitions.
_STORED = 2**24


def weight_of(plan: Plan, weight: AnyArray) -> Coefficient:
    n = state_size(plan.model)
    return Coefficient("weight", weight, (n, n), is_covariance=True)


def sweep(
    plan: Plan, masks: Bool[Array, "subsets components"], weight: AnyArray
) -> tuple[Times, Float[Array, "subsets rows"], Status]:
    """The rows' times, `tr(D P)` in each row for each subset, and one status for them all."""
    engine = plan.engine()
    problem, reader = engine.problem, engine.reader
    weighting = weight_of(plan, weight)
    weighting.check_values(problem.checks)
    D, n = weighting.at(None, problem.dtype), state_size(plan.model)  # less any shaping states
    times, rows = problem.timeline.rows()
    owners = _owners(plan, problem)
    if len(masks) > 1:
        engine = _with_shared_crossings(engine)

    def keep(step: Step) -> tuple[Array, Array, Array]:
        _, cov, _, unknown = step.update.belief
        counts = unknown is not None and (unknown.through(pad_to(D, len(cov))) != 0).any()
        return (D * cov[:n, :n]).sum(), jnp.asarray(counts), step.crossing.failure

    def evaluate(mask: Array) -> tuple[Array, Array]:
        kept = take(jnp.append(mask, False), owners)
        schedule = reader.schedule._replace(value=jnp.where(kept, reader.schedule.value, jnp.nan))
        own = engine._replace(reader=reader._replace(schedule=schedule))
        trace, (J, unknown, uncrossed) = run_forward(own, keep)
        unbounded = _unbounded(J, trace.failures, D)
        failures = jnp.where(unbounded, uncrossed, trace.failures)
        return take(jnp.where(unbounded | unknown, jnp.inf, J), rows), failures

    # On a CPU this keeps each scan one native loop, and is faster than `vmap`.
    J, failures = lax.map(evaluate, masks)
    status = verdict(problem, failures.max(0, initial=0))
    return times, spoiled(J, status), status


def _owners(plan: Plan, problem: Problem) -> Int[Array, "epochs width"]:
    """The place in a mask of each component of each epoch's sample; past the end for padding."""
    places, timeline = plan.catalog.places, problem.timeline
    table = np.full((len(timeline.sizes), problem.width), len(plan.catalog.labels), np.int32)
    for row, stream in zip(table, timeline.sizes, strict=True):
        if stream.event == Event.SAMPLE:
            row[: len(places[stream.sensor])] = places[stream.sensor]
    return take(jnp.asarray(table), timeline.stream)


def _with_shared_crossings(engine: Engine) -> Engine:
    """How a gap is crossed does not depend on the subset, so do it once."""
    problem, crosser = engine.problem, engine.crosser
    if not crosser.costly and len(problem.timeline) * problem.layout.size**2 > _STORED:
        return engine
    crossings = lax.map(lambda gap: crosser.cross(gap, None), crosser.schedule)
    return engine._replace(crosser=Crosser(crossings, lambda crossing, _: crossing))


def _unbounded(
    J: Float[Array, " epochs"], failures: Int[Array, " epochs"], D: Float[Array, "n n"]
) -> Bool[Array, " epochs"]:
    """The epochs from an overflow on, where it is sure to be that of a variance that `D` counts.

    A subset that misses an unstable mode is then infinitely inaccurate, and no failure. An
    overflow in a state that `D` ignores turns the others into NaN too, and stays a failure.
    """
    lost = jnp.cumsum(~jnp.isfinite(J) | (failures == NOT_FINITE), dtype=jnp.int32) > 0
    soaring = jnp.where(lost, 0, J).max() > float(jnp.finfo(J.dtype).max) ** 0.5
    return lost & (soaring | (diagonal(D) > 0).all())
