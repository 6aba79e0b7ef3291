"""Noise that is correlated in time, described by its covariance function."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from cfilt._math.matrices import symmetrize
from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.checks import Checks
from cfilt._model.functions import as_function, returned_shape


class Shaping(NamedTuple):
    """Noise as `C s + white`, where `ds = F s dt + dw`, `Cov dw = Q dt` and `Cov s(t0) = P`."""

    F: Float[Array, "k k"]
    Q: Float[Array, "k k"]
    P: Float[Array, "k k"]
    C: Float[np.ndarray, "m k"]
    white: Float[Array, "m m"]


class Kernel(eqx.Module):
    """The covariance function of a noise. It stands in place of `Q` or `R`, and adds with `+`."""

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            raise ValueError(
                f"A kernel adds only to a kernel, not to {type(other).__name__}. "
                "For white noise, add colored.White(R)."
            )
        return Sum((*terms_of(self), *terms_of(other)))

    def __radd__(self, other: Any) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else self + other  # for `sum`

    __array_ufunc__ = None  # or NumPy would add a kernel to each entry of an array

    @abc.abstractmethod
    def _check_shape(self, size: int, name: str) -> None: ...

    @abc.abstractmethod
    def _check_values(self, checks: Checks, name: str) -> None: ...

    @abc.abstractmethod
    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        """The `C` of the shaping filter, which depends on no parameter."""

    @abc.abstractmethod
    def _shaping(self, size: int, dtype: np.dtype, name: str) -> Shaping: ...


class Sum(Kernel):
    terms: tuple[Kernel, ...]

    def _check_shape(self, size: int, name: str) -> None:
        for term in self.terms:
            term._check_shape(size, name)

    def _check_values(self, checks: Checks, name: str) -> None:
        for term in self.terms:
            term._check_values(checks, name)

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        return np.hstack([term._output(size) for term in self.terms])

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> Shaping:
        F, Q, P, _, white = zip(*(t._shaping(size, dtype, name) for t in self.terms), strict=True)
        C, total = self._output(size), sum(white[1:], white[0])
        return Shaping(block_diag(*F), block_diag(*Q), block_diag(*P), C, total)


def terms_of(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


def outline(kernel: Kernel) -> str:
    """A kernel's structure in words, with the shapes of its parameters."""
    return " + ".join(
        f"{type(term).__name__}{[np.shape(leaf) for leaf in jax.tree.leaves(term)]}"
        for term in terms_of(kernel)
    )


class White(Kernel):
    """White noise, for use in a sum. `intensity` is what `Q` or `R` would be without a kernel."""

    intensity: Float[AnyArray, "..."]

    def __init__(self, intensity: Any):
        """`intensity` is a scalar, one value per component, or a matrix."""
        self.intensity = as_floats(intensity, "colored.White: intensity")

    def _check_shape(self, size: int, name: str) -> None:
        if (shape := np.shape(self.intensity)) not in ((), (size,), (size, size)):
            raise ValueError(
                f"{name}: White's intensity must be a scalar or have shape ({size},) or "
                f"({size}, {size}), but has shape {shape}."
            )

    def _check_values(self, checks: Checks, name: str) -> None:
        name = f"{name}: White's intensity"
        checks.finite(self.intensity, name)
        if np.ndim(self.intensity) == 2:
            checks.covariance(self.intensity, name)
        else:
            checks.forbid(lambda _, x: x < 0, self.intensity, message=f"{name} is negative.")

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        return np.zeros((size, 0))

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> Shaping:
        given, none = jnp.asarray(self.intensity, dtype), jnp.zeros((0, 0), dtype)
        white = symmetrize(given) if given.ndim == 2 else jnp.diag(jnp.broadcast_to(given, size))
        return Shaping(none, none, none, self._output(size), white)


class Covariance(Kernel):
    """Any covariance function `function(t, s) = Cov(n(t), n(s))`, stationary or not.

    It returns a matrix, or a scalar for that multiple of the identity. Only the direct filter
    takes one. A plain function of two times in place of `Q` or `R` means the same.
    """

    function: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]):
        if not callable(function):
            raise ValueError("colored.Covariance: function must be a function of two times.")
        self.function = as_function(function)

    def _check_shape(self, size: int, name: str) -> None:
        if (shape := returned_shape(self.function, 2, name)) not in ((), (size, size)):
            raise ValueError(
                f"{name}: the covariance function must return a scalar or shape ({size}, {size}), "
                f"but returns shape {shape}."
            )

    def _check_values(self, checks: Checks, name: str) -> None:
        """Its values are checked where they are computed."""

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        return np.zeros((size, 0))

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> Shaping:
        raise ValueError(
            f"{name} is an arbitrary covariance function, which no finite state can carry. Build "
            "it from the kernels in cfilt.colored, or filter with method=cfilt.colored.Direct()."
        )
