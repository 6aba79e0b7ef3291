"""The probabilities of members that do not switch, and the gate that they share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._inference.coupling import Coupling
from cfilt._inference.forward import Step, Trace
from cfilt._math.anomalies import Suspects
from cfilt._math.mixture import Standing, Weights, normalized, running_totals

MEMBERS = "cfilt members"  # the name of the `vmap` over coupled members


class Tally(NamedTuple):
    """Of members that run in step: everyone's weights around an update."""

    predicted: Weights
    updated: Weights
    log_density: Float[Array, "*epochs"]  # of the mixture


class Note(NamedTuple):
    expected: Float[Array, "*epochs m"]  # the sample's prediction, less the offset
    on_the_way: Float[Array, "*epochs"]  # the log-density that came before the update
    tally: Tally | None
    more: Any


def note_of(step: Step, tally: Tally | None = None, more: Any = None) -> Note:
    return Note(step.expected.mean, step.log_density - step.update.log_density, tally, more)


class Weighing(Coupling):
    """One member, on its own. Its weight follows from its log-densities afterwards."""

    def __init__(self, probability: Float[Array, ""]):
        self.probability = probability

    def arrive(self, state: Any, step: Step) -> tuple[Any, Note]:
        return state, note_of(step)

    def standings(self, trace: Trace) -> tuple[Standing, Standing]:
        """This member's weight before and after each epoch's update."""
        high, low = running_totals(trace.log_densities)
        factor = jnp.broadcast_to(self.probability, trace.log_densities.shape)
        before = Standing(factor, high[:-1], low[:-1] + trace.notes.on_the_way)
        return before, Standing(factor, high[1:], low[1:])

    def share_of_likelihood(self, trace: Trace) -> Weights:
        """Summed over the members, this is the bank's likelihood."""
        return Weights(self.probability, trace.log_densities.sum())


class Voting(Weighing):
    """Members in step: behind one gate, say, which needs their probabilities as it goes."""

    def __init__(self, probability: Float[Array, ""]):
        super().__init__(probability)
        self.start: Any = even_start(probability)

    def agree(self, state: Any, suspects: Suspects, false_alarm: Float[Array, ""]) -> Suspects:
        return by_vote(state, suspects, false_alarm)

    def arrive(self, state: Any, step: Step) -> tuple[Any, Note]:
        weights, log_density = reweighted(state, step.log_density)
        return weights, note_of(step, Tally(state, weights, log_density))

    def standings(self, trace: Trace) -> tuple[Standing, Standing]:
        tally = trace.notes.tally
        before = standing_of(tally.predicted)._replace(low=trace.notes.on_the_way)
        return before, standing_of(tally.updated)

    def share_of_likelihood(self, trace: Trace) -> Weights:
        first = (lax.axis_index(MEMBERS) == 0).astype(self.probability.dtype)
        return Weights(first, trace.notes.tally.log_density.sum())


def standing_of(weights: Weights) -> Standing:
    """This member's, from everyone's at each epoch."""
    factor, log = mine(Weights(weights.factor.T, weights.log.T))
    return Standing(factor, log, jnp.zeros_like(log))


def everyone(own: Any) -> Any:
    """Each member's value, on a new leading axis."""
    return jax.tree.map(lambda part: lax.all_gather(part, MEMBERS), own)


def mine(everyones: Any) -> Any:
    return jax.tree.map(lambda part: part[lax.axis_index(MEMBERS)], everyones)


def even_start(probability: Float[Array, ""]) -> Weights:
    probabilities = everyone(probability)
    return Weights(probabilities, jnp.zeros_like(probabilities))


def reweighted(weights: Weights, log_density: Float[Array, ""]) -> tuple[Weights, Array]:
    """Bayes' rule over all members, and the log-density of their mixture."""
    log = weights.log + everyone(log_density)
    mixture = normalized(weights._replace(log=log))[1].as_log()
    return weights._replace(log=log - mixture), mixture


def by_vote(weights: Weights, own: Suspects, false_alarm: Float[Array, ""]) -> Suspects:
    """Flag a component unless the members that accept it are likelier than a false alarm.

    All members get the same score for it, so it leaves their probabilities as they were.
    """
    shares, (flagged, scores) = normalized(weights)[0][:, None], everyone(own)
    agreed = jnp.where(flagged, 0, shares).sum(0) <= false_alarm
    density = normalized(Weights(jnp.where(flagged | ~agreed[None], shares, 0), scores))[1]
    return Suspects(agreed, jnp.where(agreed, density.as_log(), 0))
