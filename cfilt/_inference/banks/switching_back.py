"""The smoother of a switching bank. Each epoch is smoothed in one step from the next anchor."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from cfilt._inference.backward import rewind
from cfilt._inference.banks.switching import Leg, Modes, Span, Switching
from cfilt._inference.banks.weighing import MEMBERS, everyone, mine, standing_of
from cfilt._inference.engine import Engine
from cfilt._inference.estimate import Estimate
from cfilt._inference.forward import Trace, run_forward
from cfilt._inference.innovations import surprise_of
from cfilt._inference.passes import estimate_of, horizons_of
from cfilt._math.belief import Belief
from cfilt._math.evidence import absorb
from cfilt._math.loops import recomputed
from cfilt._math.mixture import Standing, Weights, merged, pooled
from cfilt._math.pytrees import either
from cfilt._math.smoothing import retrodict
from cfilt._math.transition import Moments, chain, leading
from cfilt._math.unmixing import unmixed
from cfilt._timeline.epochs import take


class _State(NamedTuple):
    smoothed: Modes
    anchor: Modes  # the next one, smoothed
    until: Span
    informed: Bool[Array, ""]  # is there a next anchor?


def run_switching_smoother(engine: Engine) -> tuple[Estimate, Trace, Standing]:
    problem, switching = engine.problem, engine.coupling
    assert isinstance(switching, Switching)
    trace, (beliefs, surprises) = run_forward(
        engine, lambda step: (step.update.belief.moments, surprise_of(step))
    )
    passages, (times, epochs) = trace.notes.more, problem.timeline.rows()
    entries, filtered = (passages.leg, passages.anchors), Modes(beliefs, trace.notes.tally.updated)
    step_back = functools.partial(_step_back, switching)

    def turn_around(last: Modes) -> _State:
        return _State(last, last, switching.no_time, jnp.array(False))

    def result(state: _State) -> Modes:
        belief, weights = state.smoothed
        return Modes(leading(belief, problem.layout.states), weights)

    if problem.clock.lag is not None and len(epochs):
        horizons = horizons_of(problem, times, epochs)
        rows = rewind(turn_around, step_back, result, filtered, entries, epochs, horizons)
    else:
        last = Modes(trace.last.belief.moments, trace.last.coupled.weights)
        body = recomputed(lambda s, entry: (step_back(s, entry), result(s)))
        smoothed = lax.scan(body, turn_around(last), entries, reverse=True)[1]
        rows = jax.tree.map(functools.partial(take, positions=epochs), smoothed)
    estimate = estimate_of(problem, trace, times, rows.belief, surprises, None)
    return estimate, trace, standing_of(rows.weights)


def _step_back(switching: Switching, state: _State, entry: tuple[Leg, Array]) -> _State:
    (origin, (transition, _, evidence, _), length), anchors = entry
    renewed = state.smoothed, switching.no_time
    anchor, until = either(anchors, renewed, (state.anchor, state.until))
    whole = transition._replace(matrix=transition.dense(), stay=None)
    until = Span(chain(whole, until.transition), length + until.length)

    mixed, _, routes = switching.mix(origin, until.length)
    departure = mixed if evidence is None else absorb(mixed, evidence).belief
    given_mode = retrodict(Belief(*departure), until.transition).apply(anchor.belief)
    origins = switching.beside(origin.belief, everyone(origin.belief))
    beliefs, fits = everyone(unmixed(origins, mixed, given_mode))
    informed = state.informed | anchors
    smoothed = either(
        informed,
        _by_origin(switching.beside(origin.belief, beliefs), fits, routes, anchor.weights),
        origin,
    )
    return _State(smoothed, anchor, until, informed)


def _by_origin(beliefs: Moments, fits: Array, routes: Weights, later: Weights) -> Modes:
    """Sum over the later mode, which is the leading axis of `beliefs` and `fits`."""
    log = routes.log + fits.T
    total = pooled(Weights(routes.factor, log), jnp.diagonal(log))[1]
    scale = later.factor / jnp.where(total.factor > 0, total.factor, 1)
    joint = Weights(routes.factor.T * scale[:, None], log.T + (later.log - total.log)[:, None])
    shares, weights = pooled(joint, later.log)
    own = jax.tree.map(lambda part: part[:, lax.axis_index(MEMBERS)], beliefs)
    return Modes(merged(mine(shares.T), own), weights)
