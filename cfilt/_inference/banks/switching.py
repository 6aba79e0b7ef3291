"""The interacting multiple model filter: each step starts from a mixture of all the members.

The modes are mixed once for the whole span since the last sample that said anything, the anchor.
Every epoch starts afresh from that anchor, so a query, an input or a missing sample on the way
changes nothing after it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._inference.banks.weighing import (
    MEMBERS,
    Note,
    Tally,
    Voting,
    by_vote,
    even_start,
    everyone,
    note_of,
    reweighted,
)
from cfilt._inference.crossing import Crossing
from cfilt._inference.forward import Step
from cfilt._inference.problem import Problem
from cfilt._math.anomalies import Suspects
from cfilt._math.belief import Belief
from cfilt._math.linearize import near
from cfilt._math.markov import Chain
from cfilt._math.mixture import Weights, merged, pooled
from cfilt._math.pytrees import either
from cfilt._math.transition import Moments, Transition, chain, move, standstill
from cfilt._model.model import angle_mask


class Modes(NamedTuple):
    belief: Moments  # given this member's mode
    weights: Weights  # of all modes


class Span(NamedTuple):
    transition: Transition  # in this member's mode throughout
    length: Float[Array, ""]


class Leg(NamedTuple):
    """One gap, and the filter's result at its start."""

    origin: Modes
    crossing: Crossing
    length: Float[Array, ""]


class Passage(NamedTuple):
    """What the filter notes at an epoch."""

    leg: Leg
    anchors: Bool[Array, ""]


class _State(NamedTuple):
    anchor: Modes
    since: Span
    weights: Weights  # the latest
    leg: Leg | None = None  # between departure and arrival


class Switching(Voting):
    def __init__(self, probability: Float[Array, ""], rates: Array, problem: Problem):
        super().__init__(probability)
        size, dtype = problem.layout.size, problem.dtype
        self.angles = angle_mask(problem.model, size)
        averaged = any(channel.continuous and channel.angles for channel in problem.channels)
        if self.angles is not None and (problem.layout.shelves or averaged):
            raise ValueError(
                "Bank: rates with states that are angles clashes with memory, track=, and "
                "a continuous sensor of an angle, whose past values could not be mixed."
            )
        self.schedule = (problem.timeline.gaps * (problem.clock.step or 1.0)).astype(dtype)
        self.jumps = Chain.of(rates.astype(dtype), self.schedule.sum())
        self.no_time = Span(standstill(size, dtype), jnp.zeros((), dtype))
        weights = even_start(probability)
        self.start = _State(Modes(problem.prior().moments, weights), self.no_time, weights)

    def mix(self, modes: Modes, length: Float[Array, ""]) -> tuple[Moments, Weights, Weights]:
        """The belief given this mode `length` later, and the weights then, also by origin."""
        factor, log = modes.weights
        routes = Weights(factor[:, None] * self.jumps.across(length), log[:, None])
        shares, predicted = pooled(routes, log)
        mixed = merged(
            shares[:, lax.axis_index(MEMBERS)], self.beside(modes.belief, everyone(modes.belief))
        )
        return mixed, predicted, routes

    def beside(self, own: Moments, others: Moments) -> Moments:
        return near(own.mean, others, self.angles)

    def depart(
        self, state: _State, entry: Array, belief: Belief, cross: Callable[[Moments], Crossing]
    ) -> tuple[_State, Belief, Crossing]:
        mixed, predicted, _ = self.mix(state.anchor, length := state.since.length + entry)
        crossing = cross(move(mixed, state.since.transition))
        since = Span(chain(state.since.transition, crossing.transition), length)
        leg = Leg(Modes(belief.moments, state.weights), crossing, entry)
        whole = crossing._replace(transition=since.transition, noise_root=None)
        return _State(state.anchor, since, predicted, leg), belief.holding(mixed), whole

    def agree(self, state: _State, suspects: Suspects, false_alarm: Float[Array, ""]) -> Suspects:
        return by_vote(state.weights, suspects, false_alarm)

    def arrive(self, state: _State, step: Step) -> tuple[_State, Note]:
        assert state.leg is not None
        weights, log_density = reweighted(state.weights, step.log_density)
        # Under `KalmanBucy` every gap says something.
        anchors = everyone(step.used).any() | (step.crossing.evidence is not None)
        renewed = Modes(step.update.belief.moments, weights), self.no_time
        anchor, since = either(anchors, renewed, (state.anchor, state.since))
        tally = Tally(state.weights, weights, log_density)
        return _State(anchor, since, weights), note_of(step, tally, Passage(state.leg, anchors))
