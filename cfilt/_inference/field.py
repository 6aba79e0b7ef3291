"""What acts within a gap, where that is not linear in the state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._inference.drift import driven_at, held_inputs, inputs_at
from cfilt._inference.methods import AbstractLinearizing
from cfilt._inference.problem import Problem
from cfilt._math.linearize import Affine, wrapped
from cfilt._math.matrices import matvec, pad_to
from cfilt._math.times import Times
from cfilt._math.transition import Moments
from cfilt._model.sensors import Channel
from cfilt._timeline.streams import Event, Stream


class Gap(NamedTuple):
    start: Float[Array, "*epochs"]
    length: Float[Array, "*epochs"]  # in steps, for a map
    held: Float[Array, "*epochs inputs"]
    ages: dict[str, Array]  # for a signal with angles: how long its span has been open


def gaps_of(problem: Problem) -> Gap:
    timeline, ages = problem.timeline, {}
    for channel in (channel for channel in _signals(problem) if channel.angles):
        pending, is_open = timeline.open_spans(channel.name)
        openings = problem.clock.sensors[channel.name].openings()
        departures = Times.join([timeline.start, timeline.times])[:-1]
        age = departures - openings[jnp.minimum(pending, len(openings) - 1)]
        ages[channel.name] = jnp.where(is_open, age, 0).astype(problem.dtype)
    return Gap(
        timeline.departures(), timeline.gaps.astype(problem.dtype), held_inputs(problem), ages
    )


def bends_within_gaps(problem: Problem) -> bool:
    return problem.terms.motion is not None or bool(_signals(problem))


class Field:
    """The rate of the moving components within one gap; for a map, their next value."""

    def __init__(self, problem: Problem, gap: Gap, departure: Float[Array, " size"]):
        self.problem, self.gap = problem, gap
        # An angle is averaged on the branch that its span's mean has been on so far.
        self.branches = {}
        for name, age in gap.ages.items():
            now = problem.terms.sensors[name](gap.start, departure[: problem.layout.states])
            sofar = departure[_place(problem, name)] / jnp.where(age > 0, age, 1)
            self.branches[name] = jnp.where(age > 0, sofar, now)

    def __call__(self, t: Float[Array, ""], x: Float[Array, " n"]) -> tuple[Array, Array]:
        problem, moving = self.problem, self.problem.layout.moving
        F, B, noise = driven_at(problem, t, self.gap.held)
        value = matvec(F, x) + B[:, 0]
        if problem.terms.motion is not None:
            own, more = problem.terms.motion(t, x, inputs_at(problem, t, self.gap.held))
            value, noise = value + pad_to(own, moving), noise + pad_to(more, moving, moving)
        for channel in _signals(problem):
            signal, place = problem.terms.sensors[channel.name](t, x), _place(problem, channel.name)
            if (branch := self.branches.get(channel.name)) is not None:
                signal = branch + wrapped(signal - branch, angles_of(channel, channel.size))
            value += jnp.pad(signal, (place.start, moving - place.stop))
        return value, noise

    def linearized(self, t: Float[Array, ""], around: Moments) -> Affine:
        assert isinstance(self.problem.method, AbstractLinearizing)
        return self.problem.method._linearize(lambda x: self(t, x), around)


def angles_of(channel: Channel, width: int) -> np.ndarray:
    return np.isin(np.arange(width), channel.angles)


def _signals(problem: Problem) -> list[Channel]:
    return [c for c in problem.channels if c.continuous and c.name in problem.terms.sensors]


def _place(problem: Problem, sensor: str) -> slice:
    return problem.layout.integrals[Stream(Event.SAMPLE, sensor)].place
