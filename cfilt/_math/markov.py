"""The transition probabilities of a Markov chain in continuous time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.loops import repeat
from cfilt._math.matrices import matmul

_DEGREES = {4: 9, 8: 15}  # by bytes per number: enough for half a jump on average
_SQUARINGS = (8, 8)


class Chain(NamedTuple):
    """The series of `exp(t (rates + c I))`, where `c` makes every entry nonnegative.

    Nothing is then subtracted: small probabilities keep their digits, and zeros stay zero.
    """

    unit: Float[Array, ""]
    terms: Float[Array, "degree k k"]

    @staticmethod
    def of(rates: Float[Array, "k k"], longest: Float[Array, ""]) -> "Chain":
        identity = jnp.eye(len(rates), dtype=rates.dtype)
        jumps = rates * (1 - identity)
        leaving = jumps.sum(1)
        fastest = lax.stop_gradient(leaving.max())
        unit = lax.stop_gradient(jnp.minimum(jnp.where(longest > 0, longest, 1), 0.5 / fastest))
        first = unit * (jumps + identity * (fastest - leaving)[None, :])

        def next_term(term: Array, order: Array) -> tuple[Array, Array]:
            return matmul(term, first) / order, term

        orders = jnp.arange(1, 1 + _DEGREES[rates.dtype.itemsize], dtype=rates.dtype)
        return Chain(unit, lax.scan(next_term, identity, orders)[1])

    def across(self, span: Float[Array, ""]) -> Float[Array, "k k"]:
        """From the row's mode to the column's."""
        ratio = jnp.where(span < 0, 0, span) / self.unit
        squarings = jnp.where(ratio > 1, jnp.frexp(lax.stop_gradient(ratio))[1], 0)
        fraction = ratio * jnp.ldexp(jnp.ones_like(ratio), -squarings)
        series = self.terms[-1]
        for term in self.terms[-2::-1]:
            series = term + fraction * series
        return repeat(
            lambda _, half: _stochastic(matmul(half, half)),
            _stochastic(series),
            squarings,
            _SQUARINGS,
        )


def _stochastic(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return matrix / matrix.sum(1, keepdims=True)
