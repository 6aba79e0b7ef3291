"""A sensor with many more components than there are states, against statsmodels."""

from collections.abc import Iterator

import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.problems import Problem
from benchmarks.report import Row, if_fused, speedup
from benchmarks.timing import race_with_fastest

SIZE, SAMPLES = (4, 100), 10_000


def run() -> Iterator[Row]:
    from benchmarks.peers import statsmodels

    full = problems.regular(*SIZE, SAMPLES)
    gapped = full._replace(values=problems.with_missing(full.values))
    variances, R = np.diag(full.matrices.R), full.matrices.R
    cases = [  # with the R that cfilt is given, and the matrix that it stands for
        ("scalar R, 10% missing", gapped, 1.5, 1.5 * np.eye(SIZE[1]), 5),
        ("Diagonal R, 10% missing", gapped, cfilt.Diagonal(variances), np.diag(variances), 5),
        ("full R", full, R, R, 2),
        ("full R, 10% missing", gapped, R, R, None),
    ]
    for case, problem, given, matrix, target in cases:
        call = ours.likelihood(_with_R(problem, given))
        times = race_with_fastest(call, statsmodels.likelihoods(_with_R(problem, matrix))) / SAMPLES
        at_least = target and if_fused(target)
        yield speedup(f"{SIZE} likelihood, {case} / statsmodels", *times, at_least=at_least)


def _with_R(problem: Problem, R) -> Problem:
    return problem._replace(matrices=problem.matrices._replace(R=R))
