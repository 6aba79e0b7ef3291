"""The filter: cross a gap, condition on a sample, and scan that over the epochs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._inference.crossing import Crosser, Crossing
from cfilt._inference.readings import Reader
from cfilt._math.conditioning import Innovation, Reading, Update, condition, innovate
from cfilt._math.evidence import absorb
from cfilt._math.failures import NOT_FINITE, failure_if
from cfilt._math.transition import Moments, move

T = TypeVar("T")


class Step(NamedTuple):
    """All that one epoch yields. A scan keeps only what it needs of this."""

    before: Moments
    crossing: Crossing
    reading: Reading
    innovation: Innovation
    update: Update
    log_density: Float[Array, ""]
    failure: Int[Array, ""]


class Trace(NamedTuple):
    last: Moments
    log_densities: Float[Array, " epochs"]
    failures: Int[Array, " epochs"]


def step(before: Moments, crossing: Crossing, reading: Reading) -> Step:
    belief, log_density = before, jnp.zeros((), before.mean.dtype)
    if crossing.evidence is not None:
        absorbed = absorb(belief, crossing.evidence)
        belief, log_density = absorbed.belief, absorbed.log_density
    predicted = move(belief, crossing.transition)
    innovation = innovate(predicted, reading)
    update = condition(predicted, reading, innovation)
    failure = jnp.maximum(crossing.failure, update.failure)
    log_density += update.log_density
    return Step(before, crossing, reading, innovation, update, log_density, failure)


def run_forward(
    prior: Moments, crosser: Crosser, reader: Reader, keep: Callable[[Step], T]
) -> tuple[Trace, T]:
    def advance(belief: Moments, entry: tuple) -> tuple[Moments, tuple[Array, Array, T]]:
        done = step(belief, crosser.cross(entry[0]), reader.read(entry[1]))
        return done.update.belief, (done.log_density, done.failure, keep(done))

    # Computing a step again for the gradient is faster than storing its parts.
    body = jax.checkpoint(advance, prevent_cse=False)
    entries = (crosser.schedule, reader.schedule)
    last, (log_densities, failures, kept) = lax.scan(body, prior, entries)
    # An overflow lasts, so one that no sample met shows at the end.
    overflow = ~(jnp.isfinite(last.mean).all() & jnp.isfinite(last.cov).all())
    at_end = jnp.arange(len(failures)) == len(failures) - 1
    failures = jnp.maximum(failures, failure_if(overflow & at_end, NOT_FINITE))
    return Trace(last, log_densities, failures), kept
