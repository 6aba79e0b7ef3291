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
from cfilt._math import smoothing
from cfilt._math.evidence import absorb
from cfilt._math.loops import rarely, repeat
from cfilt._math.smoothing import Adjoint, Correction
from cfilt._math.transition import Moments, leading


class Footprint(NamedTuple):
    """What the filter leaves at an epoch for the way back."""

    before: Moments  # the filtered belief at the epoch before
    correction: Correction
    crossing: Crossing | None


def footprint(engine: Engine, step: Step) -> Footprint:
    crossing = step.crossing if engine.crosser.costly else None
    return Footprint(step.before, smoothing.correction_of(step.update), crossing)


def run_backward(engine: Engine, last: Moments, footprints: Footprint) -> Moments:
    """The smoothed `x` at every epoch."""

    def retreat(carry: tuple[Moments, Adjoint], entry: Any) -> tuple[Any, Moments]:
        return _step_back(engine, carry, entry), leading(carry[0], engine.problem.layout.states)

    entries = (footprints, engine.crosser.schedule, engine.reader.schedule)
    body = jax.checkpoint(retreat, prevent_cse=False)
    return lax.scan(body, _turn_around(last), entries, reverse=True)[1]


def run_lagged(
    engine: Engine,
    last: Moments,
    footprints: Footprint,
    epochs: Int[Array, " rows"],
    horizons: Int[Array, " rows"],
) -> Moments:
    """The estimate of `x` at each of `epochs`, given what is known at its horizon."""
    entries = (footprints, engine.crosser.schedule, engine.reader.schedule)
    filtered = jax.tree.map(lambda b, end: jnp.concatenate([b[1:], end[None]]), footprints[0], last)
    step_back, states = functools.partial(_step_back, engine), engine.problem.layout.states

    def result(carry: tuple[Moments, Adjoint]) -> Moments:
        return leading(carry[0], states)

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


def _turn_around(filtered: Moments) -> tuple[Moments, Adjoint]:
    return filtered, Adjoint(jnp.zeros_like(filtered.mean), jnp.zeros_like(filtered.cov))


def _step_back(
    engine: Engine, carry: tuple[Moments, Adjoint], entry: Any
) -> tuple[Moments, Adjoint]:
    (later, adjoint), ((filtered, correction, stored), gap, sample) = carry, entry
    transition, _, evidence = engine.crosser.cross(gap) if stored is None else stored
    adjoint = smoothing.before_update(adjoint, engine.reader.read(sample).clean.H, correction)
    adjoint = smoothing.before_move(adjoint, transition)
    departure = filtered
    if evidence is not None:
        absorbed = absorb(filtered, evidence)
        departure = absorbed.belief
        adjoint = smoothing.before_evidence(adjoint, evidence, absorbed)
    smoothed, canceled = smoothing.smoothed_by_adjoint(filtered, adjoint)
    from_next = functools.partial(smoothing.smoothed_from_next, departure, transition, later)
    return rarely(canceled, from_next, smoothed), adjoint
