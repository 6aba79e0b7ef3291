"""`Stationary`, against SciPy's Lyapunov solvers and against a long run from a known state."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

import cfilt
from cfilt import colored

A, Q, B = np.array([[1.6, -0.68], [1, 0]]), np.diag([2.0, 0.0]), np.array([0.3, 0.1])
F = np.array([[0, 1e-3], [-4e3, -0.02]])  # lightly damped, and in mixed units
SENSORS = {"y": cfilt.DiscreteSensor([[1, 0]], 1.0)}


def start_of(dynamics, prior=None, **options):
    model = cfilt.Model(dynamics, {}, prior or cfilt.Stationary(), t0=0)
    estimate = cfilt.filter(model, {}, at=[0], **options)
    return estimate.mean[0], estimate.cov[0]


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-10), (False, 2e-4)])
def test_the_moments_solve_the_lyapunov_equations(x64, rtol):
    with jax.enable_x64(x64):
        mean, cov = start_of(cfilt.LinearMap(A, Q, offset=B))
        assert_allclose(mean, np.linalg.solve(np.eye(2) - A, B), rtol=rtol)
        assert_allclose(cov, solve_discrete_lyapunov(A, Q), rtol=rtol)
        mean, cov = start_of(cfilt.LinearSDE(F, Q, offset=B))
    assert_allclose(mean, np.linalg.solve(F, -B), rtol=rtol)
    assert_allclose(cov, solve_continuous_lyapunov(F, -Q), rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cfilt.LinearMap, cfilt.LinearSDE])
def test_two_derivatives_match_the_closed_form(kind):
    def exact(a):
        variance = 1 + (2 / (1 - a**2) if kind is cfilt.LinearMap else -1 / a)
        return jax.scipy.stats.norm.logpdf(3.0, 0, variance**0.5)

    def found(a):
        model = cfilt.Model(kind(a, 2.0), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Stationary())
        return cfilt.log_likelihood(model, {"y": cfilt.Series([0], [3.0])})

    def derivatives(f):
        return jax.jit(jax.vmap(jax.value_and_grad(jax.grad(f))))(np.array([-0.5, -0.9]))

    assert_allclose(derivatives(found), derivatives(exact), rtol=1e-9)


def test_it_follows_dynamics_that_are_changed_in_the_model():
    model = cfilt.Model(cfilt.LinearMap(A, Q, offset=B), {}, cfilt.Stationary(), t0=0)
    changed = eqx.tree_at(lambda m: m.dynamics.A, model, A / 2)
    assert_allclose(cfilt.filter(changed, {}, at=[0]).cov[0], solve_discrete_lyapunov(A / 2, Q))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cfilt.LinearMap, cfilt.LinearSDE])
def test_with_colored_and_shared_noise_and_inputs_it_is_the_end_of_a_long_run(kind):
    matrix = A if kind is cfilt.LinearMap else A - 2 * np.eye(2)
    dynamics = kind(matrix, colored.Matern32(1.0, 0.5), L=[[1], [0]], B=B[:, None])
    shared = colored.Shared(colored.White(1.0), process=[[0], [1]])
    sensors = {"y": cfilt.DiscreteSensor([[1, 0]], colored.Exponential(1.0, 0.3))}
    data = {"y": cfilt.Series([0, 1, 3], [1.0, -2, 4])}

    def smoothed(prior, t0, inputs):
        model = cfilt.Model(dynamics, sensors, prior, t0, shared=shared)
        return cfilt.smooth(model, data, inputs=cfilt.Series([-400, -1, 2], inputs))

    found = smoothed(cfilt.Stationary(), 0, [9.0, 2, 5])
    wanted = smoothed(cfilt.Gaussian([0, 0], 0), -400, [2.0, 2, 5])
    assert_allclose(found.mean, wanted.mean, rtol=1e-9)
    assert_allclose(found.cov, wanted.cov, rtol=1e-9)


def test_a_sum_of_an_autoregression_is_diffuse_and_the_rest_is_not():
    prior = cfilt.Stationary(diffuse=[True, False])
    assert_allclose(
        start_of(cfilt.LinearMap([[1, 1], [0, 0.5]], 3), prior)[1], np.diag([np.inf, 4])
    )
    with pytest.raises(ValueError, match=r"diffuse.* drives one that is not marked"):
        start_of(cfilt.LinearMap([[1, 0], [1, 0.5]], 3), prior)


@pytest.mark.parametrize("x64", [True, False])
def test_a_mode_that_does_not_decay_is_refused(x64):
    turn = [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]
    lasting = [cfilt.LinearMap(M, Q, offset=B) for M in (turn, [[1.3, -0.3], [1, 0]], 2 * A)]
    lasting += [cfilt.LinearSDE(M, Q, offset=B) for M in ([[0, 1], [-3, 0]], 0 * F, -F)]
    for dynamics in lasting:
        with jax.enable_x64(x64), pytest.raises(ValueError, match="does not decay"):
            start_of(dynamics)


def test_what_has_no_stationary_gaussian_is_refused():
    with pytest.raises(ValueError, match="Stationary is not supported with a nonlinear Map"):
        cfilt.Model(cfilt.Map(lambda t, x, u: x, 1), {}, cfilt.Stationary())
    with pytest.raises(ValueError, match=r"mask of shape \(2,\)"):
        cfilt.Model(cfilt.LinearMap(A, Q), {}, cfilt.Stationary(diffuse=[True, False, False]))
    with pytest.raises(ValueError, match="RandomWalk, drives"):
        start_of(cfilt.LinearMap(0.5, colored.RandomWalk(1.0)))
    model = cfilt.Model(
        cfilt.LinearSDE(-1, 1), {"z": cfilt.ContinuousSensor(1, 1)}, cfilt.Stationary()
    )
    with pytest.raises(ValueError, match="Stationary is not supported with the direct filter"):
        cfilt.filter(model, {"z": cfilt.Series([0, 1], [0, 1])}, method=colored.Direct(1.0))


@pytest.mark.slow
def test_banks_streams_and_simulation_take_it():
    data, at = {"y": cfilt.Series([0, 1], [1.0, 3.0])}, {"y": [0, 1]}

    def results(prior_of):
        members = [cfilt.Model(cfilt.LinearMap(M, Q), SENSORS, prior_of(M), 0) for M in (A, A / 2)]
        _, update = cfilt.online.step(members[0], cfilt.online.init(members[0]), "y", 1, 3.0)
        truth, _ = cfilt.simulate(jax.random.key(0), members[0], at)
        return [cfilt.log_likelihood(cfilt.Bank(members), data), *update.mean, *truth.states[0]]

    stated = results(lambda M: cfilt.Gaussian([0, 0], solve_discrete_lyapunov(M, Q)))
    assert_allclose(results(lambda M: cfilt.Stationary()), stated, rtol=1e-9)
