"""Checks on values. Each is written once, and runs on the host or inside compiled code."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._math.elimination import eliminate, rounding_level
from cfilt._math.times import Times, is_traced, widest_float
from cfilt._model.status import Complaint, Status

# Takes NumPy or `jax.numpy`, then the values; marks what is wrong, by sample on the leading axis.
Test = Callable[..., Any]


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
        self.forbid(_not_symmetric, value, message=f"{name} must be symmetric.")
        self.forbid(_indefinite, value, message=f"{name} must be positive semidefinite.")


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


class Deferred(Checks):
    """Gathers checks inside compiled code into a status. The earliest one added wins."""

    def __init__(self) -> None:
        self._complaints: list[Complaint] = []
        self._findings: list[tuple[Array, Array, Array]] = []
        self._times: Array | None = None

    def forbid(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        wrong = jnp.atleast_1d(test(jnp, *lax.stop_gradient(values)))
        if wrong.size:
            samples = lax.broadcasted_iota(jnp.int32, wrong.shape, 0)
            first = jnp.where(wrong, samples, len(wrong)).min()
            time = np.nan if self._times is None else self._times[first]
            self.add([Complaint(message, exception)], jnp.int32(first < len(wrong)), first, time)

    @contextlib.contextmanager
    def at_times(self, times: Float[Array, " samples"]) -> Iterator[None]:
        """Let the messages of the checks made within name a `{time}`."""
        self._times = times
        yield
        self._times = None

    def add(
        self,
        complaints: list[Complaint],
        choice: Int[Array, ""],
        index: Int[Array, ""] | int = 0,
        time: Float[Array, ""] | float = np.nan,
    ) -> None:
        """Record the complaint at position `choice`, counted from 1; 0 stands for none."""
        code = jnp.where(choice > 0, jnp.int32(choice) + len(self._complaints), 0)
        self._findings.append((code, jnp.int32(index), jnp.asarray(time, widest_float())))
        self._complaints += complaints

    def status(self) -> Status:
        found = (jnp.int32(0), jnp.int32(0), jnp.zeros((), widest_float()))
        for finding in reversed(self._findings):
            found = [jnp.where(finding[0] > 0, *pair) for pair in zip(finding, found, strict=True)]
        code, index, time = found
        return Status(code, index, lax.stop_gradient(time), tuple(self._complaints))


def _not_finite(xp: Any, value: Any) -> Any:
    return ~xp.isfinite(value.words[0] if isinstance(value, Times) else value)


def _tolerances(xp: Any, matrix: Any) -> tuple[Any, Any, float]:
    """Each row's variance, the rounding that the largest one may leave in it, and the epsilon."""
    eps = float(np.finfo(matrix.dtype).eps)
    variances = abs(matrix * xp.eye(matrix.shape[-1], dtype=matrix.dtype)).sum(-1)
    return variances, 4 * eps * variances.max(-1, keepdims=True), eps


def _not_symmetric(xp: Any, matrix: Any) -> Any:
    if matrix.shape[-1] == 1:
        return False
    with jax.numpy_rank_promotion("allow"):
        variances, rounding, eps = _tolerances(xp, matrix)
    slack = xp.sqrt(max(1e-5, eps**0.5) * variances + rounding)
    return abs(matrix - xp.swapaxes(matrix, -1, -2)) > slack[..., None] * slack[..., None, :]


def _indefinite(xp: Any, matrix: Any) -> Any:
    """Is it indefinite by more than rounding? The answer does not depend on the rows' units."""
    size = matrix.shape[-1]
    if size == 1:
        return matrix < 0
    with jax.numpy_rank_promotion("allow"):
        variances, rounding, eps = _tolerances(xp, matrix)
        slack = eps**0.5 * variances + rounding
        scale = xp.sqrt(xp.where(slack > 0, slack, 1))
        lifted = matrix / scale[..., None] / scale[..., None, :] + xp.eye(size, dtype=matrix.dtype)
    if xp is np:
        wrong = np.linalg.eigvalsh(lifted)[..., 0] <= 0
    else:
        wrong = jnp.vectorize(is_singular, signature="(n,n)->()")(lifted)
    # With no variance at all there is no scale, and any other entry is too large.
    return wrong | ((rounding[..., 0] == 0) & (matrix != 0).any((-1, -2)))


def is_singular(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    return (eliminate(matrix).pivots == 0).any()


def dependent_columns(xp: Any, C: Any) -> Any:
    """Is a matrix short of full column rank? In a stack of them, zero columns do not count."""
    largest = abs(C).max(-2, keepdims=True)
    scaled = C / xp.where(largest > 0, largest, 1)
    gram = (scaled[..., None] * scaled[..., None, :]).sum(-3)
    if C.ndim == 3:
        gram = xp.where((largest == 0) & xp.eye(C.shape[-1], dtype=bool)[None], 1, gram)
    if xp is np:
        return np.linalg.eigvalsh(gram)[..., 0] <= rounding_level(gram)
    return jnp.vectorize(is_singular, signature="(n,n)->()")(gram)
