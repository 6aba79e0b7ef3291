"""The filter over part of a timeline: on from a saved state, and saving a later one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._inference.banks.blending import blended
from cfilt._inference.banks.passes import contribution_of, over_members
from cfilt._inference.banks.verdict import bank_verdict
from cfilt._inference.banks.weighing import Weighing, mine
from cfilt._inference.engine import Engine, make_engine
from cfilt._inference.estimate import Estimate
from cfilt._inference.forward import Carry, first_carry
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.passes import run_filter
from cfilt._inference.problem import make_problem
from cfilt._inference.unwhitening import unwhitened
from cfilt._math.pytrees import altered, either
from cfilt._model.bank import Bank, member
from cfilt._model.model import Model
from cfilt._timeline.epochs import Timeline
from cfilt._timeline.record import Record, working_precision
from cfilt._timeline.streams import MARK


class Resumed(NamedTuple):
    estimate: Estimate  # its likelihood counts from the first mark on
    saved: Carry  # at the second mark; for a bank, by member
    settled: Float[Array, ""]  # the log-likelihood between the marks


def start_of(model: Model | Bank, record: Record, method: AbstractMethod) -> tuple[Carry, Any]:
    """The carry at `t0`, and the status of the checks on the model."""
    if not isinstance(model, Bank):
        engine = make_engine(model, record, method)
        return first_carry(engine), engine.problem.checks.status()

    def start(engine: Engine, _: Weighing) -> tuple[Carry, Any]:
        return first_carry(engine), engine.problem.checks.status()

    (carries, statuses), status = over_members(start, model, record, method)
    return carries, bank_verdict(status, statuses)


def resume(
    model: Model | Bank,
    record: Record,
    method: AbstractMethod,
    saved: Carry,
    sample: dict[str, Int[Array, ""]],
) -> Resumed:
    """Only the innovations of `sample` are kept: a row of the record, by sensor name."""

    def own(by_sensor: dict[str, Any]) -> dict[str, Any]:
        return {k: jax.tree.map(lambda x, i=i: x[i][None], by_sensor[k]) for k, i in sample.items()}

    def resumed(engine: Engine, carry: Carry) -> Engine:
        return engine._replace(scan=functools.partial(_scan_from, engine.problem.timeline, carry))

    if not isinstance(model, Bank):
        engine = resumed(make_engine(model, record, method), saved)
        estimate, trace, _ = run_filter(engine)
        estimate = unwhitened(altered(estimate, innovations=own(estimate.innovations)), model)
        return Resumed(estimate, trace.last, _until_saved(engine, trace.log_densities))

    def contribute(engine: Engine, weighing: Weighing) -> tuple[Any, Carry, Array]:
        found, trace = contribution_of(resumed(engine, mine(saved)), weighing, smooth=False)
        estimate = altered(found.estimate, innovations=own(found.estimate.innovations))
        found = found._replace(estimate=estimate, forecasts=own(found.forecasts))
        return found, trace.last, _until_saved(engine, trace.notes.tally.log_density)

    (found, carries, settled), status = over_members(contribute, model, record, method)
    first = member(model, 0)
    problem = make_problem(first, record, method, working_precision(first, record))
    estimate = blended(problem, found, bank_verdict(status, found.estimate.status))
    return Resumed(unwhitened(altered(estimate, members=None), first), carries, settled[0])


def _until_saved(engine: Engine, log_densities: Float[Array, " epochs"]) -> Float[Array, ""]:
    epochs = jnp.arange(len(log_densities), dtype=jnp.int32)
    return jnp.where(epochs <= engine.problem.timeline.epochs_of(MARK)[1], log_densities, 0).sum()


def _scan_from(
    timeline: Timeline, saved: Carry, advance: Callable[..., Any], _: Carry, schedule: Any
) -> tuple[Carry, Any]:
    """Epochs up to the first mark are skipped, and yield zeros. The second's carry is returned."""
    first, second = timeline.epochs_of(MARK)
    shapes = jax.eval_shape(advance, saved, jax.tree.map(lambda part: part[0], schedule))[1]
    idle = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)

    def visit(carries: tuple[Carry, Carry], entry: tuple[Array, Any]) -> tuple[Any, Any]:
        (carry, kept), (epoch, own) = carries, entry
        carry, found = lax.cond(epoch > first, lambda: advance(carry, own), lambda: (carry, idle))
        return (carry, either(epoch == second, carry, kept)), found

    epochs = jnp.arange(len(timeline), dtype=jnp.int32)
    (_, kept), found = lax.scan(visit, (saved, saved), (epochs, schedule))
    return kept, found
