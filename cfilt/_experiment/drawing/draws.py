"""The scan that draws the states and the samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cfilt._experiment.drawing.wandering import make_wanderer
from cfilt._inference.crossing import make_crosser
from cfilt._inference.field import angles_of, bends_within_gaps
from cfilt._inference.problem import Problem
from cfilt._inference.readings import make_reader
from cfilt._inference.verdict import verdict
from cfilt._math.elimination import square_root
from cfilt._math.failures import NOT_FINITE, failure_if
from cfilt._math.linearize import wrapped
from cfilt._math.loops import recomputed
from cfilt._math.matrices import matvec, pad_to
from cfilt._math.normals import standard_normal
from cfilt._math.times import Times
from cfilt._math.transition import Moments
from cfilt._model.gaussian import require_proper
from cfilt._model.series import Series
from cfilt._model.status import Status
from cfilt._timeline.epochs import take
from cfilt._timeline.streams import Event, Stream


class Draws(NamedTuple):
    times: Times
    states: Float[Array, "rows n"]
    values: dict[str, Array]
    status: Status
    modes: Int[Array, " rows"] | None = None
    path: Series | None = None


class Regime(NamedTuple):
    """Which member of a switching bank holds. `pick(mode, own)` gives that member's value."""

    first: Int[Array, ""] | None
    modes: Int[Array, " epochs"] | None
    pick: Callable[[Any, Any], Any]


_ONE_MODEL = Regime(None, None, lambda _, own: own)


def draw(key: PRNGKeyArray, problem: Problem, regime: Regime = _ONE_MODEL) -> Draws:
    timeline, layout = problem.timeline, problem.layout
    require_proper(problem.model.prior, "simulate: there is nothing to draw the start from")
    crosser, reader = make_crosser(problem), make_reader(problem)
    noisy = layout.moving
    if bends_within_gaps(problem):
        crosser, noisy = make_wanderer(problem, jax.random.fold_in(key, 3)), 0

    def exactly(state: Array) -> Moments:
        return Moments(state, jnp.zeros((layout.size,) * 2, problem.dtype))

    def advance(state: Array, entry: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        gap, sample, kick, error, mode = entry
        transition, failure, *_ = crosser.cross(gap, exactly(state))
        state = transition.times_vector(state) + transition.shift + _colored(transition.noise, kick)
        reading = reader.read(sample, exactly(state)).recorded
        # The blank values are zero, so a reading holds minus the offset, or NaN for no sample.
        value = matvec(reading.H, state) + _colored(reading.R, error) - reading.value
        finite = jnp.isfinite(state).all() & jnp.isfinite(jnp.where(reading.usable, value, 0)).all()
        failure = jnp.maximum(failure, failure_if(~finite, NOT_FINITE))
        state, value, failure = regime.pick(mode, (state, value, failure))
        return state, (state[: layout.states], value, failure)

    shapes = [(layout.states,), (len(timeline), noisy), (len(timeline), problem.width)]
    first, kicks, errors = (
        standard_normal(own_key, shape, problem.dtype)
        for own_key, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    )
    prior = problem.prior()
    _, (states, values, failures) = problem.scan(
        recomputed(advance),
        regime.pick(regime.first, prior.mean + _colored(prior.cov, first)),
        (crosser.schedule, reader.schedule, kicks, errors, regime.modes),
    )
    times, epochs = timeline.rows()
    drawn = {
        channel.name: wrapped(
            timeline.select(Stream(Event.SAMPLE, channel.name), values[:, : channel.size]),
            angles_of(channel, channel.size) if channel.angles else None,
        )
        for channel in problem.channels
    }
    modes = None if regime.modes is None else take(regime.modes, epochs)
    return Draws(times, take(states, epochs), drawn, verdict(problem, failures), modes)


def _colored(cov: Float[Array, "n n"], white: Float[Array, " k"]) -> Float[Array, " n"]:
    """Noise with the covariance `cov`, which is zero outside its leading `k` rows and columns."""
    if not (k := len(white)):
        return jnp.zeros(len(cov), cov.dtype)
    return pad_to(matvec(square_root(cov[:k, :k]), white), len(cov))
