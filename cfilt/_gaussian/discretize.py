"""The exact transition of a linear time-invariant system, by scaling and squaring.

JAX's `expm` is not accurate enough, and Van Loan's single exponential overflows over a long
interval. Here the Taylor coefficients are computed once. The transition across a short interval is
then a polynomial in its length, and a long one is a short one squared repeatedly. See Van Loan,
"Computing integrals involving the matrix exponential", for the doubling formulas.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._base.control_flow import bounded_fori_loop, cond_if_any, fori_loop_with_jvp
from cfilt._base.linalg import fastest_rate, matmul, matvec, vecmat
from cfilt._base.status import INTERVAL_TOO_LONG, failure_if
from cfilt._gaussian.state import Transition, compose, identity_transition

# The polynomial serves up to half the fastest time constant, where these degrees reach rounding.
_RADIUS = 0.5
_DEGREES = {4: 11, 8: 18}  # by bytes per number
_SQUARINGS = (8, 8)
_BITS = (8, 4)


class Drift(NamedTuple):
    """`dz = (F z[:n] + B u) dt + dw`, with `Cov dw = Q dt`. Rows past `n` are running integrals."""

    F: Float[Array, "d n"]
    B: Float[Array, "d inputs"]
    Q: Float[Array, "d d"]

    def keep(self) -> Float[Array, " d"] | None:
        """The transition's `keep`: an integral adds to its own value."""
        d, n = self.F.shape
        return None if d == n else jnp.asarray(np.arange(d) >= n, self.F.dtype)

    def lyapunov(self, P: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """`F P + P F'`."""
        FP = matmul(self.F, P[: self.F.shape[1]])
        return FP + FP.T


class TaylorSeries(NamedTuple):
    """The coefficients of a transition in `interval / unit`, from the first power on."""

    unit: Float[Array, ""]
    terms: Drift  # each with the powers on a leading axis


def taylor_coefficients(drift: Drift, longest_interval: Float[Array, ""]) -> TaylorSeries:
    n = drift.F.shape[1]
    longest = jnp.where(longest_interval > 0, longest_interval, 1)
    unit = lax.stop_gradient(jnp.minimum(longest, _RADIUS / fastest_rate(drift.F[:n])))
    first = Drift(*(unit * part for part in drift))

    def next_term(term: Drift, order: Array) -> tuple[Drift, Drift]:
        F, B = (matmul(first.F, part[:n]) for part in (term.F, term.B))
        return Drift(F / order, B / order, first.lyapunov(term.Q) / order), term

    orders = np.arange(2, 2 + _DEGREES[unit.dtype.itemsize], dtype=unit.dtype)
    return TaylorSeries(unit, lax.scan(next_term, first, orders)[1])  # type: ignore[arg-type]


def scale(
    series: TaylorSeries, intervals: Float[Array, "*epochs"]
) -> tuple[Float[Array, "*epochs"], Int[Array, "*epochs"]]:
    """Write each interval as `fraction * 2**squarings` units, with a fraction of at most one."""
    ratio = intervals / series.unit
    is_long = (ratio > 1) & jnp.isfinite(ratio)
    squarings = jnp.where(is_long, jnp.frexp(lax.stop_gradient(ratio))[1], 0)
    return ratio * jnp.ldexp(jnp.ones_like(ratio), -squarings), squarings


def square(
    terms: Drift, fraction: Float[Array, ""], squarings: Int[Array, ""], u: Float[Array, " inputs"]
) -> tuple[Transition, Int[Array, ""]]:
    """The transition across an interval from `scale`, and a failure if that is too long."""
    # Without the barrier, XLA would compute the powers again for each entry of the sums.
    powers = lax.optimization_barrier(_powers(fraction, len(terms.F)))
    F, B, Q = (_weighted_sum(powers, part) for part in terms)
    # Squaring works on `A - I`: in `A` itself, the slow modes of a stiff system would round away.
    change = Transition(F, matvec(B, u), Q)
    change = fori_loop_with_jvp(lambda _, half: _twice(half), change, squarings, _SQUARINGS)
    A = change.A + np.eye(len(F), F.shape[1], dtype=F.dtype)
    transition = Transition(A, change.b, change.Q, Drift(F, B, Q).keep())
    return transition, failure_if(squarings > math.prod(_SQUARINGS), INTERVAL_TOO_LONG)


def discretize(drift: Drift, interval: Float[Array, ""]) -> tuple[Transition, Int[Array, ""]]:
    """The transition across a single interval, with every input at one, and any failure."""
    series = taylor_coefficients(drift, interval)
    return square(
        series.terms, *scale(series, interval), jnp.ones(drift.B.shape[1], interval.dtype)
    )


def transition_power(step: Transition, count: Int[Array, ""]) -> Transition:
    """`step`, taken `count` times, by binary exponentiation."""

    def by_squaring() -> Transition:
        def use_bit(k: Array, pair: tuple[Transition, Transition]) -> tuple[Transition, Transition]:
            total, power = pair
            # Squaring first leaves no unused square at the end, which could overflow.
            power = lax.cond(k > 0, lambda: compose(power, power), lambda: power)
            total = lax.cond((count >> k) & 1 == 1, lambda: compose(total, power), lambda: total)
            return total, power

        start = identity_transition(len(step.b), step.b.dtype), step
        return bounded_fori_loop(use_bit, start, 32 - lax.clz(count), _BITS)[0]

    return cond_if_any(count != 1, by_squaring, step)


def _weighted_sum(weights: Float[Array, " k"], terms: Float[Array, "k i j"]) -> Float[Array, "i j"]:
    flat = terms.reshape(len(terms), math.prod(terms.shape[1:]))
    return vecmat(weights, flat).reshape(terms.shape[1:])


def _powers(x: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """`x` to the powers 1 to `count`, without a library call to `pow`."""
    exponents = np.arange(1, count + 1)
    powers = jnp.ones(count, x.dtype)
    for bit in range(count.bit_length()):
        powers = powers * jnp.where((exponents >> bit) & 1 == 1, x, 1)
        x = x * x
    return powers


def _twice(change: Transition) -> Transition:
    """A transition composed with itself, where both hold `A - I` in place of `A`."""
    half = change._replace(keep=jnp.ones_like(change.b))
    twice = compose(half, half)
    return Transition(twice.A + change.A, twice.b, twice.Q)
