"""`cfilt.jump` over a finite horizon."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import cfilt
from benchmarks.peers.scipy_jump import Modes
from cfilt import jump
from oracles.jumping import (
    ALPHAS,
    CYCLE,
    DOUBLE_INTEGRATOR,
    EVEN,
    WEIGHTS,
    bank_of,
    central_difference,
    finite,
    planar,
    stationary,
)

pytestmark = pytest.mark.slow

BASE, TIMES = planar(1, decay=0.5), 1 + 2 * np.linspace(0, 1, 17) ** 1.3
GAINS = np.random.default_rng(0).normal(size=(17, 2, 2)) / 2
TERMINAL = WEIGHTS[::-1]


class Oscillating(eqx.Module):
    """With a depth of zero it is constant, yet shares the compiled program of one that varies."""

    value: np.ndarray
    depth: np.ndarray
    frequency: float = eqx.field(static=True)

    def __call__(self, t, xp=jnp):
        return self.value * (1 + self.depth * xp.sin(self.frequency * t))


def oscillating(values, depth):
    return [Oscillating(value, np.array(depth), k + 1.0) for k, value in enumerate(values)]


def oscillating_bank(modes, depth):
    def model(i):
        F, Q, H, R = oscillating([part[i] for part in modes[:4]], depth)
        prior = cfilt.Gaussian(np.zeros(2), (i + 1) * np.eye(2))
        return cfilt.Model(cfilt.LinearSDE(F, Q), {"y": cfilt.ContinuousSensor(H, R)}, prior)

    return cfilt.Bank(map(model, range(3)), EVEN, modes.rates)


def criterion(depth, times=TIMES):
    alpha, weight = oscillating([ALPHAS, WEIGHTS], depth)
    return {"alpha": alpha, "weight": weight, "times": times, "terminal_weight": TERMINAL}


def between(gains, t):
    entries = [np.interp(t, TIMES, entry) for entry in np.reshape(gains, (len(TIMES), -1)).T]
    return np.reshape(entries, (2, 2))


def reference(gain):
    """For `BASE`, with the matrices, alpha and the weight all oscillating by half."""
    matrices, prices = oscillating(BASE[:4], 0.5), oscillating([ALPHAS, WEIGHTS], 0.5)

    def problem(t):
        modes = Modes(*(part(t, np) for part in matrices), BASE.rates)
        return modes, gain(t) if callable(gain) else between(gain, t), *(x(t, np) for x in prices)

    return finite(problem, TIMES, TERMINAL)


def test_the_cost_where_everything_varies():
    found = jump.cost(
        oscillating_bank(BASE, 0.5), lambda t: GAINS[0] * jnp.cos(t), **criterion(0.5)
    )
    assert_allclose(found, reference(lambda t: GAINS[0] * np.cos(t))[0], 1e-8)


def test_covariances_from_a_start_in_one_mode():
    start = np.array([0, 1.0, 0])
    _, D = finite(lambda t: (BASE, between(GAINS, t), 0, 0), TIMES, 0, start)
    assert np.isnan(D[0, 0]).all()
    assert_allclose(jump.error_covariance(bank_of(BASE, start), GAINS, times=TIMES), D, 1e-7)
    with pytest.raises(RuntimeError, match="The solve from t = 1 "):
        jump.error_covariance(bank_of(BASE, start), -1e5 * BASE.S[1].T + 0 * GAINS, times=TIMES)


def test_covariances_in_tiny_units(float32):
    unit = 1e-12
    models = [
        cfilt.Model(
            cfilt.LinearSDE(A, Q * unit**2),
            {"y": cfilt.ContinuousSensor(S / unit, V)},
            cfilt.Gaussian(np.zeros(2), (i + 1) * unit**2 * np.eye(2)),
        )
        for i, (A, Q, S, V) in enumerate(zip(*BASE[:4], strict=True))
    ]
    found = jump.error_covariance(cfilt.Bank(models, EVEN, BASE.rates), GAINS * unit, times=TIMES)
    _, D = finite(lambda t: (BASE, between(GAINS, t), 0, 0), TIMES, 0)
    assert_allclose(np.asarray(found, float) / unit**2, D, atol=1e-4 * D.max())


def test_the_gradient_of_the_cost_under_jit():
    perturbation = Modes(BASE.A[::-1], BASE.Q, BASE.S[::-1], BASE.V, CYCLE.rates)
    integrator = cfilt.Integrator(max_steps=256)

    def moved(h):
        modes = Modes(
            *(x + h[k] * dx for k, (x, dx) in enumerate(zip(BASE, perturbation, strict=True)))
        )
        return modes, GAINS + h[5] * GAINS[::-1], ALPHAS + h[6]

    def cost(h):
        modes, gains, alpha = moved(h)
        options = {"times": TIMES, "terminal_weight": TERMINAL, "integrator": integrator}
        return jump.cost(bank_of(modes), gains, alpha=alpha, **options)

    def expected(h):
        modes, gains, alpha = moved(h)
        return finite(lambda t: (modes, between(gains, t), alpha, np.eye(2)), TIMES, TERMINAL)[0]

    derivatives = [central_difference(lambda h, e=e: expected(h * e)) for e in np.eye(7)]
    assert_allclose(jax.jit(jax.grad(cost))(np.zeros(7)), derivatives, 1e-6)


def test_both_solvers_reach_one_minimum_where_everything_varies():
    first, second = (
        jump.design_gain(oscillating_bank(BASE, 0.5), **criterion(0.5), solver=solver)
        for solver in ("gradient", "iteration")
    )
    assert first.converged & second.converged
    assert first.stable is None
    assert_allclose(first.cost, second.cost, 1e-8)
    assert_allclose(first.gain, second.gain, atol=1e-3 * abs(first.gain).max())
    gains = np.asarray(first.gain)
    cost, D = reference(gains)
    assert_allclose(first.cost, cost, 1e-8)
    assert_allclose(first.cov, D, atol=1e-7)
    for perturbation in np.random.default_rng(0).normal(size=(3, *gains.shape)):
        up, down = (reference(gains + h * perturbation)[0] - cost for h in (0.003, -0.003))
        assert 0 < 0.9 * up < down < 1.1 * up

    assert_allclose(first.gain_at(1.5), between(gains, 1.5), 1e-12)
    assert np.isnan(first.gain_at(3.1)).all()


def test_in_the_middle_of_a_long_horizon_the_gain_is_the_stationary_one():
    modes, times = planar(0, decay=1.0), np.linspace(0, 32, len(TIMES))
    found = jump.design_gain(oscillating_bank(modes, 0.0), **criterion(0.0, times))
    best = minimize(lambda K: stationary(modes, K.reshape(2, 2))[0], np.ravel(found.gain[6]))
    assert found.converged
    assert_allclose(found.times, times)
    misses = abs(np.asarray(found.gain) - best.x.reshape(2, 2)).max((1, 2))
    assert misses[8] < 1e-4 < 0.1 < misses[0]


def test_a_mask_and_a_bound_hold_at_every_time():
    mask = np.array([[True, False], [True, True]])
    found = jump.design_gain(oscillating_bank(BASE, 0.5), **criterion(0.5), mask=mask, max_gain=0.5)
    gains = np.asarray(found.gain)
    assert found.converged
    assert not gains[:, 0, 1].any()
    assert abs(gains).max() == 0.5
    free = mask & (abs(gains) < 0.5)
    assert abs(central_difference(lambda h: reference(gains + h * free * GAINS)[0], 1e-3)) < 1e-4
    assert reference(gains * np.where(free, 1, 0.999))[0] > found.cost


def test_a_gain_that_runs_away_is_not_called_converged():
    found = jump.design_gain(
        oscillating_bank(DOUBLE_INTEGRATOR, 0.0), **criterion(0.0), max_steps=15
    )
    assert not found.converged
    assert "runs away" in found.message


def test_a_finite_design_refuses_to_be_differentiated():
    def least_cost(terminal_weight):
        options = criterion(0.5) | {"terminal_weight": terminal_weight}
        return jump.design_gain(oscillating_bank(BASE, 0.5), **options).cost

    with pytest.raises(ValueError, match="is not supported with a design over a finite horizon"):
        jax.grad(least_cost)(TERMINAL)
