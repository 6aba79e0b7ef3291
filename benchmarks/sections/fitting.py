"""A whole fit of a structural model, standard errors included, from the same start."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import cfilt
from benchmarks.problems import runs_with_missing, with_missing
from benchmarks.report import Row, if_fused, speedup
from benchmarks.timing import best_seconds, compiled

SAMPLES = 10_000
VARIANCES = np.array([1, 0.1, 0.001])  # of the noise, the level and the slope
START = np.ones(3)
PRIOR_VARIANCE = 100.0
# statsmodels stops on the gradient per sample, and so a little below the maximum.
SAME_LIKELIHOOD = 1e-3


def local_linear_trend(variances) -> cfilt.Model:
    return cfilt.Model(
        dynamics=cfilt.LinearMap([[1, 1], [0, 1]], jnp.diag(variances[1:])),
        sensors={"y": cfilt.DiscreteSensor([[1, 0]], variances[0])},
        prior=cfilt.Gaussian([0, 0], PRIOR_VARIANCE),
    )


def fitted(start, data):
    fit = cfilt.fit(local_linear_trend, start, data, throw=False)
    return fit.log_likelihood, fit.converged, fit.params, fit.standard_errors


def run() -> Iterator[Row]:
    from benchmarks.peers import statsmodels_fit

    noise, level, slope = np.random.default_rng(0).normal(0, VARIANCES**0.5, (SAMPLES, 3)).T
    values = np.cumsum(level + np.cumsum(slope)) + noise
    values = with_missing(values) if runs_with_missing() else values  # statsmodels takes them too
    ours = compiled(fitted, cfilt.Positive(START), {"y": cfilt.Series(np.arange(SAMPLES), values)})
    peer = statsmodels_fit.local_linear_trend(values, START, PRIOR_VARIANCE)

    log_likelihood, converged, *_ = ours()
    assert converged
    np.testing.assert_allclose(log_likelihood, peer(), rtol=0, atol=SAME_LIKELIHOOD)
    times = best_seconds(ours, peer) / SAMPLES
    yield speedup("(2, 1) fit of a local linear trend / statsmodels", *times, at_least=if_fused(5))
