"""The algebra of the ensemble transform Kalman filter (ETKF), with the symmetric square root.

`Y` holds the members' whitened deviations in the measurement, a row for each, divided by the root
of one less than their number. See Hunt, Kostelich and Szunyogh, "Efficient data assimilation for
spatiotemporal chaos: a local ensemble transform Kalman filter".

The derivative of `eigh` is NaN at repeated eigenvalues, which an ensemble always has. So the
eigenvectors only serve as a fixed basis, in which the derivatives of a matrix root are plain.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cfilt._base.control_flow import displacement, nondifferentiable, with_deferred_derivative
from cfilt._base.linalg import diagonal, ldl, matmul, matvec, outer, sandwich, squared, vecmat
from cfilt._base.stats import standard_normal

Square = Float[Array, "k k"]

_THIRD_ORDER = "Ensemble has derivatives up to the second order only."
_MOST_ROUNDING = 1e-3  # of the unit eigenvalues, from the rounding of `Y Y'`
_FEWEST_TO_VECTORIZE = 16  # members
_MOST_FOR_ITERATION = 1e3  # as an eigenvalue of `Y Y'`


class EnsembleTransform(NamedTuple):
    """The mean moves by `weights' X`, and the deviations `X` become `X + U core U' X`."""

    weights: Float[Array, " members"]
    U: Float[Array, "members k"] | None  # None for the identity
    core: Square

    def increments(self, X: Float[Array, "members n"]) -> Float[Array, "members n"]:
        """What it adds to each member."""
        if self.U is None:
            return matmul(self.weights[None] + self.core, X)
        return vecmat(self.weights, X)[None] + matmul(
            self.U, matmul(self.core, matmul(self.U.T, X))
        )

    def shrinking(self) -> Float[Array, "members members"]:
        return self.core if self.U is None else sandwich(self.U, self.core)


def ensemble_transform(
    Y: Float[Array, "members m"], residual: Float[Array, " m"]
) -> EnsembleTransform:
    """It works with the smaller of `Y Y'` and `Y' Y`. `residual` is whitened."""
    scaled = residual / math.sqrt(len(Y) - 1)
    if len(Y) > len(residual):
        V, values = _eigenvectors(Y.T)
        columns = matmul(Y, V)
        inverse, _, inverse_sum = _functions_of(columns.T, values)
        weights = matvec(columns, matvec(inverse, vecmat(scaled, V)))
        return EnsembleTransform(weights, columns, -inverse_sum)
    fixed = lax.stop_gradient((Y, scaled))
    gram = squared(fixed[0])
    bound = jnp.sqrt((gram**2).sum())  # of its eigenvalues
    values = lax.cond(
        unvmap_any(~(bound < _MOST_FOR_ITERATION)),
        lambda: _by_eigenvectors(*fixed),
        lambda: _by_iteration(gram, bound, matvec(*fixed)),
    )
    return with_deferred_derivative(values, _by_eigenvectors, Y, scaled)


def _by_iteration(
    gram: Square, bound: Float[Array, ""], pull: Float[Array, " k"]
) -> EnsembleTransform:
    """The Newton-Schulz iteration for an inverse root, which is several times faster than `eigh`.

    Each step is scaled for the range of the eigenvalues. See Chen and Chow, "A stable scaling of
    Newton-Schulz for improving the sign function computation of a Hermitian matrix".
    """
    identity, eps = np.eye(len(gram), dtype=gram.dtype), float(jnp.finfo(gram.dtype).eps)

    def factor(product: Square, least: Array) -> tuple[Square, Array]:
        """`least` bounds the roots of the product's eigenvalues, which tend to one, from below."""
        scale = 3 / (1 + least + least**2)
        root = jnp.sqrt(scale)
        return root / 2 * (3 * identity - scale * product), root / 2 * least * (
            3 - scale * least**2
        )

    def improved(so_far: tuple[Square, Square, Array]) -> tuple[Square, Square, Array]:
        root, inverse, least = so_far
        step, least = factor(matmul(inverse, root), least)
        return matmul(root, step), matmul(step, inverse), least

    C, scale = (identity + gram) / (1 + bound), lax.rsqrt(1 + bound)
    first, least = factor(C, scale)
    start = matmul(C, first), first, least
    # The last step squares the error, and need not improve the root.
    root, inverse, least = lax.while_loop(
        lambda x: unvmap_any((1 - x[2]) ** 2 > 4 * eps), improved, start
    )
    inverse = scale * matmul(factor(matmul(inverse, root), least)[0], inverse)
    return EnsembleTransform(matvec(inverse, matvec(inverse, pull)), None, inverse - identity)


def _by_eigenvectors(Y: Float[Array, "members m"], scaled: Float[Array, " m"]) -> EnsembleTransform:
    U, values = _eigenvectors(Y)
    rows = matmul(U.T, Y)
    inverse, inverse_root, _ = _functions_of(rows, values)
    first = matvec(inverse, matvec(rows, scaled))
    # One refinement, since a precise sensor's large residual magnifies the rounding of `rows`.
    weights = matvec(U, first + matvec(inverse, matvec(rows, scaled - vecmat(first, rows)) - first))
    return EnsembleTransform(
        weights, None, sandwich(U, inverse_root - np.eye(len(U), dtype=Y.dtype))
    )


def _eigenvectors(rows: Float[Array, "k j"]) -> tuple[Square, Float[Array, " k"]]:
    """Those of `rows rows'`, and its eigenvalues. A very precise sensor needs the SVD."""
    rows = lax.stop_gradient(rows)

    def by_eigh() -> tuple[Square, Array]:
        values, vectors = jnp.linalg.eigh(squared(rows), symmetrize_input=False)
        return vectors, jnp.maximum(values, 0)

    def by_svd() -> tuple[Square, Array]:
        vectors, values, _ = jnp.linalg.svd(rows, full_matrices=False)
        return vectors, values**2

    is_precise = (rows**2).sum() * jnp.finfo(rows.dtype).eps > _MOST_ROUNDING
    return lax.cond(unvmap_any(is_precise), by_svd, by_eigh)


def _functions_of(rows: Float[Array, "k j"], values: Float[Array, " k"]) -> tuple[Square, ...]:
    """`C^-1`, `S^-1` and `(C + S)^-1`, where `S S = C = I + rows rows'` is diagonal."""
    C, S = 1 + values, jnp.sqrt(1 + values)
    inverses = tuple(jnp.diag(1 / each) for each in (C, S, C + S))
    return with_deferred_derivative(inverses, _taylor_polynomials, rows, values)


def _taylor_polynomials(
    rows: Float[Array, "k j"], values: Float[Array, " k"]
) -> tuple[Square, ...]:
    """`_functions_of`, to second order in a change of `rows`."""
    C, S = 1 + values, jnp.sqrt(1 + values)
    of_C = displacement(nondifferentiable(squared(rows), _THIRD_ORDER, beyond=2))
    # A Sylvester equation, `S dS + dS S = dC - dS dS`, which is diagonal in this basis.
    sums = S[:, None] + S[None, :]
    of_S = (of_C - matmul(of_C / sums, of_C / sums)) / sums

    def inverse(entries: Float[Array, " k"], change: Square) -> Square:
        relative = change / entries[:, None]
        identity = np.eye(len(entries), dtype=entries.dtype)
        return (identity - relative + matmul(relative, relative)) / entries[None, :]

    return inverse(C, of_C), inverse(S, of_S), inverse(C + S, of_C + of_S)


def sequential_innovations(
    Y: Float[Array, "members m"], residual: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Each component's residual given those before it, and its variance, under `I + Y' Y`."""
    members, m = Y.shape
    if m <= members:
        L_inv, D, _ = ldl(np.eye(m, dtype=Y.dtype) + squared(Y.T), jnp.zeros(m, Y.dtype))
        return matvec(L_inv, residual), jnp.maximum(D, 1)

    def potter(so_far: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[tuple, tuple]:
        """Potter's square-root update, in the space of the members."""
        (mean, root), (y, value) = so_far, entry
        a = y @ root
        variance, innovation, direction = 1 + (a * a).sum(), value - (y * mean).sum(), root @ a
        root = root - _outer_as_sum(direction / (variance + jnp.sqrt(variance)), a)
        return (mean + direction * (innovation / variance), root), (innovation, variance)

    start = jnp.zeros(members, Y.dtype), jnp.eye(members, dtype=Y.dtype)
    return lax.scan(potter, start, (Y.T, residual))[1]


def _outer_as_sum(u: Float[Array, " k"], v: Float[Array, " k"]) -> Square:
    """`outer`, with a second term of zero. LLVM vectorizes a sum, but not a small outer product."""
    if len(u) < _FEWEST_TO_VECTORIZE:
        return outer(u, v)
    left, right = lax.optimization_barrier(
        (jnp.stack([u, jnp.zeros_like(u)], 1), jnp.stack([v, v]))
    )
    return (left[:, :, None] * right[None]).sum(1)


def random_rotation(
    key: PRNGKeyArray, members: int, dtype: np.dtype
) -> Float[Array, "members members"]:
    """A uniformly random orthogonal matrix that keeps the members' mean.

    See Sakov and Oke, "Implications of the form of the ensemble transformation in the ensemble
    square root filters".
    """
    Q, R = jnp.linalg.qr(standard_normal(key, (members - 1, members - 1), dtype))
    Q = Q * jnp.where(diagonal(R) < 0, -1, 1).astype(dtype)[None, :]
    basis = np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].astype(dtype)
    return 1 / members + sandwich(jnp.asarray(basis), Q)


def gaspari_cohn_root(r: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root of the taper, at `r` half-widths. It is smooth where it reaches zero, at 2.

    See Gaspari and Cohn, "Construction of correlation functions in two and three dimensions".
    """
    near, far = jnp.where(r < 1, r, 0), jnp.where((r >= 1) & (r < 2), r, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    tail = (2 - far) ** 2 * jnp.sqrt((far**2 + 2 * far - 1 / 2) / (12 * far))
    return jnp.where(r < 1, jnp.sqrt(inner), tail)
