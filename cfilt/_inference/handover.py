"""What an epoch leaves to the next gap: integrals to restart, and copies to put on shelves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfilt._inference.problem import Problem
from cfilt._inference.samples import by_sample, memory_slots
from cfilt._math.matrices import pad_to
from cfilt._math.transition import Transition
from cfilt._timeline.streams import Stream


class Handover(NamedTuple):
    """`fold` extends a transition of the moving components to the whole state."""

    schedule: Any
    fold: Callable[[Transition, Any], Transition]


class _Copy(NamedTuple):
    slot: Int[Array, "*epochs"]  # -1 for none
    matrix: Float[Array, "*epochs width driving"] | None  # if it differs by sample


def make_handover(problem: Problem) -> Handover:
    layout, timeline, dtype = problem.layout, problem.timeline, problem.dtype
    if layout.size == layout.states:
        return Handover(None, lambda transition, _: transition)

    stays = np.ones((len(timeline.sizes) + 1, layout.moving))
    stays[:, : layout.states] = 0
    for integral in layout.integrals.values():
        stays[timeline.number(integral.restart), integral.place] = 0

    matrices, copies = [], []
    for stream in layout.shelves:
        matrix = _copied(problem, stream)
        each = None
        if matrix.ndim == 3:
            each = _of_previous(timeline.interleave({stream: matrix}, jnp.zeros_like(matrix[0])), 0)
        slots = timeline.interleave({stream: memory_slots(problem, stream)}, jnp.int32(-1))
        matrices.append(matrix)
        copies.append(_Copy(_of_previous(slots, -1), each))

    def fold(transition: Transition, entry: tuple[Array, list[_Copy]]) -> Transition:
        rows = [pad_to(transition.matrix, layout.driving)]
        stay = [jnp.asarray(stays, dtype)[entry[0]]]
        for shelf, matrix, copy in zip(layout.shelves.values(), matrices, entry[1], strict=True):
            filled = jnp.repeat(jnp.arange(shelf.slots, dtype=jnp.int32), shelf.width) == copy.slot
            tiled = jnp.tile(matrix if copy.matrix is None else copy.matrix, (shelf.slots, 1))
            rows.append(jnp.where(filled[:, None], tiled, 0))
            stay.append((~filled).astype(dtype))
        shift, noise = (
            pad_to(part, *[layout.size] * part.ndim)
            for part in (transition.shift, transition.noise)
        )
        return Transition(jnp.concatenate(rows), shift, noise, jnp.concatenate(stay))

    return Handover((_of_previous(timeline.stream, len(timeline.sizes)), copies), fold)


def _copied(problem: Problem, stream: Stream) -> Float[Array, "*samples width driving"]:
    """What a shelf keeps: `x` itself, or what a sliding memory adds to its sample."""
    layout, dtype = problem.layout, problem.dtype
    if (stream.sensor, stream.term) not in dict(problem.record.capacities):
        return jnp.eye(layout.states, layout.driving, dtype=dtype)
    channel = problem.channel(stream.sensor)
    H = channel.memory[stream.term]
    if not channel.continuous:
        return pad_to(by_sample(problem, channel, H), layout.driving)
    matrix = by_sample(problem, channel, H) if H.per_sample else jnp.eye(channel.size, dtype=dtype)
    blank = jnp.zeros((*matrix.shape[:-1], layout.driving), dtype)
    return blank.at[..., layout.integrals[stream].place].set(matrix)


def _of_previous(per_epoch: Array, first: int) -> Array:
    opening = jnp.full((1, *per_epoch.shape[1:]), first, per_epoch.dtype)
    return jnp.concatenate([opening, per_epoch])[:-1]
