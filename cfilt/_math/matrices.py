"""Matrix products that keep a loop in one piece.

On a CPU, XLA compiles a whole `scan` into one native loop only if its body holds no library
call, and `@` is one. Small products are therefore written as broadcast-and-sum.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# From this many terms XLA hands a sum to a library in any case, and `@` is the faster call.
_LIBRARY_SIZE = 4096
# XLA splits a longer sum into two kernels; for a matrix and a vector `@` then does better.
_LONGEST_SUM = 32
# LLVM vectorizes a product whose rows fill whole registers. From this many terms, padding pays.
_LANES, _PADDED_SIZE = 4, 200


def in_whole_registers(length: int) -> int:
    return length + -length % _LANES if length > _LANES else length


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    columns = b.shape[1]
    if a.size * columns >= _LIBRARY_SIZE:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    padded = in_whole_registers(columns)
    if columns < padded and _PADDED_SIZE <= a.size * padded < _LIBRARY_SIZE:
        wide = matmul(a, lax.optimization_barrier(pad_to(b, padded)))
        return lax.optimization_barrier(wide)[:, :columns]
    return (a[:, :, None] * b[None, :, :]).sum(1)


def matvec(a: Float[Array, "i j"], v: Float[Array, " j"]) -> Float[Array, " i"]:
    if len(v) <= _LONGEST_SUM and a.size < _LIBRARY_SIZE:
        return (a * v[None, :]).sum(1)
    return jnp.matmul(a, v, precision=lax.Precision.HIGHEST)


def vecmat(v: Float[Array, " i"], a: Float[Array, "i j"]) -> Float[Array, " j"]:
    if len(v) <= _LONGEST_SUM and a.size < _LIBRARY_SIZE:
        return (v[:, None] * a).sum(0)
    return jnp.matmul(v, a, precision=lax.Precision.HIGHEST)


def sandwich(a: Float[Array, "i j"], b: Float[Array, "j j"]) -> Float[Array, "i i"]:
    """`a b a'`."""
    return matmul(matmul(a, b), a.T)


def outer(u: Float[Array, " i"], v: Float[Array, " j"]) -> Float[Array, "i j"]:
    return u[:, None] * v[None, :]


def diagonal(a: Float[Array, "i j"]) -> Float[Array, " i"]:
    # A strided slice, because the gradient of `jnp.diagonal` is a scatter, which does not fuse.
    rows, columns = a.shape
    return lax.slice(a.reshape(-1), (0,), (rows * columns,), (columns + 1,))


def symmetrize(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    symmetric = (a + a.mT) / 2
    # XLA would repeat a large transpose for each use of the result.
    return lax.optimization_barrier(symmetric) if a.shape[-1] > _LONGEST_SUM else symmetric


def restrict(a: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """`a` with zeros in the rows and columns that are not kept."""
    return jnp.where(kept[:, None] & kept[None, :], a, 0)


def pad_to(a: Array, *shape: int, fill: float = 0) -> Array:
    """Extend the trailing axes of `a` to `shape`."""
    target = a.shape[: a.ndim - len(shape)] + shape
    if a.shape == target:
        return a
    widths = [(0, want - have, 0) for have, want in zip(a.shape, target, strict=True)]
    return lax.pad(a, jnp.asarray(fill, a.dtype), widths)


def entry(a: Array, j: Array) -> Array:
    """`a[j]`, without the wrapping of a negative index."""
    return lax.dynamic_index_in_dim(a, j, keepdims=False, allow_negative_indices=False)


def with_entry(a: Array, j: Array, value: Array) -> Array:
    """`a` with `value` as its `entry` at `j`."""
    return lax.dynamic_update_index_in_dim(a, value, j, 0, allow_negative_indices=False)
