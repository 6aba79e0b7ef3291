"""A continuous and a discrete sensor, against one discrete sensor with as many samples."""

from collections.abc import Iterator

import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.ours import series
from benchmarks.report import Row, cost, if_fused
from benchmarks.timing import best_seconds, compiled

SIZE, SAMPLES = (4, 2), 10_000


def run() -> Iterator[Row]:
    problem = problems.irregular(*SIZE, SAMPLES)
    F, Q, H, R, mean, cov = problem.matrices
    model = cfilt.Model(
        dynamics=cfilt.LinearSDE(F, Q),
        sensors={
            "signal": cfilt.ContinuousSensor(H, R * problems.MEAN_GAP),
            "fix": cfilt.DiscreteSensor(H, R),
        },
        prior=cfilt.Gaussian(mean, cov),
    )
    is_fix = np.arange(SAMPLES) % 10 == 9
    data = {
        "signal": series(problem.times[~is_fix], problem.values[~is_fix]),
        "fix": series(problem.times[is_fix], problem.values[is_fix]),
    }
    times = best_seconds(compiled(ours.filtered_moments, model, data), ours.filter(problem))
    yield cost(f"{SIZE} filter, both channels / one sensor", *times / SAMPLES, at_most=if_fused(3))
