"""Between a pytree of parameters and the one vector that an optimizer moves."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from cfilt._experiment.fitting.constraints import AbstractConstraint
from cfilt._experiment.fitting.curvature import Curvature
from cfilt._math.matrices import matmul


def as_parameters(params: PyTree) -> PyTree:
    """Every number as an array of floats, since a start of `1` is meant to move as `1.0` is."""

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
    """The free coordinates of `params`. Leaves that are not numbers pass through."""

    def __init__(self, params: PyTree):
        self._numbers, self.others = eqx.partition(params, _is_fitted, is_leaf=_is_constraint)
        free = _map(lambda node: node._free() if _is_constraint(node) else node, self._numbers)
        with jax.numpy_dtype_promotion("standard"):
            self.start, self.unravel = ravel_pytree(free)
        leaves = jax.tree.leaves(self._numbers, is_leaf=_is_constraint)
        sizes = [leaf.size for leaf in jax.tree.leaves(free)]
        self._unitless = np.repeat([_is_constraint(leaf) for leaf in leaves], sizes)

    def numbers(self, x: Float[Array, " n"]) -> PyTree:
        def constrain(node: Any, free: Array) -> Array:
            return node._constrained(free) if _is_constraint(node) else free

        return _map(constrain, self._numbers, self.unravel(x))

    def params(self, x: Float[Array, " n"]) -> PyTree:
        return eqx.combine(self.numbers(x), self.others)

    def scale(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """A guess at how far each coordinate must move to matter.

        A plain number between 1 and 10 or so may well be a logarithm, for which 1 is far.
        """
        size = jnp.maximum(abs(x), abs(self.start))
        plain = jnp.where(size > 0, jnp.maximum(jnp.minimum(size, 1), abs(x) / 10), 1)
        return jnp.where(self._unitless, 1, plain)

    def standard_errors(self, x: Float[Array, " n"], curvature: Curvature) -> tuple[PyTree, PyTree]:
        """Of the constrained values, by the delta method; and which of them are determined."""

        def flat(x: Array) -> Array:
            return ravel_pytree(self.numbers(x))[0]

        # At a bound a derivative may underflow, so what depends on what is read at the start too.
        jacobians = jax.vmap(jax.jacfwd(flat))(jnp.stack([x, self.start]))
        lost = ((jacobians != 0).any(0) & curvature.undetermined[None, :]).any(1)
        errors = jnp.where(lost, jnp.inf, _norms(matmul(jacobians[0], curvature.root.T)))
        tree = ravel_pytree(self.numbers(x))[1](errors)
        return tree, jax.tree.map(jnp.isfinite, tree)


def _norms(rows: Float[Array, "m n"]) -> Float[Array, " m"]:
    """Scaled first: in float32 the square of a small variance's error underflows."""
    largest = abs(rows).max(1)
    return largest * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1)[:, None], axis=1)


def _is_constraint(node: Any) -> bool:
    return isinstance(node, AbstractConstraint)


def _is_fitted(node: Any) -> bool:
    return _is_constraint(node) or eqx.is_inexact_array(node)


def _map(function: Any, tree: PyTree, *others: PyTree) -> PyTree:
    return jax.tree.map(function, tree, *others, is_leaf=_is_constraint)
