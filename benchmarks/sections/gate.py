"""A filter with a gate, against the same filter without one."""

from collections.abc import Iterator

import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost, if_fused
from benchmarks.timing import best_seconds, compiled

SIZES, SAMPLES = [(4, 2), (4, 4), (9, 3)], 10_000
SPIKED = 0.05  # the share of the samples that have a spike in one component


def run() -> Iterator[Row]:
    for size in SIZES:
        problem = _with_spikes(problems.irregular(*size, SAMPLES))
        F, Q, H, R, mean, cov = problem.matrices
        model = cfilt.Model(
            dynamics=cfilt.LinearSDE(F, Q),
            sensors={"y": cfilt.DiscreteSensor(H, R, gate=cfilt.Gate(1e-3))},
            prior=cfilt.Gaussian(mean, cov),
        )
        gated = compiled(ours.filtered_moments, model, ours.data_of(problem))
        times = best_seconds(gated, ours.filter(problem))
        case = f"{size} filter, {SPIKED:.0%} spiked, gated / plain"
        yield cost(case, *times / SAMPLES, at_most=if_fused(3))


def _with_spikes(problem: problems.Problem) -> problems.Problem:
    """Values with the sensor's own noise, so that the gate rejects little but the spikes."""
    rng, R = np.random.default_rng(0), problem.matrices.R
    noise = rng.multivariate_normal(np.zeros(len(R)), R, SAMPLES)
    spikes = 12 * np.diag(np.sqrt(np.diag(R)))[rng.integers(len(R), size=SAMPLES)]
    return problem._replace(values=noise + spikes * (rng.random((SAMPLES, 1)) < SPIKED))
