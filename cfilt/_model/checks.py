"""Checks on values. Each is written once, and runs on the host or inside compiled code."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cfilt._math.elimination import eliminate, rounding_level
from cfilt._math.times import Times, is_traced
from cfilt._model.status import Complaint

# Takes NumPy or `jax.numpy`, then the values; marks what is wrong, by sample on the leading axis.
Test = Callable[..., Any]


SYMMETRIC, SEMIDEFINITE = " must be symmetric.", " must be positive semidefinite."


class Checks(abc.ABC):
    @abc.abstractmethod
    def forbid(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        """Complain if `test` marks anything. `{index}` in the message is the first such sample."""

    def finite(self, value: Any, name: str) -> None:
        self.forbid(_not_finite, value, message=f"{name} must be finite.")

    def covariance(self, value: Any, name: str) -> None:
        """`value` is a matrix, or a stack of them; `name` may then mention `{index}`."""
        self.forbid(not_symmetric, value, message=name + SYMMETRIC)
        self.forbid(indefinite, value, message=name + SEMIDEFINITE)


class _AtOnce(Checks):
    """Raises for what concrete values show, and leaves traced ones for later."""

    def forbid(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        if is_traced(values):
            return
        with np.errstate(all="ignore"):
            wrong = np.atleast_1d(test(np, *jax.tree.map(np.asarray, values)))
        if wrong.any():
            raise exception(Complaint(message).worded(np.argwhere(wrong)[0, 0], np.nan))


AT_ONCE: Checks = _AtOnce()


def _not_finite(xp: Any, value: Any) -> Any:
    return ~xp.isfinite(value.words[0] if isinstance(value, Times) else value)


def _slack(xp: Any, matrix: Any, least: float = 0.0) -> tuple[Any, Any]:
    """The error to allow in each entry, as a product of two factors, one for each side.

    It is a share of the row's own variance, so that units play no part, plus the rounding that
    the largest variance may have left.
    """
    size, limits = matrix.shape[-1], np.finfo(matrix.dtype)
    variances = abs(matrix.reshape(*matrix.shape[:-2], size * size)[..., :: size + 1])
    rounding = 4 * float(limits.eps) * variances.max(-1, keepdims=True) + 4 * float(limits.tiny)
    slack = xp.sqrt(max(least, float(limits.eps) ** 0.5) * variances + rounding)
    return slack[..., None], slack[..., None, :]


def not_symmetric(xp: Any, matrix: Any) -> Any:
    if matrix.shape[-1] == 1:
        return xp.zeros(matrix.shape, bool)
    rows, columns = _slack(xp, matrix, least=1e-5)
    return abs(matrix - xp.swapaxes(matrix, -1, -2)) > rows * columns


def indefinite(xp: Any, matrix: Any) -> Any:
    size = matrix.shape[-1]
    if size == 1:
        return matrix[..., 0, 0] < 0
    rows, columns = _slack(xp, matrix)
    identity = np.broadcast_to(
        np.eye(size, dtype=matrix.dtype), (*[1] * (matrix.ndim - 2), size, size)
    )
    lifted = xp.clip(matrix / rows / columns, -1e15, 1e15) + identity
    if xp is np:
        return np.linalg.eigvalsh(lifted)[..., 0] <= 0
    return jnp.vectorize(is_singular, signature="(n,n)->()")(lifted)


def is_singular(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    return (eliminate(matrix).pivots == 0).any()


def dependent_columns(xp: Any, C: Any) -> Any:
    """Is a matrix short of full column rank? In a stack of them, zero columns do not count."""
    largest = abs(C).max(-2, keepdims=True)
    scaled = C / xp.where(largest > 0, largest, 1)
    widest = abs(scaled).max(-1, keepdims=True)  # nor must the units of the rows matter
    scaled = scaled / xp.where(widest > 0, widest, 1)
    gram = (scaled[..., None] * scaled[..., None, :]).sum(-3)
    if C.ndim == 3:
        gram = xp.where((largest == 0) & xp.eye(C.shape[-1], dtype=bool)[None], 1, gram)
    if xp is np:
        return np.linalg.eigvalsh(gram)[..., 0] <= rounding_level(gram)
    return jnp.vectorize(is_singular, signature="(n,n)->()")(gram)
