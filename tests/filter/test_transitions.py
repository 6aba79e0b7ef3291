"""A bank that switches by probabilities per step, against sums over every path of its modes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfilt

P = np.array([[0.3, 0.7], [0.6, 0.4]])  # an eigenvalue is negative, so no generator gives it
MEANS, FIRST = np.array([-1.0, 2.0]), np.array([0.9, 0.1])
STEPS, Y = np.array([0, 1, 4, 5]), np.array([-1.2, 1.5, 0.3, 2.2])


def bank_of(P, step=0.5, means=MEANS):
    """The state forgets its past, so the IMM is exact."""

    def build(mean):
        dynamics = cfilt.LinearMap(0, 0.5, offset=mean, step=step)
        return cfilt.Model(dynamics, {"y": cfilt.DiscreteSensor(1, 0.5)}, cfilt.Gaussian(mean, 0.5))

    return cfilt.Bank.from_grid(build, means, probabilities=FIRST, transitions=P)


PATHS = np.array(list(itertools.product([0, 1], repeat=6)))


def joint(P, samples=4):
    prior = FIRST[PATHS[:, 0]] * (P / P.sum(1, keepdims=True))[PATHS[:, :-1], PATHS[:, 1:]].prod(1)
    densities = jax.scipy.stats.norm.pdf(Y[None], MEANS[PATHS[:, STEPS]])
    return prior * densities[:, :samples].prod(1)


def test_the_probabilities_and_each_term_of_the_likelihood():
    data = {"y": cfilt.Series(STEPS / 2, Y)}
    estimate = cfilt.smooth(bank_of(P), data, likelihood_terms=True)
    assert_allclose(estimate.probabilities[:, 1], joint(P) @ PATHS[:, STEPS] / joint(P).sum())
    totals = np.log([joint(P, samples).sum() for samples in range(5)])
    assert_allclose(estimate.innovations["y"].log_likelihood, np.diff(totals))


@pytest.mark.slow
def test_the_gradient_in_float32(float32):
    data = {"y": cfilt.Series(STEPS / 2, Y)}
    found = jax.value_and_grad(lambda P: cfilt.log_likelihood(bank_of(P), data))(P)
    wanted = jax.value_and_grad(lambda P: jnp.log(joint(P).sum()))(P)
    for each, exact in zip(found, wanted, strict=True):
        assert_allclose(each, exact, rtol=1e-4)


@pytest.mark.slow
def test_a_simulated_chain_has_its_frequencies_and_fit_finds_them(optimized):
    means = 4 * MEANS  # far enough apart to be seen
    truth, data = cfilt.simulate(jax.random.key(0), bank_of(P, 1, means), {"y": np.arange(4000)})
    modes, counts = np.asarray(truth.modes), np.zeros((2, 2))
    np.add.at(counts, (modes[:-1], modes[1:]), 1)
    frequencies = counts / counts.sum(1, keepdims=True)
    assert_allclose(frequencies, P, atol=0.035)
    assert np.array_equal(modes, data["y"].values[:, 0] > means.mean())
    fit = cfilt.fit(lambda P: bank_of(P, 1, means), cfilt.Stochastic(np.full((2, 2), 0.5)), data)
    assert fit.converged
    assert_allclose(fit.params, frequencies, atol=1e-4)
    errors = np.sqrt(frequencies * (1 - frequencies) / counts.sum(1, keepdims=True))
    assert_allclose(fit.standard_errors, errors, rtol=1e-2)


def test_a_probability_of_zero_stays_zero_in_a_fit():
    wrapped = cfilt.Stochastic([[0, 0.25, 0.75], [1, 0, 0]])
    assert_allclose(wrapped._constrained(jnp.asarray(wrapped._unconstrained())), wrapped.value)
    assert np.array_equal(wrapped._constrained(jnp.ones((2, 2))) == 0, wrapped.value == 0)


def test_bad_transitions_are_refused():
    members = bank_of(P).models
    with pytest.raises(ValueError, match="row 0 must hold probabilities that sum to one"):
        cfilt.Bank(members, transitions=P.T)
    with pytest.raises(ValueError, match="transitions is not supported with rates"):
        cfilt.Bank(members, rates=P - np.eye(2), transitions=P)
    with pytest.raises(ValueError, match="as transitions="):
        cfilt.Bank(members, rates=P)
    continuous = cfilt.Model(cfilt.LinearSDE(0, 1), {}, cfilt.Gaussian(0, 1))
    with pytest.raises(ValueError, match=r"transitions is not supported with .*continuous time"):
        cfilt.Bank([continuous] * 2, transitions=P)
    with pytest.raises(ValueError, match="sample_posterior is not supported with transitions"):
        cfilt.sample_posterior(
            jax.random.key(0), bank_of(P), {"y": cfilt.Series([0], [1])}, draws=1
        )
