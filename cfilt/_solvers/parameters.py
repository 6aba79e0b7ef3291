"""Constrained parameters, and the one unconstrained vector that a search moves in their place.

Pinheiro and Bates, "Unconstrained parametrizations for variance-covariance matrices".
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from cfilt._base.linalg import outer, symmetrize
from cfilt._base.status import EAGER
from cfilt._model.bank import check_generator, check_stochastic
from cfilt._model.coerce import AnyArray, as_floats
from cfilt._model.types import ArrayLike
from cfilt._solvers.backend import cholesky, matmul, namespace
from cfilt._solvers.hessian import HessianEstimate
from cfilt._solvers.lbfgs import Vector


class AbstractConstraint(eqx.Module):
    value: Float[AnyArray, "..."]

    @abc.abstractmethod
    def _unconstrained(self) -> Float[Array, "..."]:
        """The value in coordinates that have no unit and no bound; not finite if it is invalid."""

    @abc.abstractmethod
    def _constrained(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `_unconstrained`."""


class Positive(AbstractConstraint):
    """In the `params` of `fit`: a variance, a rate, or an array of them, to be kept above zero.

    Args:
        value: Where to start, of any shape. It is fitted through its logarithm.

    Raises:
        ValueError: If an entry is not finite, or not above zero.

    Examples:
        >>> import cfilt
        >>> print(cfilt.Positive([1, 0.5]).value)
        [1.  0.5]

    References:
        The manual's page on fitting, docs/fitting.md.
    """

    def __init__(self, value: ArrayLike):
        self.value = as_floats(value, "Positive: value")
        EAGER.finite(self.value, "Positive: value")
        EAGER.fail_if(lambda _, v: v <= 0, self.value, message="Positive: value must be above 0.")

    def _unconstrained(self) -> Float[Array, "..."]:
        return namespace(self.value).log(self.value)

    def _constrained(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(free)


class PositiveDefinite(AbstractConstraint):
    """In the `params` of `fit`: a covariance, to be kept symmetric and positive definite.

    Args:
        value: The matrix to start from, of shape (n, n). Its variances and its correlations are
            fitted separately, so the units of its rows play no part.

    Raises:
        ValueError: If `value` is not a finite, symmetric, positive definite matrix.

    Examples:
        >>> import cfilt
        >>> print(cfilt.PositiveDefinite([[4, 1], [1, 2]]).value)
        [[4. 1.]
         [1. 2.]]

    References:
        Pinheiro and Bates, "Unconstrained parametrizations for variance-covariance matrices".
    """

    def __init__(self, value: ArrayLike):
        name = "PositiveDefinite: value"
        self.value = _as_square(value, name)
        EAGER.covariance(self.value, name)
        EAGER.fail_if(_singular, self.value, message=f"{name} is singular. Add to its diagonal.")

    def _unconstrained(self) -> Float[Array, " entries"]:
        value, xp = self.value, namespace(self.value)
        factor = cholesky(value)
        ratios = (factor / xp.diag(factor)[:, None])[np.tril_indices(len(value), -1)]
        return xp.concatenate([xp.log(xp.diag(value)), xp.arcsinh(ratios)])

    def _constrained(self, free: Float[Array, " entries"]) -> Float[Array, "n n"]:
        n = len(self.value)
        rows = jnp.eye(n, dtype=free.dtype).at[np.tril_indices(n, -1)].set(jnp.sinh(free[n:]))
        scale = jnp.exp(free[:n] / 2) / jnp.linalg.norm(rows, axis=1)
        return symmetrize(matmul(rows, rows.T) * outer(scale, scale))


class Generator(AbstractConstraint):
    """In the `params` of `fit`: the `rates` of a `Bank`, to be kept a Markov generator.

    Args:
        value: The generator to start from, of shape (modes, modes). Each rate is fitted through its
            logarithm. A rate of zero stays zero, and forbids that jump.

    Raises:
        ValueError: If `value` is not a finite square matrix, a rate off the diagonal is negative,
            or a row does not sum to zero.

    Examples:
        >>> import cfilt
        >>> print(cfilt.Generator([[-1, 1], [0, 0]]).value)  # the second mode stays absorbing
        [[-1.  1.]
         [ 0.  0.]]

    References:
        The manual's page on fitting, docs/fitting.md.
    """

    def __init__(self, value: ArrayLike):
        name = "Generator: value"
        self.value = _as_square(value, name)
        check_generator(self.value, name, EAGER)

    def _unconstrained(self) -> Float[Array, " jumps"]:
        rates, xp = self.value[self._jumps()], namespace(self.value)
        return xp.log(xp.where(rates == 0, 1, rates))

    def _constrained(self, free: Float[Array, " jumps"]) -> Float[Array, "n n"]:
        rates = jnp.zeros(self.value.shape, free.dtype).at[self._jumps()].set(free)
        rates = jnp.exp(jnp.where(self.value > 0, rates, -jnp.inf))
        return rates - jnp.diag(rates.sum(1))

    def _jumps(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(~np.eye(len(self.value), dtype=bool))


class Stochastic(AbstractConstraint):
    """In the `params` of `fit`: the `transitions` of a `Bank`, or any probabilities that sum to 1.

    Args:
        value: Where to start, of shape (k,), or (rows, k) with one distribution in each row. They
            are fitted through the logarithms of their ratios. A probability of zero stays zero.

    Raises:
        ValueError: If `value` is not a vector or a matrix, or a row is not a distribution.

    Examples:
        >>> import cfilt
        >>> print(cfilt.Stochastic([[0.3, 0.7], [0.6, 0.4]]).value)
        [[0.3 0.7]
         [0.6 0.4]]

    References:
        The manual's page on fitting, docs/fitting.md.
    """

    def __init__(self, value: ArrayLike):
        name = "Stochastic: value"
        self.value = as_floats(value, name)
        if self.value.ndim not in (1, 2) or self.value.shape[-1] < 2:
            raise ValueError(f"{name} must have shape (k,) or (rows, k), not {self.value.shape}.")
        check_stochastic(self.value, name, EAGER)

    def _unconstrained(self) -> Float[Array, "*rows others"]:
        xp = namespace(self.value)
        ranked = xp.take_along_axis(self.value, self._order(), -1)
        return xp.log(xp.where(ranked[..., 1:] == 0, 1, ranked[..., 1:] / ranked[..., :1]))

    def _constrained(self, free: Float[Array, "*rows others"]) -> Float[Array, "*rows k"]:
        logits = jnp.concatenate([jnp.zeros_like(free[..., :1]), free], -1)
        logits = jnp.take_along_axis(logits, self._order().argsort(-1), -1)
        return jax.nn.softmax(jnp.where(self.value > 0, logits, -jnp.inf))

    def _order(self) -> Any:
        """The largest of each row comes first. The others are measured against it."""
        return (-self.value).argsort(-1)


class Bounded(AbstractConstraint):
    """In the `params` of `fit`: a value, or an array of them, to be kept between two bounds.

    Args:
        value: Where to start, of any shape. It is fitted through the logit of its place between the
            bounds, or with one bound through the logarithm of its distance from that.
        low: The lower bound, which broadcasts to the value's shape. It may be minus infinity.
        high: The upper bound, likewise. One of the two must be finite.

    Raises:
        ValueError: If a shape does not fit, both bounds are infinite, or an entry does not lie
            strictly between them.

    Examples:
        >>> import cfilt
        >>> print(cfilt.Bounded([0.5, -0.2], -1, 1).value)
        [ 0.5 -0.2]

    References:
        The manual's page on fitting, docs/fitting.md.
    """

    low: Float[AnyArray, "..."]
    high: Float[AnyArray, "..."]

    def __init__(self, value: ArrayLike, low: ArrayLike, high: ArrayLike):
        self.value = as_floats(value, "Bounded: value")
        self.low, self.high = as_floats(low, "Bounded: low"), as_floats(high, "Bounded: high")
        try:
            for bound in (self.low, self.high):
                np.broadcast_to(np.empty(bound.shape), self.value.shape)
        except ValueError:
            raise ValueError(
                f"Bounded: low and high must broadcast to the value's shape {self.value.shape}, "
                f"but have the shapes {self.low.shape} and {self.high.shape}."
            ) from None
        message = "Bounded: value must lie strictly between low and high."
        EAGER.fail_if(
            lambda _, v, a, b: ~((a < v) & (v < b)),
            self.value,
            self.low,
            self.high,
            message=message,
        )
        message = "Bounded: low and high are both infinite. Give the value without a wrapper."
        EAGER.fail_if(
            lambda xp, a, b: xp.isinf(a) & xp.isinf(b), self.low, self.high, message=message
        )

    def _unconstrained(self) -> Float[Array, "..."]:
        xp, (low, high) = namespace(self.value), self._bounds()
        above = xp.where(xp.isinf(low), 1, self.value - low)
        return xp.log(above) - xp.log(xp.where(xp.isinf(high), 1, high - self.value))

    def _constrained(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        has_low, has_high = map(jnp.isfinite, self._bounds())
        low, high = (jnp.where(jnp.isfinite(bound), bound, 0) for bound in self._bounds())
        # It is measured from the nearer bound, where the digits are needed.
        from_low = has_low & ((free < 0) | ~has_high)
        outward = jnp.where(from_low, free, -free)
        both = has_low & has_high
        distance = jnp.exp(outward)
        distance = jnp.where(both, (high - low) * distance / (1 + distance), distance)
        return jnp.where(from_low, low + distance, high - distance)

    def _bounds(self) -> list[Array]:
        xp, (shape, dtype) = namespace(self.value), (self.value.shape, self.value.dtype)
        return [xp.broadcast_to(xp.asarray(x, dtype), shape) for x in (self.low, self.high)]


class StationaryAR(AbstractConstraint):
    """In the `params` of `fit`: the coefficients of an autoregression, to be kept stationary.

    They are the `a` in `y[t] = a[0] y[t - 1] + a[1] y[t - 2] + ...`. To keep a moving average
    invertible, fit the negatives of its coefficients so.

    Args:
        coefficients: Where to start, of shape (order,), or a scalar for the first order. They are
            fitted through their partial autocorrelations, each of which lies between -1 and 1.

    Raises:
        ValueError: If `coefficients` is not a vector or a scalar, or is not stationary.

    Examples:
        >>> import cfilt
        >>> print(cfilt.StationaryAR([1.2, -0.5]).value)
        [ 1.2 -0.5]

    References:
        Monahan, "A note on enforcing stationarity in autoregressive-moving average models".
    """

    def __init__(self, coefficients: ArrayLike):
        name = "StationaryAR: coefficients"
        self.value = as_floats(coefficients, name)
        if self.value.ndim > 1 or not self.value.size:
            raise ValueError(f"{name} must be a vector, but has shape {self.value.shape}.")
        with np.errstate(all="ignore"):
            EAGER.fail_if(
                lambda _, a: ~(abs(_partial_autocorrelations(a)) < 1).all(),
                self.value,
                message=f"{name} are not stationary: their polynomial has a root on or inside the "
                "unit circle. Zeros are a valid start.",
            )

    def _unconstrained(self) -> Float[Array, " order"]:
        return namespace(self.value).arctanh(_partial_autocorrelations(self.value))

    def _constrained(self, free: Float[Array, " order"]) -> Float[Array, "*order"]:
        a = free[:0]
        for partial in jnp.tanh(free):  # the Durbin-Levinson recursion
            a = jnp.append(a - partial * a[::-1], partial)
        return a.reshape(self.value.shape)


def _partial_autocorrelations(coefficients: Any) -> Float[Array, " order"]:
    """The Durbin-Levinson recursion, backward."""
    a, found = coefficients.reshape(-1), []
    while len(a):
        found.append(last := a[-1])
        a = (a[:-1] + last * a[:-1][::-1]) / (1 - last**2)
    return namespace(coefficients).stack(found[::-1])


def _as_square(value: ArrayLike, name: str) -> Float[AnyArray, "n n"]:
    matrix = as_floats(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    EAGER.finite(matrix, name)
    return matrix


def _singular(xp: Any, matrix: Any) -> Any:
    try:
        xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return True
    return False


def as_parameters(params: PyTree) -> PyTree:
    """Convert every number to an array of floats, so that a start of `1` is fitted as `1.0` is."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, complex) or (eqx.is_array(leaf) and jnp.iscomplexobj(leaf)):
            raise ValueError("params must hold real numbers, but holds complex ones.")
        if type(leaf) in (int, float):
            return jnp.asarray(float(leaf))
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf.astype(float)
        return leaf

    params = jax.tree.map(convert, params)
    if not sum(leaf.size for leaf in jax.tree.leaves(params) if eqx.is_inexact_array(leaf)):
        raise ValueError("params holds no number to fit.")
    return params


def unwrapped(params: PyTree) -> PyTree:
    """The starting values, as `build` takes them."""
    return _map(lambda node: node.value if _is_constraint(node) else node, params)


class Coordinates:
    """The free coordinates of `params`. Leaves that are not numbers pass through.

    With `on_host`, `start` and `scale` use NumPy alone, and the other methods cannot be used.
    """

    def __init__(self, params: PyTree, *, on_host: bool = False):
        def convert(leaf: Any) -> Any:
            if on_host:  # in the precision that `jit` would give it
                return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return jnp.asarray(leaf)

        numbers, self.others = eqx.partition(params, _is_fitted, is_leaf=_is_constraint)
        self._numbers = jax.tree.map(convert, numbers)
        free = _map(
            lambda node: node._unconstrained() if _is_constraint(node) else node, self._numbers
        )
        self._free_start, parts = free, jax.tree.leaves(free)
        if on_host:
            self.start: Any = np.concatenate([np.ravel(part) for part in parts])
        else:
            with jax.numpy_dtype_promotion("standard"):
                self.start, self.unravel = ravel_pytree(free)
        self.dtypes = [part.dtype for part in parts]
        leaves = jax.tree.leaves(self._numbers, is_leaf=_is_constraint)
        sizes = [part.size for part in parts]
        self._unitless = np.repeat([_is_constraint(leaf) for leaf in leaves], sizes)

    def numbers(self, x: Vector) -> PyTree:
        def constrain(node: Any, free: Array) -> Array:
            return node._constrained(free) if _is_constraint(node) else free

        return _map(constrain, self._numbers, self.unravel(x))

    def params(self, x: Vector) -> PyTree:
        return eqx.combine(self.numbers(x), self.others)

    def scale(self, x: Vector) -> Vector:
        """A guess at each coordinate's typical step.

        It is 1 for a plain number between 1 and 10, since that may be a logarithm.
        """
        xp = namespace(x)
        size = xp.maximum(abs(x), abs(self.start))
        plain = xp.where(size > 0, xp.maximum(xp.minimum(size, 1), abs(x) / 10), 1)
        return xp.where(self._unitless, 1, plain)

    def start_checks(self) -> list[tuple[Bool[Array, ""], str]]:
        """Whether each leaf is a valid start, and what to say if it is not."""
        xp, wrong = namespace(self.start), "is not finite, or breaks its constraint."
        return [
            (xp.isfinite(free).all(), f"params{jax.tree_util.keystr(path)} {wrong}")
            for path, free in jax.tree.leaves_with_path(self._free_start)
        ]

    def linearize(self, x: Vector) -> "Linearized":
        def flat(x: Array) -> tuple[Array, PyTree]:
            numbers = self.numbers(x)
            with jax.numpy_dtype_promotion("standard"):
                return ravel_pytree(numbers)[0], numbers

        jacobian, numbers = jax.jacfwd(flat, has_aux=True)(x)
        return Linearized(numbers, jacobian)


class Linearized(NamedTuple):
    """The constrained values at a point, and their Jacobian in the coordinates."""

    numbers: PyTree
    jacobian: Float[Array, "values n"]


def _root_of_values(
    end: Linearized, start: Linearized, hessian: HessianEstimate
) -> tuple[Float[Array, "values n"], Bool[Array, " values"]]:
    """A square root of the covariance of the constrained values, and which are undetermined."""
    # At a bound a derivative may underflow, so the dependencies are found at the start too.
    depends = (end.jacobian != 0) | (start.jacobian != 0)
    return matmul(end.jacobian, hessian.root.T), (depends & hessian.undetermined[None, :]).any(1)


def covariance(
    end: Linearized, start: Linearized, hessian: HessianEstimate
) -> Float[Array, "values values"]:
    """That of all the constrained values in a row, with an infinite variance if undetermined."""
    xp, (root, unknown) = namespace(end.jacobian), _root_of_values(end, start, hessian)
    root = xp.where(unknown[:, None], 0, root)
    return xp.where(xp.diag(unknown), xp.inf, matmul(root, root.T))


def names_of(params: PyTree) -> tuple[str, ...]:
    """One for each fitted value, in the order of `covariance`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(unwrapped(params)):
        label = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        indices = np.ndindex(leaf.shape) if eqx.is_inexact_array(leaf) else ()
        names += [label + str(list(index)) * bool(index) for index in indices]
    return tuple(names)


def standard_errors(end: Linearized, start: Linearized, hessian: HessianEstimate) -> PyTree:
    """Those of the constrained values, by the delta method; infinite if undetermined."""
    xp, (root, undetermined) = namespace(end.jacobian), _root_of_values(end, start, hessian)
    errors = xp.where(undetermined, xp.inf, _norms(root))
    leaves, structure = jax.tree.flatten(end.numbers)
    parts = xp.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(structure, [e.reshape(x.shape).astype(x.dtype) for e, x in pairs])


def _norms(rows: Float[Array, "m n"]) -> Float[Array, " m"]:
    """The rows are scaled first, since in float32 the square of a small error underflows."""
    largest, xp = abs(rows).max(1), namespace(rows)
    return largest * xp.linalg.norm(rows / xp.where(largest > 0, largest, 1)[:, None], axis=1)


def _is_constraint(node: Any) -> bool:
    return isinstance(node, AbstractConstraint)


def _is_fitted(node: Any) -> bool:
    return _is_constraint(node) or eqx.is_inexact_array(node)


def _map(function: Any, tree: PyTree, *others: PyTree) -> PyTree:
    return jax.tree.map(function, tree, *others, is_leaf=_is_constraint)
