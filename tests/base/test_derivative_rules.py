"""Each custom derivative rule, in the second order, against differences of the first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cfilt
from cfilt._base import batching, control_flow
from cfilt._base.control_flow import nondifferentiable, with_deferred_derivative, with_derivative_of
from cfilt._gaussian.mixture import _clipped
from support.problems import assert_close

TIMES = np.array([0.3, 0.9, 1.4, 2.5])
DATA = {"y": cfilt.Series(TIMES, [-0.2, -1, 0.6, -0.2])}


def second_derivative(function, first=jax.grad, at=0.9, step=1e-5):
    """By autodiff, and by differences of the first derivative."""
    both = jax.jit(lambda s: jax.jvp(first(function), (s,), (1.0,)))
    expected = (both(at + step)[0] - both(at - step)[0]) / (2 * step)
    assert abs(expected) > 1e-3
    return both(at)[1], expected


def sine_scan(x):
    return batching.sequential_vmap_scan(lambda c, v: (jnp.sin(c + v), None), x[0], x)[0]


def clipped(x):
    """Two equal eigenvalues within the limits, and one beyond them."""
    v = jnp.append(x, 1)
    return _clipped(0.5 * jnp.eye(3) + jnp.outer(v, v))[0, :2]


RULES = {
    "with_derivative_of": lambda x: with_derivative_of(lax.stop_gradient(jnp.sin(x)), jnp.sin(x)),
    "deferred": lambda x: with_deferred_derivative(lax.stop_gradient(jnp.sin(x)), jnp.sin, x),
    "fori_loop_with_jvp": lambda x: control_flow.fori_loop_with_jvp(
        lambda _, v: jnp.sin(v), x, jnp.int32(3), (2, 2)
    ),
    "bounded_while_loop": lambda x: control_flow.bounded_while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1])), (jnp.int32(0), x), 4
    )[1],
    "sequential_vmap_scan": lambda x: jax.vmap(sine_scan)(jnp.outer(x, x)),
    "in_groups": jax.vmap(lambda v: batching.in_groups(lambda: jnp.sin(v), 1)),
    "gather_forward": lambda x: control_flow.gather_forward(x**2, jnp.array([1, 1])),
    "scale_unless_one": lambda x: control_flow._scaled_in_place(x**2, jnp.array(0.5)),
    "clipped": clipped,
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_within_a_scan(rule):
    """A scan's reverse mode drops the `custom_jvp` rules in its body."""

    def total(s):
        end = lax.scan(lambda x, _: (RULES[rule](s * x), None), jnp.array([0.7, 1.1]), length=2)[0]
        return (end**2).sum()

    np.testing.assert_allclose(*second_derivative(total), rtol=1e-6)


@pytest.mark.parametrize(
    "product",
    [
        lambda s, x: with_derivative_of(lax.stop_gradient(s * x), s * x),
        lambda s, x: with_deferred_derivative(lax.stop_gradient(s * x), lax.mul, s, x),
    ],
    ids=["with_derivative_of", "deferred"],
)
def test_a_rule_that_only_the_outer_derivative_meets(product):
    def total(a, s):
        def step(carry, _):
            power = product(s, carry[1])
            return (a * power, power), None

        return lax.scan(step, (0.0, 1.0), length=3)[0][0]  # a s**3

    assert_close(jax.jacfwd(jax.grad(total), 1)(1.0, 2.0), 12.0)


def test_a_deferred_formula_is_traced_only_for_a_derivative():
    def refuse(x):
        raise LookupError

    assert jax.jit(lambda x: with_deferred_derivative(2 * x, refuse, x))(1.0) == 2
    with pytest.raises(LookupError):
        jax.grad(lambda x: with_deferred_derivative(2 * x, refuse, x))(1.0)


def test_an_order_that_would_be_wrong_is_refused():
    def cube(x):
        return lax.scan(lambda c, _: (x * nondifferentiable(c, "no", beyond=1), None), x, length=2)[
            0
        ]

    assert_close(jax.grad(cube)(2.0), 12.0)
    with pytest.raises(ValueError, match=r"^no"):
        jax.hessian(cube)(2.0)
    with pytest.raises(ValueError, match="up to the second order only"):
        jax.eval_shape(jax.jacfwd(jax.hessian(clipped)), jnp.ones(2))


def moving(q, F=((0, 1), (0, -0.1))):
    sensors = {"y": cfilt.DiscreteSensor([[1, 0]], 0.1)}
    return cfilt.Model(cfilt.LinearSDE(jnp.array(F), q), sensors, cfilt.Gaussian([0, 0], 1))


@pytest.mark.slow
def test_the_likelihood_in_the_factored_form_and_through_a_solver():
    """Differences are taken of the exact discretization, since a solver's steps make them noisy."""

    def curvature(method):
        return second_derivative(
            lambda s: cfilt.log_likelihood(moving(s, [[0, 1], [-s, -0.1]]), DATA, method=method)
        )

    factored, expected = curvature(cfilt.Kalman("factored"))
    solved, _ = curvature(cfilt.Kalman(integrator=cfilt.Integrator(rtol=1e-11, atol=1e-12)))
    np.testing.assert_allclose([factored, solved], expected, rtol=1e-6)


@pytest.mark.slow
def test_the_smoothed_probabilities_of_a_switching_bank():
    def total(s):
        bank = cfilt.Bank([moving(0.01 * s), moving(5 * s)], rates=[[-0.2, 0.2], [0.2, -0.2]])
        return cfilt.smooth(bank, DATA).probabilities[:, 0].sum()

    np.testing.assert_allclose(*second_derivative(total, jax.jacfwd, 1.0), rtol=1e-6)
