"""Comparisons for the filters that draw samples, whose errors are in standard deviations."""

import jax
import numpy as np

KEY = jax.random.key(0)


def keys(count):
    return jax.random.split(KEY, count)


def errors(found, exact):
    """Those of the mean and of the covariance, in the exact standard deviations."""
    found, exact = (jax.tree.map(np.asarray, each) for each in (found, exact))
    deviations = np.sqrt(np.diagonal(exact.cov, 0, -2, -1))
    scales = deviations[:, :, None] * deviations[:, None, :]
    return (found.mean - exact.mean) / deviations, (found.cov - exact.cov) / scales


def assert_within_sampling_error(found, exact, size):
    """Five standard errors, for `size` independent draws at each row."""
    bound, (of_mean, of_cov) = 5 / np.sqrt(np.reshape(size, (-1, 1))), errors(found, exact)
    assert (abs(of_mean) < bound).all()
    assert (abs(of_cov) < np.sqrt(2) * bound[:, :, None]).all()
    assert abs(found.log_likelihood - exact.log_likelihood) < 2 * bound.max()


def assert_mean_is(samples, exact):
    """Within four standard errors, and those are small enough to tell."""
    error = np.std(samples, 0, ddof=1) / np.sqrt(len(samples))
    assert (abs(np.mean(samples, 0) - exact) < 4 * error).all()
    assert (error < 0.05 * np.abs(exact)).all()
