"""How each sample responds to the state at an earlier epoch, when there is no noise."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._design.selection.plan import Plan
from cfilt._inference.problem import Problem
from cfilt._inference.samples import memory_slots
from cfilt._inference.verdict import verdict
from cfilt._math.matrices import matmul
from cfilt._model.arrays import AnyArray
from cfilt._model.status import Status
from cfilt._timeline.streams import Event, Stream


@eqx.filter_jit
def responses(
    plan: Plan, origin: Int[AnyArray, ""], leak: Float[AnyArray, " n"]
) -> tuple[dict[str, Float[Array, "samples m n"]], dict[str, Int[Array, ""]], Status]:
    """By sensor: the derivative of each sample by `x` at the epoch `origin`, and its first epoch.

    The derivatives mean nothing for a sensor whose first epoch is before `origin`. Each gap adds
    the share `leak` of each state to what it leaves of it, which stands for the crossing's error.
    """
    engine = plan.engine()
    problem, crosser, reader = engine.problem, engine.crosser, engine.reader
    timeline, n = problem.timeline, problem.layout.states
    identity = jnp.eye(problem.layout.size, n, dtype=problem.dtype)

    def advance(X: Array, entry: Any) -> tuple[Array, Any]:
        epoch, gap, sample = entry
        crossing, reading = crosser.cross(gap, None), reader.read(sample).recorded
        moved = crossing.transition.times(X).at[:n].add(leak[:, None] * X[:n])
        X = jnp.where(epoch > origin, moved, identity)
        return X, (jnp.where(reading.usable[:, None], matmul(reading.H, X), 0), crossing.failure)

    epochs = jnp.arange(len(timeline), dtype=jnp.int32)
    _, found = lax.scan(advance, identity, (epochs, crosser.schedule, reader.schedule))
    rows, failures = found
    by_sensor = {
        channel.name: timeline.select(Stream(Event.SAMPLE, channel.name), rows[:, : channel.size])
        for channel in problem.channels
    }
    firsts = {name: _first_epoch(problem, name) for name in by_sensor}
    return by_sensor, firsts, verdict(problem, failures)


def _first_epoch(problem: Problem, name: str) -> Int[Array, ""]:
    """The earliest instant that a sensor's samples read, average over or remember."""
    timeline, firsts = problem.timeline, []
    for stream in timeline.sizes:
        if stream.sensor == name and stream.event != Event.BEGIN:
            epochs = timeline.epochs_of(stream)
            if stream.event == Event.COPY and not problem.channel(name).continuous:
                epochs = jnp.where(memory_slots(problem, stream) >= 0, epochs, len(timeline))
            firsts.append(epochs.min())
    return jnp.stack(firsts).min()
