"""The LDL factorization of a large matrix, where LAPACK cannot skip a pivot, and `solve`."""

import jax
import numpy as np
import pytest

from cfilt._base.linalg import ldl, solve
from support.problems import assert_close, covariance

SIZE = 40


@jax.jit
def solved(S, b, direction):
    """The factors, and `b' S^-1 b` with its derivative along `direction`."""
    value, gradient = jax.value_and_grad(lambda S: (b * ldl(S).solve(b)).sum())(S)
    return ldl(S), value, (gradient * direction).sum()


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-3)])
@pytest.mark.parametrize("kind", ["definite", "masked", "dependent"])
def test_a_large_matrix_is_factored_with_its_derivative(kind, x64, tolerance):
    rng, kept = np.random.default_rng(0), np.arange(SIZE) != (SIZE if kind == "definite" else 7)
    rows = np.eye(SIZE)[:, kept]
    rows[7, 3] += kind == "dependent"
    own, change = (covariance(rng, kept.sum()) for _ in range(2))
    b = rng.normal(size=(kept.sum(), 1))
    S = rows @ own @ rows.T
    with jax.enable_x64(x64):
        (L_inv, D, DLt), value, slope = jax.device_get(solved(S, rows @ b, rows @ change @ rows.T))
    np.testing.assert_array_equal(D > 0, kept)
    assert_close(L_inv @ S @ L_inv.T, np.diag(D), tolerance)
    assert_close(np.triu(DLt), np.triu(L_inv @ S), tolerance)
    x = np.linalg.solve(own, b)
    assert_close(value, (b * x).sum(), tolerance)
    assert_close(slope, -(x.T @ change @ x).item(), tolerance)


def test_a_general_solve_pivots_and_has_the_determinant():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(5, 5)) * (1 - np.eye(5)), rng.normal(size=(5, 2))
    X, log_determinant = solve(A, B)
    np.testing.assert_allclose(X, np.linalg.solve(A, B), 1e-12)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(A)[1], 1e-12)
    slope = jax.grad(lambda A: solve(A, B)[1])(A)
    np.testing.assert_allclose(slope, np.linalg.inv(A).T, 1e-10)
