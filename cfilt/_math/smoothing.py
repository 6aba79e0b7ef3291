"""One step back in time.

The two classical smoothers fail in opposite cases. Bryson and Frazier's inverts nothing, so it is
fast and takes any singular covariance, but it subtracts, and cancels under a wide prior. Rauch,
Tung and Striebel's only adds, but amplifies rounding where the dynamics contract without noise.
The first is used throughout, and the second at the epochs where the first has canceled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.belief import Belief
from cfilt._math.conditioning import Correction, Reading, innovate
from cfilt._math.diffuse import update
from cfilt._math.elimination import eliminate
from cfilt._math.evidence import Absorbed, Evidence
from cfilt._math.matrices import diagonal, matmul, matvec, sandwich, symmetrize, vecmat
from cfilt._math.pytrees import either
from cfilt._math.transition import Moments, Transition, chain, move


class Adjoint(NamedTuple):
    """Slope and curvature of the later samples' log-likelihood, in the filtered mean."""

    slope: Float[Array, " n"]
    curvature: Float[Array, "n n"]


def before_update(adjoint: Adjoint, correction: Correction) -> Adjoint:
    H, gain, precision, weighted = correction
    slope = adjoint.slope + vecmat(weighted - matvec(gain, adjoint.slope), H)
    half = adjoint.curvature - matmul(H.T, matmul(gain, adjoint.curvature))
    return Adjoint(slope, half + matmul(matmul(H.T, precision) - matmul(half, gain.T), H))


def before_move(adjoint: Adjoint, transition: Transition) -> Adjoint:
    return Adjoint(transition.pull_vector(adjoint.slope), transition.pull(adjoint.curvature))


def before_evidence(adjoint: Adjoint, evidence: Evidence, absorbed: Absorbed) -> Adjoint:
    shrink = absorbed.shrink
    curvature = matmul(shrink.T, matmul(adjoint.curvature, shrink) + evidence.matrix)
    return Adjoint(vecmat(adjoint.slope + absorbed.surprise, shrink), curvature)


def smoothed_by_adjoint(filtered: Moments, adjoint: Adjoint) -> tuple[Moments, Bool[Array, ""]]:
    """The smoothed Gaussian, and whether a quarter of its digits may have canceled."""
    mean, P = filtered
    cov = symmetrize(P - matmul(matmul(P, adjoint.curvature), P))
    subtracted = matvec(abs(P), jnp.sqrt(abs(diagonal(adjoint.curvature)))) ** 2
    canceled = float(jnp.finfo(P.dtype).eps) ** 0.25 * subtracted > diagonal(cov)
    return Moments(mean + matvec(P, adjoint.slope), cov), canceled.any()


class Retrodiction(NamedTuple):
    """The state before a gap, given the state `z` after it: `given.mean + gain (z - expected)`."""

    gain: Float[Array, "n n"]
    expected: Float[Array, " n"]
    given: Moments

    def apply(self, later: Moments) -> Moments:
        mean = self.given.mean + matvec(self.gain, later.mean - self.expected)
        return Moments(mean, symmetrize(self.given.cov + sandwich(self.gain, later.cov)))


def retrodict(filtered: Belief, transition: Transition) -> Retrodiction:
    """Condition on the next state, as on a sample."""
    A, (expected, predicted) = transition.dense(), move(filtered.moments, transition)
    if filtered.root is None and filtered.unknown is None:
        # Joseph's form is nearly always needed here, so `update` would only compile more.
        G = eliminate(predicted).solve(transition.times(filtered.cov)).T
        rest = jnp.eye(len(A), dtype=A.dtype) - matmul(G, A)
        cov = sandwich(rest, filtered.cov) + sandwich(G, transition.noise)
    else:
        reading = Reading(A, transition.noise, expected - transition.shift, jnp.ones(len(A), bool))
        done = update(filtered, reading, innovate(filtered, reading))
        G, cov = done.gain.T, done.belief.cov
    return Retrodiction(G, expected, Moments(filtered.mean, cov))


def smoothed_in_parallel(
    before: Belief, corrections: Correction, transitions: Transition, last: Belief
) -> Moments:
    """The same two smoothers at every epoch. Each is a chain of affine maps, back from the end."""

    def on_the_adjoint(correction: Correction, transition: Transition) -> Transition:
        A = transition.dense()
        nothing = Adjoint(jnp.zeros_like(transition.shift), jnp.zeros_like(A))
        matrix = A - matmul(correction.gain.T, matmul(correction.H, A))
        return Transition(matrix.T, *before_move(before_update(nothing, correction), transition))

    def on_the_state(filtered: Belief, transition: Transition, adjoint: Transition) -> Transition:
        smoothed, canceled = smoothed_by_adjoint(filtered.moments, Adjoint(*adjoint[1:3]))
        G, expected, (mean, cov) = retrodict(filtered, transition)
        from_next = Transition(G, mean - matvec(G, expected), cov)
        alone = Transition(jnp.zeros_like(G), *smoothed)
        return either(canceled, from_next, alone)

    def chained(maps: Transition) -> Transition:
        return lax.associative_scan(jax.vmap(chain), maps, reverse=True)

    adjoints = chained(jax.vmap(on_the_adjoint)(corrections, transitions))
    maps = jax.vmap(on_the_state)(before, transitions, adjoints)
    end = Transition(jnp.zeros_like(last.cov), *last.moments)
    states = chained(jax.tree.map(lambda x, y: jnp.concatenate([x[1:], y[None]]), maps, end))
    return Moments(states.shift, symmetrize(states.noise))
