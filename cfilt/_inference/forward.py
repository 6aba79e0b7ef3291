"""The filter: cross a gap, condition on a sample, and scan that over the epochs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._inference.crossing import Crossing
from cfilt._inference.engine import Engine
from cfilt._inference.gating import Decision
from cfilt._inference.methods import Extended
from cfilt._inference.readings import Sighting
from cfilt._math.belief import Belief, predict, unbounded
from cfilt._math.conditioning import Innovation, Reading, Update, innovate
from cfilt._math.diffuse import update
from cfilt._math.evidence import absorb
from cfilt._math.failures import NOT_FINITE, failure_if
from cfilt._math.loops import recomputed
from cfilt._math.matrices import matvec, symmetrize
from cfilt._math.transition import Moments

T = TypeVar("T")


class Step(NamedTuple):
    """All that one epoch yields. A scan keeps only what it needs of this."""

    before: Belief
    crossing: Crossing
    expected: Moments  # of the sample as it was recorded, less its offset
    residual: Float[Array, " m"]
    decision: Decision | None
    used: Bool[Array, " m"]
    update: Update
    log_density: Float[Array, ""]
    failure: Int[Array, ""]


class Carry(NamedTuple):
    belief: Belief
    streaks: Any  # the gates'
    coupled: Any  # the coupling's state


class Trace(NamedTuple):
    last: Carry
    log_densities: Float[Array, " epochs"]
    failures: Int[Array, " epochs"]
    notes: Any  # the coupling's, by epoch


def step(
    engine: Engine,
    before: Belief,
    crossing: Crossing,
    read: Callable[[Moments], Sighting],
    decide: Callable[[Innovation, Array], Decision] | None,
) -> Step:
    belief, log_density = before, jnp.zeros((), before.mean.dtype)
    if crossing.evidence is not None:
        absorbed = absorb(belief.moments, crossing.evidence)
        belief, log_density = belief.holding(absorbed.belief), absorbed.log_density
    predicted, method = (
        predict(belief, crossing.transition, crossing.noise_root),
        engine.problem.method,
    )

    recorded, reading, shift = read(predicted.moments)
    innovation = innovate(predicted, reading)
    reported = innovation if recorded is reading else innovate(predicted, recorded)
    expected = Moments(matvec(recorded.H, predicted.mean) + shift, symmetrize(reported.cov))
    tested = reading.usable
    if predicted.unknown is not None:
        unknown = (predicted.unknown.through(recorded.H) != 0).any(1)
        expected, tested = (
            expected._replace(cov=unbounded(expected.cov, unknown)),
            tested & ~unknown,
        )
    decision = None if decide is None else decide(innovation, tested)
    if decision is not None:
        reading = reading._replace(usable=reading.usable & ~decision.rejected)
        log_density += decision.log_density

    def read_again(_: Any, reading: Reading) -> Reading:
        sofar = update(predicted, reading, innovate(predicted, reading)).belief
        return read(sofar.moments).clean._replace(usable=reading.usable)

    if isinstance(method, Extended) and method.iterations > 1 and engine.reader.bent:
        reading = lax.fori_loop(1, method.iterations, read_again, reading)
        innovation = innovate(predicted, reading)
    done = update(predicted, reading, innovation)
    outcome = log_density + done.log_density, jnp.maximum(crossing.failure, done.failure)
    return Step(
        before, crossing, expected, reported.residual, decision, reading.usable, done, *outcome
    )


def first_carry(engine: Engine) -> Carry:
    gates = engine.gates
    return Carry(engine.problem.prior(), gates and gates.start, engine.coupling.start)


def run_forward(engine: Engine, keep: Callable[[Step], T]) -> tuple[Trace, T]:
    _, crosser, reader, gates, coupling, scan = engine

    def advance(carry: Carry, entry: Any) -> tuple[Carry, tuple]:
        gap, sample, gate, link = entry
        cross, read = functools.partial(crosser.cross, gap), functools.partial(reader.read, sample)
        coupled, belief, crossing = coupling.depart(carry.coupled, link, carry.belief, cross)
        agree = functools.partial(coupling.agree, coupled)
        decide = gates and functools.partial(gates.decide, agree, gate, carry.streaks)
        done = step(engine, belief, crossing, read, decide)
        coupled, note = coupling.arrive(coupled, done)
        carry = Carry(done.update.belief, done.decision and done.decision.streaks, coupled)
        return carry, (done.log_density, done.failure, note, keep(done))

    last, (log_densities, failures, notes, kept) = scan(
        recomputed(advance),
        first_carry(engine),
        (crosser.schedule, reader.schedule, gates and gates.schedule, coupling.schedule),
    )
    # An overflow lasts, so one that no sample met shows at the end.
    overflow = ~(jnp.isfinite(last.belief.mean).all() & jnp.isfinite(last.belief.cov).all())
    at_end = jnp.arange(len(failures)) == len(failures) - 1
    failures = jnp.maximum(failures, failure_if(overflow & at_end, NOT_FINITE))
    return Trace(last, log_densities, failures, notes), kept
