"""Starting values that `fit` keeps valid, by moving free coordinates in their place."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._math.matrices import matmul, outer, symmetrize
from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.bank import check_generator
from cfilt._model.checks import AT_ONCE


class AbstractConstraint(eqx.Module):
    value: Float[AnyArray, "..."]

    @abc.abstractmethod
    def _free(self) -> Float[Array, "..."]:
        """The value in coordinates that have no unit and no bound; not finite if it is invalid."""

    @abc.abstractmethod
    def _constrained(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `_free`."""


class Positive(AbstractConstraint):
    """In the `params` of `fit`: a variance, a rate, or an array of them, to be kept above zero.

    Args:
        value: Where to start. It is fitted through its logarithm.
    """

    def __init__(self, value: Any):
        self.value = as_floats(value, "Positive: value")
        AT_ONCE.finite(self.value, "Positive: value")
        AT_ONCE.forbid(lambda _, v: v <= 0, self.value, message="Positive: value must be above 0.")

    def _free(self) -> Float[Array, "..."]:
        return jnp.log(self.value)

    def _constrained(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(free)


class PositiveDefinite(AbstractConstraint):
    """In the `params` of `fit`: a covariance, to be kept symmetric and positive definite.

    Args:
        value: The matrix to start from. Its variances and correlations are fitted apart, so the
            units of its rows play no part.
    """

    def __init__(self, value: Any):
        name = "PositiveDefinite: value"
        self.value = _as_square(value, name)
        AT_ONCE.covariance(self.value, name)
        AT_ONCE.forbid(_singular, self.value, message=f"{name} is singular. Add to its diagonal.")

    def _free(self) -> Float[Array, " entries"]:
        value = jnp.asarray(self.value)
        factor = jnp.linalg.cholesky(value)
        slopes = (factor / jnp.diag(factor)[:, None])[np.tril_indices(len(value), -1)]
        return jnp.concatenate([jnp.log(jnp.diag(value)), jnp.arcsinh(slopes)])

    def _constrained(self, free: Float[Array, " entries"]) -> Float[Array, "n n"]:
        n = len(self.value)
        rows = jnp.eye(n, dtype=free.dtype).at[np.tril_indices(n, -1)].set(jnp.sinh(free[n:]))
        scale = jnp.exp(free[:n] / 2) / jnp.linalg.norm(rows, axis=1)
        return symmetrize(matmul(rows, rows.T) * outer(scale, scale))


class Generator(AbstractConstraint):
    """In the `params` of `fit`: the `rates` of a `Bank`, to be kept a Markov generator.

    Args:
        value: The generator to start from. A rate of zero stays zero, and forbids that jump.
    """

    def __init__(self, value: Any):
        name = "Generator: value"
        self.value = _as_square(value, name)
        check_generator(self.value, name, AT_ONCE)

    def _free(self) -> Float[Array, " jumps"]:
        rates = jnp.asarray(self.value)[self._jumps()]
        return jnp.log(jnp.where(rates == 0, 1, rates))

    def _constrained(self, free: Float[Array, " jumps"]) -> Float[Array, "n n"]:
        rates = jnp.zeros(self.value.shape, free.dtype).at[self._jumps()].set(free)
        rates = jnp.exp(jnp.where(self.value > 0, rates, -jnp.inf))
        return rates - jnp.diag(rates.sum(1))

    def _jumps(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(~np.eye(len(self.value), dtype=bool))


def _as_square(value: Any, name: str) -> Float[AnyArray, "n n"]:
    matrix = as_floats(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    AT_ONCE.finite(matrix, name)
    return matrix


def _singular(xp: Any, matrix: Any) -> Any:
    try:
        xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return True
    return False
