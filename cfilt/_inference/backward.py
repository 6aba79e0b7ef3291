"""The smoother's pass back over the epochs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cfilt._inference.crossing import Crosser, Crossing
from cfilt._inference.forward import Step
from cfilt._inference.readings import Reader
from cfilt._math import smoothing
from cfilt._math.evidence import absorb
from cfilt._math.loops import rarely
from cfilt._math.smoothing import Adjoint, Correction
from cfilt._math.transition import Moments, leading


class Footprint(NamedTuple):
    """What the filter leaves at an epoch for the way back."""

    before: Moments  # the filtered belief at the epoch before
    correction: Correction
    crossing: Crossing | None


def footprint(step: Step, crosser: Crosser) -> Footprint:
    crossing = step.crossing if crosser.costly else None
    return Footprint(step.before, smoothing.correction_of(step.update), crossing)


def run_backward(
    last: Moments, footprints: Footprint, crosser: Crosser, reader: Reader, states: int
) -> Moments:
    """The smoothed leading `states` components at every epoch."""

    def retreat(carry: tuple[Moments, Adjoint], entry: Any) -> tuple[Any, Moments]:
        (later, adjoint), ((filtered, correction, stored), gap, sample) = carry, entry
        transition, _, evidence = crosser.cross(gap) if stored is None else stored
        adjoint = smoothing.before_update(adjoint, reader.read(sample).H, correction)
        adjoint = smoothing.before_move(adjoint, transition)
        departure = filtered
        if evidence is not None:
            absorbed = absorb(filtered, evidence)
            departure = absorbed.belief
            adjoint = smoothing.before_evidence(adjoint, evidence, absorbed)
        smoothed, canceled = smoothing.smoothed_by_adjoint(filtered, adjoint)
        smoothed = rarely(
            canceled, lambda: smoothing.smoothed_from_next(departure, transition, later), smoothed
        )
        return (smoothed, adjoint), leading(later, states)

    start = (last, Adjoint(jnp.zeros_like(last.mean), jnp.zeros_like(last.cov)))
    entries = (footprints, crosser.schedule, reader.schedule)
    return lax.scan(jax.checkpoint(retreat, prevent_cse=False), start, entries, reverse=True)[1]
