"""The stationary criterion of `cfilt.jump`, for a given gain."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.peers.scipy_jump import Modes, operator, stationary_probabilities
from cfilt import jump
from cfilt._design.jump.equations import System, cost_and_gradient, limiting_distribution
from oracles.jumping import (
    ALPHAS,
    CYCLE,
    EVEN,
    WEIGHTS,
    alike,
    bank_of,
    central_difference,
    growth_rate,
    planar,
)
from oracles.jumping import stationary as reference

GAIN, ZERO = np.array([[0.3, -0.1], [0.2, 0.4]]), np.zeros((2, 2))
STABLE = planar(1, decay=2.5)


def cost(modes, K, start=EVEN):
    return jump.cost(bank_of(modes, start), K, alpha=ALPHAS, weight=WEIGHTS)


def test_the_covariances_of_an_irreversible_chain():
    D = jump.error_covariance(bank_of(CYCLE), 1.5)
    assert_allclose(D.ravel(), [0.2350651, 1.1737826, 0.4103907], atol=5e-8)
    assert_allclose(jump.cost(bank_of(CYCLE), 0.834219, alpha=0.1), 0.5308671465, atol=5e-11)


def test_the_printed_equations_give_other_covariances_and_a_worse_gain():
    A, Q, S, V = (x.ravel() for x in CYCLE[:4])
    p = stationary_probabilities(CYCLE.rates)

    def printed(K):
        equations = np.diag(2 * (A - K * S)) + CYCLE.rates
        D = np.linalg.solve(equations, -(Q + K**2 * V))
        Y = np.linalg.solve(equations, -(1 + 0.1 * (K * S) ** 2))
        return D, p @ (Y * D * S) / (p @ (0.1 * (S**2 * D + V) + Y * V))

    assert_allclose(printed(1.5)[0], [0.3723952, 1.2343715, 0.3562429], atol=5e-8)
    K = 1.0
    for _ in range(200):
        K += 0.3 * (printed(K)[1] - K)
    assert_allclose(K, 0.874366, atol=5e-7)
    assert_allclose(jump.cost(bank_of(CYCLE), float(K), alpha=0.1), 0.5314476, atol=5e-8)


def test_simulated_errors_have_the_predicted_covariances():
    """Each path goes exactly from jump to jump."""
    rng, paths, K = np.random.default_rng(0), 200_000, 1.5
    A, Q, S, V = (x.ravel() for x in CYCLE[:4])
    mode, error, left = rng.integers(3, size=paths), np.zeros(paths), np.full(paths, 10.0)
    while left.any():
        stay = np.minimum(rng.exponential(-1 / np.diag(CYCLE.rates)[mode]), left)
        closed, noise = (A - K * S)[mode], (Q + K**2 * V)[mode]
        variance = noise * np.expm1(2 * closed * stay) / (2 * closed)
        error = np.exp(closed * stay) * error + rng.normal(scale=np.sqrt(variance))
        left = left - stay
        mode = (mode + (left > 0)) % 3
    for i, D in enumerate(jump.error_covariance(bank_of(CYCLE), K).ravel()):
        squares = error[mode == i] ** 2
        assert abs(squares.mean() - D) < 3 * squares.std() / np.sqrt(len(squares)) < 0.04 * D


def test_stable_modes_can_switch_into_an_infinite_cost():
    loop = np.array([[-1, 10.0], [0, -1]])
    rates = np.array([[-1, 1, 0], [1, -1, 0], [1, 0, -1.0]])
    modes = alike(loop, np.eye(2), np.eye(2), ZERO)._replace(rates=rates)
    modes.A[1] = loop.T
    assert_allclose(growth_rate(modes, ZERO), 3.2516572, atol=5e-8)
    pair = np.array([0.5, 0.5, 0])
    assert cost(modes, ZERO, pair) == np.inf
    assert cost(modes, 1.62 * np.eye(2), pair) == np.inf  # the edge is at half the growth rate
    assert 0 < cost(modes, 1.63 * np.eye(2), pair) < np.inf
    assert np.isposinf(jump.error_covariance(bank_of(modes, pair), ZERO)[:2]).all()


def test_the_cost_is_finite_exactly_where_second_moments_decay():
    rng, stable = np.random.default_rng(0), []
    for seed in range(60):
        modes, K = planar(seed), 0.5 * rng.normal(size=(2, 2))
        stable.append(growth_rate(modes, K) < 0)
        assert_allclose(cost(modes, K), reference(modes, K)[0] if stable[-1] else np.inf, 1e-9)
    assert 10 < sum(stable) < 50
    assert cost(alike([[0, 1], [-1, 0]], np.eye(2), np.eye(2), ZERO), ZERO) == np.inf


@pytest.mark.parametrize(
    ("rates", "start"),
    [
        ([[-3, 1, 2], [0, 0, 0], [0, 0, 0]], [1, 0, 0]),
        ([[-3, 1, 2], [0, 0, 0], [0, 0, 0]], [0.2, 0.7, 0.1]),
        ([[-1, 1, 0], [0, -2, 2], [0, 1, -1]], [1, 0, 0]),
        ([[0, 0, 0], [0, 0, 0], [0, 0, 0]], [0.3, 0, 0.7]),
    ],
    ids=["absorbing", "absorbing, other start", "transient", "no jumps"],
)
def test_the_start_decides_where_a_reducible_chain_ends(rates, start):
    modes, start = STABLE._replace(rates=np.array(rates, float)), np.array(start, float)
    expected, D = reference(modes, GAIN, start=start)
    assert np.isnan(D).any()
    assert_allclose(cost(modes, GAIN, start), expected, 1e-10)
    assert_allclose(jump.error_covariance(bank_of(modes, start), GAIN), D, 1e-10)


def test_an_unstable_mode_counts_only_if_it_is_visited():
    modes = STABLE._replace(
        A=STABLE.A.copy(), rates=np.array([[-1, 1, 0], [0, -2, 2], [0, 1, -1.0]])
    )
    modes.A[0] += 10 * np.eye(2)
    assert cost(modes, GAIN, EVEN) == np.inf
    start = np.array([0, 0.5, 0.5])
    assert_allclose(cost(modes, GAIN, start), reference(modes, GAIN, start=start)[0], 1e-10)


def test_an_overflow_is_a_failure_and_not_an_unstable_gain():
    slow = alike(-1e-10 * np.eye(2), 1e300 * np.eye(2), np.eye(2), ZERO)
    assert np.isnan(cost(slow, ZERO))
    with pytest.raises(RuntimeError, match="overflowed float64"):
        jump.error_covariance(bank_of(slow), ZERO)


def test_the_second_derivative_in_every_coefficient():
    def along(s):
        A, Q, S, V, rates = STABLE
        return Modes(s * A, s**2 * Q, S / s, s**3 * V, s**2 * rates), s * GAIN

    def expected(h):
        return central_difference(lambda k: reference(*along(1 + h + k))[0], 1e-4)

    second = jax.jit(jax.jacfwd(jax.jacfwd(lambda s: cost(*along(s)))))(1.0)
    assert_allclose(second, central_difference(expected, 1e-4), 1e-5)


def test_gradients_in_everything_under_jit_and_vmap():
    def total(modes, K, alpha, weight):
        return jump.cost(bank_of(modes), K, alpha=alpha, weight=weight)

    point, gains = (planar(0, decay=2.5), GAIN, ALPHAS, WEIGHTS), np.array([GAIN, 50 * GAIN * -1])
    both = jax.vmap(jax.value_and_grad(total, (0, 1, 2, 3)), (None, 0, None, None))
    values, gradients = jax.jit(both)(point[0], gains, *point[2:])
    assert growth_rate(point[0], gains[1]) > 0
    assert_allclose(values, [reference(*point)[0], np.inf], 1e-10)
    assert np.isnan(gradients[1][1]).all()

    rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(point)
    names = [*Modes._fields, "K", "alpha", "weight"]
    for k, (name, found) in enumerate(zip(names, jax.tree.leaves(gradients), strict=True)):
        direction = rng.normal(size=leaves[k].shape)
        if name in ("Q", "V", "weight"):
            direction = direction + direction.mT
        if name == "rates":
            direction -= np.diag(direction.sum(1))

        def moved(h, k=k, direction=direction):
            moved = [leaf + h * direction if j == k else leaf for j, leaf in enumerate(leaves)]
            return reference(*structure.unflatten(moved))[0]

        assert_allclose((found[0] * direction).sum(), central_difference(moved), 1e-6, err_msg=name)

    # The left side of the paper's (26), from its costates, is half the same gradient.
    def by_costates(system):
        return cost_and_gradient(
            system, limiting_distribution(system.rates, jax.numpy.asarray(EVEN)), GAIN
        )[1].gradient

    found = jax.jit(by_costates)(System(*point[0], ALPHAS, WEIGHTS))
    assert_allclose(found, gradients[1][0], 1e-10)


def test_the_conditions_of_the_second_theorem():
    def conditions(modes, K, weight):
        return jump.stability_conditions(bank_of(modes), K, alpha=ALPHAS, weight=weight)

    seen = []
    for seed in range(40):
        modes = planar(seed)
        found = conditions(modes, GAIN, WEIGHTS)
        if growth_rate(modes, GAIN) > 0:
            assert not found.hold.any()
            continue
        error_weight = WEIGHTS + ALPHAS[:, None, None] * (GAIN @ modes.S).mT @ (GAIN @ modes.S)
        Y = np.linalg.solve(operator(modes, GAIN).T, -error_weight.ravel()).reshape(3, 2, 2)
        dominated = np.linalg.eigvalsh(WEIGHTS + np.tensordot(modes.rates, Y, 1))[:, 0] > 0
        assert found.hold.tolist() == dominated.tolist()
        assert (np.linalg.eigvals(modes.A - GAIN @ modes.S).real.max(1)[dominated] < 0).all()
        seen += dominated.tolist()
    assert set(seen) == {True, False}

    modes = alike(np.diag([-1, 0]), np.eye(2), np.eye(2), ZERO)
    modes.A[1], modes.A[2] = np.diag([1, -1]), [[0, 1], [0, 0]]
    first_state = np.tile(np.diag([1.0, 0]), (3, 1, 1))
    assert conditions(modes, 3 * np.eye(2), first_state).detectable.tolist() == [False, True, True]
    modes.A[2] *= 1e-12  # the weight sees the second state, in whatever units
    modes.A[2, 1, 1] = 1
    assert conditions(modes, 3 * np.eye(2), first_state).detectable.tolist() == [False, True, True]
