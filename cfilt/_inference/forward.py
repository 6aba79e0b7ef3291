"""The filter: cross a gap, condition on a sample, and scan that over the epochs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._inference.crossing import Crossing
from cfilt._inference.engine import Engine
from cfilt._inference.gating import Decision
from cfilt._inference.readings import Sighting
from cfilt._math.conditioning import Innovation, Update, condition, innovate
from cfilt._math.evidence import absorb
from cfilt._math.failures import NOT_FINITE, failure_if
from cfilt._math.matrices import matvec
from cfilt._math.transition import Moments, move

T = TypeVar("T")


class Step(NamedTuple):
    """All that one epoch yields. A scan keeps only what it needs of this."""

    before: Moments
    crossing: Crossing
    expected: Float[Array, " m"]  # the prediction of the sample as it was recorded
    innovation: Innovation  # of that sample
    decision: Decision | None
    used: Bool[Array, " m"]
    update: Update
    log_density: Float[Array, ""]
    failure: Int[Array, ""]


class Trace(NamedTuple):
    last: Moments
    log_densities: Float[Array, " epochs"]
    failures: Int[Array, " epochs"]
    notes: Any  # the coupling's, by epoch
    coupled: Any  # its last state


def step(
    before: Moments,
    crossing: Crossing,
    sighting: Sighting,
    decide: Callable[[Innovation, Array], Decision] | None,
) -> Step:
    belief, log_density = before, jnp.zeros((), before.mean.dtype)
    if crossing.evidence is not None:
        absorbed = absorb(belief, crossing.evidence)
        belief, log_density = absorbed.belief, absorbed.log_density
    predicted = move(belief, crossing.transition)

    recorded, reading = sighting
    innovation = innovate(predicted, reading)
    reported = innovation if recorded is reading else innovate(predicted, recorded)
    decision = None if decide is None else decide(innovation, reading.usable)
    if decision is not None:
        reading = reading._replace(usable=reading.usable & ~decision.rejected)
        log_density += decision.log_density
    update = condition(predicted, reading, innovation)
    log_density += update.log_density
    failure = jnp.maximum(crossing.failure, update.failure)
    expected = matvec(recorded.H, predicted.mean)
    return Step(
        before, crossing, expected, reported, decision, reading.usable, update, log_density, failure
    )


def run_forward(engine: Engine, keep: Callable[[Step], T]) -> tuple[Trace, T]:
    problem, crosser, reader, gates, coupling = engine

    def advance(carry: tuple[Moments, Any, Any], entry: Any) -> tuple[Any, tuple]:
        (belief, streaks, coupled), (gap, sample, gate, link) = carry, entry
        coupled, belief, crossing = coupling.depart(coupled, link, belief, crosser.cross(gap))
        agree = functools.partial(coupling.agree, coupled)
        decide = gates and functools.partial(gates.decide, agree, gate, streaks)
        done = step(belief, crossing, reader.read(sample), decide)
        coupled, note = coupling.arrive(coupled, done)
        carry = (done.update.belief, done.decision and done.decision.streaks, coupled)
        return carry, (done.log_density, done.failure, note, keep(done))

    # Computing a step again for the gradient is faster than storing its parts.
    (last, _, coupled), (log_densities, failures, notes, kept) = lax.scan(
        jax.checkpoint(advance, prevent_cse=False),
        (problem.prior(), gates and gates.start, coupling.start),
        (crosser.schedule, reader.schedule, gates and gates.schedule, coupling.schedule),
    )
    # An overflow lasts, so one that no sample met shows at the end.
    overflow = ~(jnp.isfinite(last.mean).all() & jnp.isfinite(last.cov).all())
    at_end = jnp.arange(len(failures)) == len(failures) - 1
    failures = jnp.maximum(failures, failure_if(overflow & at_end, NOT_FINITE))
    return Trace(last, log_densities, failures, notes, coupled), kept
