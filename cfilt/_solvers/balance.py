"""Diagonal scalings that make a computation independent of the units of its problem.

Pivoting, starting guesses and thresholds all compare one entry with another. `balanced_units`
finds units in which that is fair, by balancing the Hamiltonian matrix of the Riccati equation in
the maximum norm. It works on logarithms, so that nothing overflows, and it starts from a guess
that changes with the units exactly as the states do.

Osborne, "On pre-conditioning of matrices". Karp, "A characterization of the minimum cycle mean in
a digraph".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._base.linalg import Square, diagonal, vecmat

Scalar = Float[Array, ""]

_MAX_SWEEPS, _BALANCED = 200, 0.02  # the second is a change of the logarithm that counts as none


class Units(NamedTuple):
    """A typical size of each state and each output. They have no derivative."""

    states: Float[Array, " n"]
    outputs: Float[Array, " m"]
    rate: Scalar  # the fastest of the optimal filter, roughly

    @property
    def of_gain(self) -> Float[Array, "n m"]:
        return self.states[:, None] / self.outputs[None, :]

    def rounded(self) -> "Units":
        """To powers of two, by which scaling is exact."""
        return Units(power_of_two(self.states), power_of_two(self.outputs), self.rate)


def balanced_units(
    F: Square,
    Q: Float[Array, " n"],
    H: Float[Array, "m n"],
    R: Float[Array, " m"],
    rate: Scalar | float,
) -> Units:
    """`Q` and `R` are the intensities' diagonals. `rate` serves if the system has none of its own.

    Only the magnitudes of the entries matter.
    """
    n, dtype = len(F), F.dtype
    F, Q, H, R = map(_log, (F, Q, H, R))
    information = jnp.where(jnp.isfinite(R)[:, None], 2 * H - R[:, None], -jnp.inf).max(0)
    on_diagonal = jnp.eye(n, dtype=bool)
    noise, seen = (jnp.where(on_diagonal, x[None, :], -jnp.inf) for x in (Q, information))
    fastest = _max_cycle_mean(jnp.block([[F, noise], [seen, F.T]]))
    fastest = _or(fastest, _or(_log(jnp.asarray(rate, dtype)), 0))

    links = jnp.pad(
        jnp.concatenate([F - fastest, H]), ((0, 0), (0, len(H))), constant_values=-jnp.inf
    )
    guess = _fill_unknown(links, jnp.concatenate([Q - fastest, R + fastest]) / 2)
    coupling, own = jnp.where(on_diagonal, -jnp.inf, F), diagonal(F)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        scaled = coupling + x[None, :] - x[:, None]
        into = jnp.maximum(jnp.maximum(scaled.max(1), Q - 2 * x), own)
        out = jnp.maximum(jnp.maximum(scaled.max(0), information + 2 * x), own)
        change = (_or(into, fastest) - _or(out, fastest)) / 4
        return x + change, abs(change).max(), count + 1

    start = guess[:n], jnp.ones((), dtype), jnp.int32(0)
    x = lax.while_loop(lambda s: (s[1] > _BALANCED) & (s[2] < _MAX_SWEEPS), sweep, start)[0]
    z = _or((H + x[None, :]).max(1), guess[n:])
    largest = 0.4 * jnp.log(jnp.finfo(dtype).max)  # a square and its inverse stay far from the ends
    x, z = (jnp.exp(jnp.clip(part, -largest, largest)) for part in (x, z))
    return Units(x, z, jnp.exp(fastest))


def observed_units(F: Square, H: Float[Array, "m n"], rate: Scalar | float) -> Units:
    """Units in which outputs of size one see all states about equally, whatever their noise."""
    return balanced_units(F, jnp.zeros_like(F[0]), H, jnp.ones_like(H[:, 0]), rate)


def cycle_rate(F: Square) -> Scalar:
    """The least that a change of units can make the largest entry of `F`; zero for integrators."""
    return jnp.exp(_max_cycle_mean(_log(F)))


def solve_balanced(M: Square, b: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`solve(M, b)` for a strong diagonal, with pivots that do not depend on units.

    The rows are weighted so that the diagonal dominates each column, if any weights can do that.
    """
    size, tiny = abs(lax.stop_gradient(M)), jnp.finfo(M.dtype).tiny
    pivots = diagonal(size)
    ratios = size / jnp.where(pivots > 0, pivots, size.max(0))[None, :]

    def spread(_: Array, weights: Array) -> Array:
        weights = vecmat(weights, ratios)
        return jnp.maximum(weights / weights.max(), tiny**0.75)

    weights = lax.fori_loop(0, len(M), spread, jnp.ones_like(pivots))
    weights = power_of_two(weights / jnp.sqrt(weights.min()))[:, None]
    return jnp.linalg.solve(weights * M, weights * b)


def _log(x: Array) -> Array:
    """Minus infinity for a zero, and for an invalid entry, which the caller's checks report."""
    x = abs(lax.stop_gradient(x))
    return jnp.log(jnp.where(jnp.isfinite(x), x, 0))


def _or(x: Array, otherwise: Array | float) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)


def power_of_two(x: Array) -> Array:
    return jnp.ldexp(jnp.ones_like(x), jnp.rint(jnp.log2(x)).astype(jnp.int32))


def _max_cycle_mean(weights: Square) -> Scalar:
    """By Karp's formula. It is minus infinity if there is no cycle."""
    n = len(weights)

    def extend(walks: Array, _: None) -> tuple[Array, Array]:
        return (weights + walks[None, :]).max(1), walks

    longest, shorter = lax.scan(extend, jnp.zeros_like(weights[0]), length=n)
    means = (longest[None, :] - shorter) / jnp.arange(n, 0, -1, dtype=weights.dtype)[:, None]
    return jnp.where(jnp.isfinite(longest), means.min(0), -jnp.inf).max()


def _fill_unknown(links: Square, sizes: Float[Array, " n"]) -> Float[Array, " n"]:
    """Give each node that lacks a size one from those that drive it, or else those that it drives.

    A group of nodes that is linked to no known one can have any common factor.
    """

    def fill(sizes: Array) -> Array:
        known = jnp.isfinite(sizes)
        forward = (links + sizes[None, :]).max(1)
        backward = -jnp.where(known[:, None], links - sizes[:, None], -jnp.inf).max(0)
        first = jnp.where(jnp.arange(len(sizes)) == known.argmin(), 0, sizes)
        for found in (backward, forward):
            new = jnp.isfinite(found) & ~known
            first = jnp.where(new.any(), jnp.where(new, found, sizes), first)
        return first

    return lax.while_loop(lambda sizes: ~jnp.isfinite(sizes).all(), fill, sizes)
