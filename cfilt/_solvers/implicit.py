"""The derivative of a root, such as a minimum, by the implicit function theorem.

`lax.custom_root` is not used because it traces the residual and its linearization even where no
derivative is taken, which is slow if it solves an ODE. optimistix's rule solves with lineax, which
raises through a host callback.

Blondel et al., "Efficient and modular implicit differentiation".
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from cfilt._base.control_flow import displacement, nondifferentiable

Root = Float[Array, "*shape"]
Residual = Callable[[Root, PyTree], Root]
LinearSolver = Callable[[Float[Array, "n n"], Float[Array, " n"]], Float[Array, " n"]]

_RULE_LOST = (
    "A second derivative in reverse mode is not supported with an optimum that is found inside "
    "lax.scan, lax.map or a loop. Use jax.jacfwd for both derivatives, or jax.vmap for the loop."
)


@eqx.filter_custom_jvp
def implicit_root(x: Root, args: PyTree, *, residual: Residual, solve: LinearSolver) -> Root:
    """`x`, with the derivatives in `args` that keep `residual(x, args)` at zero.

    The derivative that `x` came with is ignored. `residual` must not close over a tracer.
    """
    # In reverse mode JAX replaces the rule by this body within a scan. Differentiating the body
    # again would give zero, so it refuses.
    for leaf in jax.tree.leaves(eqx.filter(args, eqx.is_inexact_array)):
        x = x + displacement(nondifferentiable(jnp.sum(leaf), _RULE_LOST)).astype(x.dtype)
    return x


@implicit_root.def_jvp
def _(primals: tuple, tangents: tuple, *, residual: Residual, solve: LinearSolver) -> tuple:
    # Calling the function again makes the higher derivatives right too.
    x, args = implicit_root(*primals, residual=residual, solve=solve), primals[1]
    _, change = eqx.filter_jvp(partial(residual, x), (args,), (tangents[1],))
    if change is None:
        return x, jnp.zeros_like(x)
    jacobian = jax.jacfwd(residual)(x, args).reshape(x.size, x.size)
    return x, -solve(jacobian, change.ravel()).reshape(x.shape)
