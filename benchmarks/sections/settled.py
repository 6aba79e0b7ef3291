"""Long records of regular and complete samples, on which the covariance settles."""

from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import ours, problems
from benchmarks.report import Row, if_fused, speedup
from benchmarks.timing import best_seconds, compiled, race, race_with_fastest

SAMPLES, SMALL, LARGE = 10_000, (4, 2), (48, 12)
DYNAMAX_TARGETS = [
    (SMALL, "filter", SAMPLES, 40),
    (SMALL, "filter", 10 * SAMPLES, 40),
    (LARGE, "smoother", SAMPLES, 5),
    (LARGE, "gradient", SAMPLES, 10),
]


def against_dynamax() -> Iterator[Row]:
    from benchmarks.peers import dynamax

    for size, job, samples, target in DYNAMAX_TARGETS:
        problem = problems.regular(*size, samples)
        times = race(getattr(ours, job)(problem), getattr(dynamax, job)(problem)) / samples
        case = f"{size} {job}, {samples:,} samples / dynamax"
        yield speedup(case, *times, at_least=if_fused(target))


def against_statsmodels() -> Iterator[Row]:
    from benchmarks.peers import statsmodels

    problem = problems.regular(*LARGE, SAMPLES)
    times = race_with_fastest(ours.likelihood(problem), statsmodels.likelihoods(problem)) / SAMPLES
    yield speedup(f"{LARGE} likelihood / statsmodels", *times, at_least=if_fused(4))

    peer = statsmodels.filter(problem, steady_state=True)
    times = race(ours.filter(problem), peer) / SAMPLES
    yield speedup(f"{LARGE} filter / statsmodels", *times, at_least=if_fused(2))

    # The least that any filter in JAX could cost: its result is written, and nothing is computed.
    fill = compiled(lambda P: jax.numpy.broadcast_to(P, (SAMPLES, *P.shape)), np.eye(LARGE[0]))
    times = best_seconds(fill, peer) / SAMPLES
    yield speedup("only writing its covariances / statsmodels", *times, at_least=None)


def against_ssfortran() -> Iterator[Row]:
    from benchmarks.peers import ssfortran

    problem = problems.regular(*LARGE, SAMPLES)
    times = race_with_fastest(ours.likelihood(problem), ssfortran.likelihoods(problem)) / SAMPLES
    yield speedup(f"{LARGE} likelihood / ssfortran", *times, at_least=if_fused(1))
