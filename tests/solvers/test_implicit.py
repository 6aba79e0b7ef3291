"""The implicit derivative of a root, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cfilt._solvers.implicit import implicit_root


def root(x, args, residual):
    return implicit_root(x, args, residual=residual, solve=jnp.linalg.solve)


def cube_root(a):
    return root(jax.lax.stop_gradient(jnp.cbrt(a)), a, lambda x, a: x**3 - a)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_first_two_derivatives_of_a_cube_root_under_vmap(derivative):
    a = np.array([0.5, 8.0])
    first, second = derivative(cube_root), derivative(derivative(cube_root))
    assert_allclose(jax.jit(jax.vmap(first))(a), a ** (-2 / 3) / 3, rtol=1e-12)
    assert_allclose(jax.jit(jax.vmap(second))(a), -2 / 9 * a ** (-5 / 3), rtol=1e-12)


def test_within_a_scan_the_second_derivative_is_right_or_refused():
    def scanned(a):
        return jax.lax.scan(lambda a, _: (cube_root(a), None), a, length=1)[0]

    assert_allclose(jax.grad(scanned)(8.0), 1 / 12, rtol=1e-12)
    assert_allclose(jax.jacfwd(jax.jacfwd(scanned))(8.0), -1 / 144, rtol=1e-12)
    try:
        assert_allclose(jax.hessian(scanned)(8.0), -1 / 144, rtol=1e-12)
    except ValueError as error:
        refusal = str(error)
    else:
        return
    assert "jax.jacfwd for both" in refusal


def test_a_matrix_root_with_a_jacobian_that_is_not_symmetric():
    A, B, weights = np.random.default_rng(0).normal(size=(3, 2, 2))
    X = np.linalg.solve(A, B)

    def score(A, B):
        args = {"A": A, "B": B, "count": jnp.int32(1)}
        return (weights * root(X, args, lambda X, p: p["A"] @ X - p["B"])).sum()

    adjoint = np.linalg.solve(A.T, weights)
    assert_allclose(jax.jit(jax.grad(score, (0, 1)))(A, B), [-adjoint @ X.T, adjoint], rtol=1e-12)


def test_the_derivative_of_the_search_is_ignored():
    assert jax.grad(lambda x: root(x, jnp.ones(()), lambda x, a: x - a))(1.0) == 0


def test_the_residual_is_not_traced_unless_a_derivative_is_taken():
    assert jax.jit(lambda a: root(a, a, lambda *_: pytest.fail("traced")))(2.0) == 2
