"""A stretch of time with its samples, as a function of the state at its start. Stretches join."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from cfilt._math.belief import Belief
from cfilt._math.conditioning import Reading, condition, innovate
from cfilt._math.evidence import Evidence, absorb
from cfilt._math.matrices import matmul, sandwich, symmetrize, vecmat
from cfilt._math.smoothing import Adjoint, before_evidence, before_move
from cfilt._math.transition import Moments, Transition, chain


class Stretch(NamedTuple):
    transition: Transition  # given the samples
    evidence: Evidence  # what they say of the start, up to a constant


def stretch_of(transition: Transition, reading: Reading) -> tuple[Stretch, Bool[Array, " m"]]:
    """A gap and the sample after it; and which components have noise of their own, and so count."""
    A, arrival = transition.dense(), Belief(transition.shift, transition.noise)
    done = condition(arrival, reading, innovate(arrival, reading))
    (_, gain, precision, weighted), seen = done.correction, matmul(reading.H, A)
    evidence = Evidence(vecmat(weighted, seen), sandwich(seen.T, precision), 0 * done.log_density)
    given = Transition(A - matmul(gain.T, seen), *done.belief.moments)
    return Stretch(given, evidence), ~jnp.isnan(done.standardized)


def joined(first: Stretch, second: Stretch) -> Stretch:
    A, shift, noise, _ = first.transition
    absorbed = absorb(Moments(shift, noise), second.evidence)
    transition = chain(Transition(matmul(absorbed.shrink, A), *absorbed.belief), second.transition)
    nothing = Adjoint(jnp.zeros_like(shift), jnp.zeros_like(noise))
    slope, curvature = before_move(
        before_evidence(nothing, second.evidence, absorbed), first.transition
    )
    vector, matrix, constant = first.evidence
    return Stretch(
        transition._replace(noise=symmetrize(transition.noise)),
        Evidence(vector + slope, symmetrize(matrix + curvature), constant),
    )
