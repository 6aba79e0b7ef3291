"""A filter with each kind of likelihood, against the Gaussian one on the same record."""

from collections.abc import Iterator

import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost, if_fused
from benchmarks.timing import best_seconds, compiled

SIZE, SAMPLES = (4, 2), 10_000


def run() -> Iterator[Row]:
    """The timestamps are irregular, so that the Gaussian filter's covariance does not settle."""
    problem = problems.irregular(*SIZE, SAMPLES)
    F, Q, H, R, mean, cov = problem.matrices
    likelihoods = {
        "Gaussian": None,
        "Student's t": cfilt.likelihoods.StudentT(4.0),
        "a mixture of 3": cfilt.likelihoods.Mixture([0.6, 0.3, 0.1], [0, 1, 3], [0, 1, 9]),
        "Huber": cfilt.likelihoods.Huber(1.345),
    }
    calls = {}
    for name, likelihood in likelihoods.items():
        sensors = {"y": cfilt.DiscreteSensor(H, cfilt.Diagonal(np.diag(R)), likelihood=likelihood)}
        model = cfilt.Model(cfilt.LinearSDE(F, Q), sensors, cfilt.Gaussian(mean, cov))
        calls[name] = compiled(ours.filtered_moments, model, ours.data_of(problem))
    gaussian = calls.pop("Gaussian")
    for name, call in calls.items():
        target = if_fused(3) if name == "Student's t" else None
        times = best_seconds(call, gaussian) / SAMPLES
        yield cost(f"{SIZE} filter, {name} / Gaussian", *times, at_most=target)
