"""What the state carries besides `x`, and when each part of it starts afresh.

The order is `x`, then a running integral for each continuous sensor.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from cfilt._math.transition import Transition
from cfilt._model.sensors import Channel
from cfilt._timeline.epochs import Event, Stream, Timeline


@dataclasses.dataclass(frozen=True)
class Layout:
    states: int
    integrals: dict[str, slice]
    size: int


def make_layout(states: int, integrated: list[Channel]) -> Layout:
    integrals, size = {}, states
    for channel in integrated:
        # An `H` that changes with the sample is applied afterwards, to the integral of `x` itself.
        width = states if channel.H.per_sample else channel.size
        integrals[channel.name] = slice(size, size + width)
        size += width
    return Layout(states, integrals, size)


def make_handover(
    layout: Layout, timeline: Timeline, dtype: np.dtype
) -> tuple[Array | None, Callable[[Transition, Array], Transition]]:
    """What each epoch leaves for the next gap, and the function that folds it into a transition."""
    if layout.size == layout.states:
        return None, lambda transition, _: transition

    stay = np.ones((len(timeline.sizes) + 1, layout.size))
    stay[:, : layout.states] = 0
    for name, place in layout.integrals.items():
        opening = Stream(Event.OPEN, name)
        restart = opening if opening in timeline.sizes else Stream(Event.SAMPLE, name)
        stay[timeline.number(restart), place] = 0

    def hand_over(transition: Transition, previous: Int[Array, ""]) -> Transition:
        return transition._replace(stay=jnp.asarray(stay, dtype)[previous])

    return jnp.append(jnp.int32(len(timeline.sizes)), timeline.stream)[:-1], hand_over
