"""The stationary design of `cfilt.jump`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_continuous_are
from scipy.optimize import minimize

from benchmarks.peers import scipy_jump
from benchmarks.peers.scipy_jump import Modes
from cfilt import jump
from oracles.jumping import (
    ALPHAS,
    CYCLE,
    DOUBLE_INTEGRATOR,
    EVEN,
    WEIGHTS,
    alike,
    bank_of,
    central_difference,
    gradient,
    growth_rate,
    planar,
    stationary,
)
from support.running import figure, printed_by

pytestmark = pytest.mark.slow

SOLVERS = ["gradient", "iteration"]
ZERO, IDENTITIES = np.zeros((2, 2)), np.tile(np.eye(2), (3, 1, 1))


def design(modes, alpha=ALPHAS, weight=WEIGHTS, start=EVEN, **options):
    """Every call has the same shapes, and so the same compiled program."""
    bank, alpha = bank_of(modes, start), alpha * np.ones(3)
    return jump.design_gain(bank, alpha=alpha, weight=weight, **options)


def cost_gradient(modes, K, **criterion):
    return gradient(lambda K: stationary(modes, K, **criterion)[0], np.asarray(K))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_gain_of_an_irreversible_chain(solver):
    """The scalar system, beside a state that has no noise and an output that measures nothing."""
    rests = (-1, 0, 0, 0)
    padded = [[block_diag(x, r) for x in part] for part, r in zip(CYCLE, rests, strict=False)]
    found = design(Modes(*np.array(padded), CYCLE.rates), 0.1, IDENTITIES, solver=solver)
    assert (found.converged, found.stable, found.message) == (True, True, "converged")
    assert_allclose(found.gain, [[0.834219, 0], [0, 0]], atol=5e-7)
    assert_allclose(found.cost, 0.5308671465, atol=5e-11)


@pytest.mark.parametrize("seed", [0, 1, 2], ids=["regular V", "singular V", "zero V"])
def test_both_solvers_reach_one_minimum_from_an_unstable_start(seed):
    modes = planar(seed + 3, decay=0.0)
    assert growth_rate(modes, ZERO) > 0
    first, second = (design(modes, solver=solver) for solver in SOLVERS)
    assert first.converged & second.converged & first.stable
    assert_allclose(first.gain, second.gain, atol=1e-7)
    K = np.asarray(first.gain)
    cost, D = stationary(modes, K)
    assert growth_rate(modes, K) < 0
    assert_allclose(first.cost, cost, 1e-10)
    assert_allclose(first.cov, D, 1e-9)
    assert_allclose(cost_gradient(modes, K), 0, atol=1e-7 * cost)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_search_that_is_cut_short_says_so_and_is_still_stable(solver):
    modes = planar(4, decay=0.0)
    found = design(modes, solver=solver, max_steps=1)
    assert not found.converged
    assert "max_steps" in found.message
    assert found.stable
    assert growth_rate(modes, np.asarray(found.gain)) < 0


def test_the_gain_tends_to_that_of_kalman_and_bucy():
    A, Q, S, V = (x[0] for x in planar(0, decay=-0.3)[:4])
    P = solve_continuous_are(A.T, S.T, Q, V)
    kalman, only = P @ S.T @ np.linalg.inv(V), np.array([1.0, 0, 0])
    modes = planar(0, decay=-0.3)._replace(rates=np.zeros((3, 3)))
    designs = [design(modes, alpha, start=only) for alpha in (1e-4, 1e-6, 0.0)]
    misses = [abs(found.gain - kalman).max() / abs(kalman).max() for found in designs]
    assert_allclose(misses[1] / misses[0], 0.01, 0.05)
    assert misses[2] < 1e-8
    assert_allclose(designs[2].cov[0], P, 1e-8)
    assert np.isnan(designs[2].cov[1:]).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_gain_that_runs_away_is_reported_and_can_be_bounded(solver):
    found = design(DOUBLE_INTEGRATOR, 0.1, IDENTITIES, solver=solver)
    assert not found.converged
    assert "runs away" in found.message
    assert_allclose(found.cost, np.sqrt(0.11), 1e-3)

    bounded = design(DOUBLE_INTEGRATOR, 0.1, IDENTITIES, solver=solver, max_gain=20.0)
    assert bounded.converged
    assert bounded.gain[1, 0] == 20
    assert bounded.cost > found.cost
    derivatives = cost_gradient(DOUBLE_INTEGRATOR, bounded.gain, alpha=0.1, weight=IDENTITIES)
    assert abs(derivatives[0, 0]) < 1e-8 < -derivatives[1, 0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_masked_entries_stay_zero(solver):
    modes, mask = planar(1, decay=1.5), np.array([[True, False], [True, True]])
    found = design(modes, mask=mask, solver=solver)
    assert found.converged
    assert found.gain[0, 1] == 0
    derivatives = cost_gradient(modes, found.gain)
    assert abs(derivatives[mask]).max() < 1e-8 < 1e-3 < abs(derivatives[0, 1])


def test_a_system_that_no_gain_stabilizes_is_reported():
    hidden = alike(np.diag([-1, 1]), np.eye(2), np.diag([1, 0]), np.eye(2))
    opposite = alike(np.eye(2), np.eye(2), np.eye(2), np.eye(2))
    opposite.S[2] *= -1
    for modes in (hidden, opposite):
        found = design(modes)
        assert (found.converged, found.stable, found.cost) == (False, False, np.inf)
        assert np.isnan(found.gain).all()
        assert "No gain was found" in found.message
        assert not found.status.ok


def in_units(modes, x, z, time):
    """States that are `x` times as large, and likewise outputs and durations."""
    A, Q, S, V, rates = modes
    A, Q, S = A * np.outer(x, 1 / x) / time, Q * np.outer(x, x) / time, S * np.outer(z, 1 / x)
    return Modes(A, Q, S, V * np.outer(z, z) * time, rates / time)


# Two modes and one output. The third mode is never visited, and the second output is blank.
UNSTABLE_PAIR = Modes(
    np.array([np.diag(poles) for poles in ([-1, 0.5], [-2, 0.3], [-2, 0.3])]),
    IDENTITIES,
    np.tile([[1.0, 1], [0, 0]], (3, 1, 1)),
    np.array([np.diag([R, 1]) for R in (0.1, 1, 1)]),
    np.array([[-1, 1, 0], [0.5, -0.5, 0], [1, 0, -1]]),
)
NOISY_INTEGRATOR = DOUBLE_INTEGRATOR._replace(V=IDENTITIES)
UNITS = [
    (np.array([1, scale]), np.array([output, 1 / output]), time)
    for s in (1e4, 1e-4, 1e8, 1e-8)
    for scale, output, time in [(s, 1, 1), (1, s, 1), (1, 1, s), (s, 1e4, 1e-4)]
]


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-9), (False, 1e-5)])
def test_the_design_does_not_depend_on_units(x64, rtol):
    def pair_cost(column):
        return stationary(UNSTABLE_PAIR, np.c_[column, [0, 0]], 0, IDENTITIES)[0]

    least = minimize(pair_cost, [0, 3], method="Nelder-Mead", options={"xatol": 1e-8}).fun
    assert_allclose(least, 1.676434, atol=5e-7)
    for modes, cost in [(UNSTABLE_PAIR, least), (NOISY_INTEGRATOR, 2 * np.sqrt(2))]:
        for x, z, time in UNITS:
            with jax.enable_x64(x64):
                found = design(in_units(modes, x, z, time), 0.0, IDENTITIES / np.outer(x, x)[None])
            assert found.message == "converged", (x, z, time)
            assert_allclose(found.cost, cost, rtol)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_gain_that_runs_away_is_neither_converged_nor_short_of_steps(solver, x64):
    A, identity = np.diag([-1, 0.5]), np.eye(2)
    exact = [alike(A, identity, identity, V) for V in (ZERO, np.diag([0, 1]), np.ones((2, 2)))]
    with jax.enable_x64(x64):
        for modes in (*exact, DOUBLE_INTEGRATOR):
            found = design(modes, 0.0, IDENTITIES, solver=solver)
            assert "runs away" in found.message
            assert found.cost > 0
        # A large gain can be a minimum too: sqrt(Q / alpha), nearly.
        assert design(exact[0], 1e-8, IDENTITIES, solver=solver).converged


def test_a_design_for_absorbing_modes_follows_the_start():
    modes = planar(3, decay=1.5)._replace(rates=np.array([[-3, 1, 2], [0, 0, 0], [0, 0, 0.0]]))
    for start in np.array([[1, 0, 0], [0.1, 0.9, 0]]):
        found = design(modes, start=start)
        assert found.converged
        assert_allclose(cost_gradient(modes, found.gain, start=start), 0, atol=1e-8)
        assert_allclose(found.cov, stationary(modes, np.asarray(found.gain), start=start)[1], 1e-9)
        assert np.isnan(found.cov[0]).all()


def test_both_solvers_are_as_good_as_scipy():
    """On the first 100 seeds for which SciPy has a stable start: zero, or one drawn at random."""
    rng, starts = np.random.default_rng(0), []
    for seed in range(102):
        modes = planar(seed, decay=0.7)
        tries = [ZERO, *rng.normal(size=(500, 2, 2))]
        if (start := next((K for K in tries if growth_rate(modes, K) < 0), None)) is None:
            continue
        starts.append(start)
        _, least = scipy_jump.design(modes, 0.1, start, gradient=True)
        for solver in SOLVERS:
            found = design(modes, 0.1, IDENTITIES, solver=solver)
            assert found.converged, seed
            cost, _ = stationary(modes, np.asarray(found.gain), 0.1, IDENTITIES)
            assert_allclose(found.cost, cost, 1e-9)
            assert cost <= least * (1 + 1e-9), seed
    assert len(starts) == 100
    assert sum(start.any() for start in starts) > 30


def test_the_design_is_differentiable_under_jit_and_vmap():
    """One member is free, one rests on its bound, and one has an invalid alpha."""
    modes, rng = planar(0), np.random.default_rng(0)
    perturbation = Modes(*(0.1 * rng.normal(size=x.shape) for x in modes))
    perturbation = perturbation._replace(Q=modes.Q, V=-modes.V, rates=CYCLE.rates)
    probe = rng.normal(size=(2, 2))

    def score(h, bound, alpha):
        moved = jax.tree.map(lambda x, dx: x + h[0] * dx, modes, perturbation)
        weight = WEIGHTS + h[2] * IDENTITIES
        found = design(moved, alpha + h[1], weight, max_gain=bound + h[3], throw=False)
        return (probe * found.gain).sum() + found.cost + found.cov.sum(), found

    tight = 0.6 * float(abs(design(modes).gain).max())
    bounds, alphas = np.array([100, tight, 100]), np.array([0.1, 0.1, -1])
    batched = jax.jit(jax.vmap(jax.grad(score, has_aux=True), (None, 0, 0)))
    gradients, found = batched(np.zeros(4), bounds, alphas)
    assert found.converged.tolist() == [True, True, False]
    assert "alpha must not be negative" in found.message
    assert np.isnan(found.gain[2]).all()
    assert abs(found.gain[1]).max() == tight
    for k in range(2):
        for e, derivative in zip(np.eye(4), gradients[k], strict=True):
            expected = central_difference(
                lambda h, e=e, k=k: score(h * e, float(bounds[k]), alphas[k])[0]
            )
            assert_allclose(derivative, expected, rtol=1e-5, atol=1e-7)


def test_the_example_shows_where_one_gain_is_robust_and_where_not(tmp_path):
    printed = printed_by("jump_gain", tmp_path)
    assert printed.count("converged") == 3
    rows = [line.split()[2:] for line in printed.splitlines() if line.startswith("    o")]
    # By system, then wrong or late, then one gain or own gains, then how wrong.
    noise, stiffness, growing = np.array(rows, float).reshape(3, 2, 2, 3)
    # The prediction leaves out the errors of sampling, which grow with the third system's state.
    for report, found in zip(printed.split("RMS error")[1:3], [noise, stiffness], strict=True):
        assert_allclose(found[0, 0, 0], figure("predicted", report), 0.15)
    assert np.ptp(noise[:, 0]) == 0
    assert (noise[:, 1, -1] > 2 * noise[:, 0, -1]).all()
    assert figure("IMM", printed) < noise.min()
    for report in printed.split("RMS error")[1:]:  # the IMM is close to the exact filter
        assert_allclose(figure("IMM", report), figure("particles reach", report), 0.05)
    assert (stiffness[..., -1] > 1.1 * stiffness[..., 0]).all()
    assert_allclose(stiffness[:, 0], stiffness[:, 1], 0.02)
    assert (growing[..., -1] > 5 * growing[..., 0]).all()
