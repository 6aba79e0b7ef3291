"""What went wrong inside compiled code, and how it reaches the user."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._math.in_place import rarely_scaled
from cfilt._math.times import Times, is_traced

T = TypeVar("T")


class Complaint(NamedTuple):
    """A message, in which `{index}` and `{time}` are filled in, and the exception to raise."""

    text: str
    exception: type[Exception] = ValueError

    def worded(self, index: int, time: float) -> str:
        # Not `format`: a sensor's name may hold braces.
        return self.text.replace("{index}", str(index)).replace("{time}", f"{time:.12g}")


class Status(eqx.Module):
    """Whether a call succeeded, and if not, why. Under `vmap` it has one entry per member."""

    _code: Int[Array, "*batch"]  # 0, or one more than the position of the complaint
    _index: Int[Array, "*batch"]
    _time: Float[Array, "*batch"]
    _complaints: tuple[Complaint, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True where the call succeeded."""
        return self._code == 0

    @property
    def message(self) -> str:
        """The cause of the first failure, or "ok". Read it outside `jit`."""
        error = _error_of(self)
        return "ok" if error is None else str(error)

    def _prefixed(self, text: str) -> "Status":
        complaints = tuple(c._replace(text=text + c.text) for c in self._complaints)
        return Status(self._code, self._index, self._time, complaints)

    def __repr__(self) -> str:
        readable = isinstance(self._code, jax.Array | np.ndarray) and not is_traced(self)
        return f"Status({self.message!r})" if readable else "Status(...)"


def first_failure(first: Status, second: Status) -> Status:
    later = jnp.where(second.ok, 0, second._code + len(first._complaints))
    pairs = (later, first._code), (second._index, first._index), (second._time, first._time)
    code, index, time = (jnp.where(first.ok, *pair) for pair in pairs)
    return Status(code, index, time, (*first._complaints, *second._complaints))


def _error_of(status: Status) -> Exception | None:
    codes = np.asarray(status._code)
    if not codes.any():
        return None
    member = tuple(np.argwhere(codes)[0].tolist())
    complaint = status._complaints[codes[member] - 1]
    text = complaint.worded(np.asarray(status._index)[member], np.asarray(status._time)[member])
    if member:
        place = ", ".join(map(str, member))
        text = f"{np.count_nonzero(codes)} of {codes.size} members failed. Member {place}: {text}"
    return complaint.exception(text)


def spoiled(results: T, status: Status) -> T:
    """NaN in place of failed results. A product, so that their gradients are NaN too."""
    return _scaled(results, jnp.where(status.ok, 1.0, jnp.nan))


def thrown(results: T, status: Status) -> T:
    """Raise a failure: now if it is known, or else when the compiled program runs."""
    if is_traced(status._code):
        return _scaled(results, _one_or_raise(lax.stop_gradient(status)))
    error = _error_of(status)
    if error is not None:
        raise error
    return results


@jax.jit
def _one_or_raise(status: Status) -> Float[Array, ""]:
    """A factor for the results, so that no use of them or their gradients can drop the check."""

    def report(status: Status) -> Any:
        raise _error_of(status) or AssertionError("called without a failure")

    def fail() -> Array:
        result = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(report, result, status, vmap_method="broadcast_all")

    return lax.cond(unvmap_any(~status.ok), fail, lambda: jnp.float32(1))


def _scaled(results: T, factor: Float[Array, ""]) -> T:
    def exempt(node: Any) -> bool:
        return isinstance(node, Times | Status)

    def scale(leaf: Any) -> Any:
        if exempt(leaf) or not eqx.is_inexact_array(leaf):
            return leaf
        return rarely_scaled(leaf, factor.astype(leaf.dtype))

    return jax.tree.map(scale, results, is_leaf=exempt)
