"""The smoothers: back from the last epoch, or back from a fixed lag after each row."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cfilt._inference.crossing import Crossing
from cfilt._inference.engine import Engine
from cfilt._inference.forward import Step
from cfilt._inference.methods import is_factored, is_parallel
from cfilt._math import smoothing
from cfilt._math.belief import Belief
from cfilt._math.conditioning import Correction
from cfilt._math.elimination import square_root
from cfilt._math.evidence import absorb
from cfilt._math.loops import rarely, recomputed, repeat
from cfilt._math.roots import squared, valued
from cfilt._math.smoothing import Adjoint
from cfilt._math.transition import Moments, leading


class Footprint(NamedTuple):
    """What the filter leaves at an epoch for the way back, but for what is cheaper found again."""

    before: Belief  # the filtered belief at the epoch before
    correction: Correction
    crossing: Crossing | None


def footprint(engine: Engine, step: Step) -> Footprint:
    correction: Any = step.update.correction
    if step.before.root is None and not engine.reader.bent:
        correction = correction._replace(H=None)
    return Footprint(step.before, correction, step.crossing if engine.crosser.costly else None)


def retraced(
    engine: Engine, entry: tuple[Footprint, Any, Any]
) -> tuple[Belief, Correction, Crossing]:
    """A footprint made whole, from its entry in `trail`."""
    (filtered, correction, crossing), gap, sample = entry
    if correction.H is None:
        correction = correction._replace(H=engine.reader.read(sample).clean.H)
    return filtered, correction, engine.crosser.cross(gap, None) if crossing is None else crossing


def trail(engine: Engine, footprints: Footprint) -> tuple[Footprint, Any, Any]:
    return footprints, engine.crosser.schedule, engine.reader.schedule


def run_backward(engine: Engine, last: Belief, footprints: Footprint) -> Moments:
    """The smoothed `x` at every epoch."""
    entries = trail(engine, footprints)
    if is_parallel(engine.problem.method) and len(engine.problem.timeline):
        before, corrections, crossings = jax.vmap(functools.partial(retraced, engine))(entries)
        smoothed = smoothing.smoothed_in_parallel(before, corrections, crossings.transition, last)
        return jax.vmap(lambda each: leading(each, engine.problem.layout.states))(smoothed)

    def retreat(carry: tuple[Belief, Adjoint], entry: Any) -> tuple[Any, Moments]:
        return _step_back(engine, carry, entry), _result(engine, carry)

    body = recomputed(retreat)
    return engine.problem.scan(body, _turn_around(last), entries, reverse=True)[1]


def run_lagged(
    engine: Engine,
    last: Belief,
    footprints: Footprint,
    epochs: Int[Array, " rows"],
    horizons: Int[Array, " rows"],
) -> Moments:
    """The estimate of `x` at each of `epochs`, given what is known at its horizon."""
    filtered = jax.tree.map(lambda b, end: jnp.concatenate([b[1:], end[None]]), footprints[0], last)
    step_back, result = (functools.partial(each, engine) for each in (_step_back, _result))
    entries = trail(engine, footprints)
    return rewind(_turn_around, step_back, result, filtered, entries, epochs, horizons)


def rewind(
    turn_around: Callable[[Any], Any],
    step_back: Callable[[Any, Any], Any],
    result: Callable[[Any], Any],
    filtered: Any,
    entries: Any,
    epochs: Int[Array, " rows"],
    horizons: Int[Array, " rows"],
) -> Any:
    """For each row, turn around at its horizon and step back over `entries` to its epoch."""
    count = len(jax.tree.leaves(filtered)[0])
    widths = (*[math.ceil(math.sqrt(count / 8))] * 2, 8)

    def entry_at(tree: Any, epoch: Array) -> Any:
        pick = functools.partial(lax.dynamic_index_in_dim, index=epoch, keepdims=False)
        return jax.tree.map(pick, tree)

    def smooth_row(row: tuple[Array, Array]) -> Any:
        epoch, horizon = row
        start = turn_around(entry_at(filtered, horizon))
        retreat = lambda k, carry: step_back(carry, entry_at(entries, horizon - k))  # noqa: E731
        return result(repeat(retreat, start, horizon - epoch, widths))

    return lax.map(smooth_row, (epochs, horizons))


def _turn_around(filtered: Belief) -> tuple[Belief, Adjoint]:
    nothing = Adjoint(jnp.zeros_like(filtered.mean), jnp.zeros_like(filtered.cov))
    return filtered._replace(root=None), nothing


def _result(engine: Engine, carry: tuple[Belief, Adjoint]) -> Moments:
    n, belief = engine.problem.layout.states, carry[0]
    mean, cov = leading(belief.moments, n)
    if is_factored(engine.problem.method, engine.problem.dtype):
        cov = valued(squared(square_root(lax.stop_gradient(cov))), cov)
    unknown = belief.unknown and belief.unknown._replace(reach=belief.unknown.reach[:n])
    return Belief(mean, cov, None, unknown).shown()


def _step_back(engine: Engine, carry: tuple[Belief, Adjoint], entry: Any) -> tuple[Belief, Adjoint]:
    (later, adjoint), (filtered, correction, crossing) = carry, retraced(engine, entry)
    adjoint = smoothing.before_move(
        smoothing.before_update(adjoint, correction), crossing.transition
    )
    departure, unknown = filtered, filtered.unknown
    if crossing.evidence is not None:
        absorbed = absorb(filtered.moments, crossing.evidence)
        departure = filtered.holding(absorbed.belief)
        adjoint = smoothing.before_evidence(adjoint, crossing.evidence, absorbed)
    smoothed, canceled = smoothing.smoothed_by_adjoint(filtered.moments, adjoint)
    if unknown is not None and later.unknown is not None:
        canceled, unknown = canceled | (unknown.reach != 0).any(), unknown.given(later.unknown)

    def from_next() -> Moments:
        return smoothing.retrodict(departure, crossing.transition).apply(later.moments)

    return Belief(*rarely(canceled, from_next, smoothed), None, unknown), adjoint
