"""Continuous Lyapunov equations, by LU factorization.

They may be coupled, one for each mode of a Markov jump linear system. Their
solution also tests that system's mean-square stability. See Costa, Fragoso and Todorov,
"Continuous-Time Markov Jump Linear Systems".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.linalg import diagonals, matmul

Rates = Float[Array, "modes modes"]
PerMode = Float[Array, "modes n n"]


def mix(weights: Rates, matrices: PerMode) -> PerMode:
    """`sum_j weights[i, j] matrices[j]`."""
    return matmul(weights, matrices.reshape(len(matrices), -1)).reshape(matrices.shape)


def lyapunov_operator(closed: PerMode, rates: Rates, X: PerMode) -> PerMode:
    """The unforced rate of the moments. They flow *into* a mode, so the rates are transposed."""
    CX = jax.vmap(matmul)(closed, X)
    return CX + CX.mT + mix(rates.T, X)


def adjoint_lyapunov_operator(closed: PerMode, rates: Rates, Y: PerMode) -> PerMode:
    """The unforced rate of the costates, backward in time."""
    return lyapunov_operator(closed.mT, rates.T, Y)


class Lyapunov(NamedTuple):
    """One LU factorization, over the upper triangles of all modes, serves all three methods."""

    closed: PerMode
    rates: Rates
    factors: tuple[Float[Array, "size size"], Int[Array, " size"]]

    def moments(self, noise: PerMode) -> PerMode:
        """Solve `lyapunov_operator(X) + noise = 0`."""
        return self._solve(noise, adjoint=False)

    def costates(self, weight: PerMode) -> PerMode:
        """Solve `adjoint_lyapunov_operator(Y) + weight = 0`."""
        return self._solve(weight, adjoint=True)

    def is_stable(self) -> Bool[Array, ""]:
        """Do all second moments decay?

        They do exactly if positive definite noise gives positive definite moments. A first solve
        finds a size for that noise in each state's own units. Noise that is lost in the rounding
        of the moments proves nothing, so a marginal system counts as unstable.
        """
        fixed = lax.stop_gradient(self)
        identity = jnp.eye(self.closed.shape[-1], dtype=self.closed.dtype)[None]
        sizes = diagonals(fixed.moments(jnp.broadcast_to(identity, self.closed.shape)))
        X = fixed.moments(identity * (sizes / sizes.max())[:, None, :])
        term_sizes = diagonals(lyapunov_operator(abs(fixed.closed), abs(fixed.rates), abs(X)))
        resolved = 8 * jnp.finfo(X.dtype).eps * term_sizes < sizes / sizes.max()
        return (resolved & (sizes > 0)).all() & jnp.isfinite(jnp.linalg.cholesky(X)).all()

    def _solve(self, forcing: PerMode, adjoint: bool) -> PerMode:
        modes, n, _ = forcing.shape
        operator = adjoint_lyapunov_operator if adjoint else lyapunov_operator

        def apply(x: Array) -> Array:
            X = _unpack(x.reshape(modes, -1), n)
            return _pack(operator(self.closed, self.rates, X)).ravel()

        solution = lax.custom_linear_solve(
            apply,
            -_pack(forcing).ravel(),
            solve=lambda _, b: lu_solve(self.factors, b, trans=int(adjoint)),
            transpose_solve=lambda _, b: lu_solve(self.factors, b, trans=int(not adjoint)),
        )
        return _unpack(solution.reshape(modes, -1), n)


def factor_coupled_lyapunov(
    closed: PerMode, rates: Rates, included: Bool[Array, " modes"]
) -> Lyapunov:
    """A mode that is not `included` is replaced by a stable one, and must be out of reach."""
    modes, n, _ = closed.shape
    size, dtype = n * (n + 1) // 2, closed.dtype
    speed = lax.stop_gradient(abs(closed).max())
    stand_in = -jnp.where(speed > 0, speed, 1) * jnp.eye(n, dtype=dtype)
    closed = jnp.where(included[:, None, None], closed, stand_in[None])
    basis = _unpack(jnp.eye(size, dtype=dtype), n)

    def block(C: Float[Array, "n n"]) -> Float[Array, "size size"]:
        CX = jax.vmap(lambda X: matmul(C, X))(basis)
        return _pack(CX + CX.mT).T

    blocks = jax.vmap(block)(lax.stop_gradient(closed))
    within = jnp.eye(modes, dtype=dtype)[:, None, :, None] * blocks[:, :, None, :]
    between = jnp.kron(lax.stop_gradient(rates).T, jnp.eye(size, dtype=dtype))
    return Lyapunov(closed, rates, lu_factor(within.reshape(between.shape) + between))


def factor_lyapunov(closed: Float[Array, "n n"]) -> Lyapunov:
    """The Lyapunov equation of a system with a single mode."""
    return factor_coupled_lyapunov(closed[None], jnp.zeros((1, 1), closed.dtype), jnp.ones(1, bool))


def _pack(X: Float[Array, "count n n"]) -> Float[Array, "count size"]:
    """Upper triangles, scaled to keep inner products: an adjoint is then a transpose."""
    n = X.shape[-1]
    rows, columns = np.triu_indices(n)
    weights = np.where(rows == columns, 1, np.sqrt(2)).astype(X.dtype)
    return X.reshape(len(X), -1)[:, rows * n + columns] * weights[None]


def _unpack(x: Float[Array, "count size"], n: int) -> Float[Array, "count n n"]:
    rows, columns = np.triu_indices(n)
    places = np.zeros((n, n), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    weights = np.where(np.eye(n), 1, np.sqrt(0.5)).astype(x.dtype)
    return x[:, places] * weights[None]
