"""The extended filter on Lorenz 63, against cd-dynamax at equal accuracy."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import cfilt
from benchmarks import oscillators
from benchmarks.oscillators import Oscillator, Q, R
from benchmarks.problems import runs_with_missing, with_missing
from benchmarks.report import Row, if_fused, speedup
from benchmarks.timing import assert_agree, best_seconds, compiled

SAMPLES = 2000
# About the loosest settings with which each is within `timing.TOLERANCE` of the exact result.
OUR_TOLERANCE, THEIR_STEP = 1e-6, 0.007


def posterior(problem: Oscillator, method: Any) -> Callable[..., Any]:
    def run(parameters, times, values):
        model = cfilt.Model(
            cfilt.SDE(lambda t, x, u: problem.drift(parameters, x), Q),
            {"y": cfilt.DiscreteSensor(np.eye(1, len(problem.mean)), R)},
            cfilt.Gaussian(problem.mean, 1.0),
        )
        found = cfilt.filter(model, {"y": cfilt.Series(times, values)}, method=method, throw=False)
        return found.mean, found.cov, found.log_likelihood

    return run


def run() -> Iterator[Row]:
    from benchmarks.peers import cd_dynamax_nonlinear as peer

    problem = oscillators.lorenz(SAMPLES)
    arguments = problem.parameters, problem.times, problem.values
    integrator = cfilt.Integrator(rtol=OUR_TOLERANCE, atol=OUR_TOLERANCE)
    filters = [
        posterior(problem, cfilt.Extended(integrator=integrator)),
        peer.posterior(problem, THEIR_STEP),
    ]
    exact = compiled(posterior(problem, cfilt.Extended()), *arguments)()

    own = (*arguments[:2], with_missing(problem.values)) if runs_with_missing() else arguments
    jobs = list(zip(filters, (own, arguments), strict=True))
    calls = [compiled(each, *given) for each, given in jobs]
    for call in calls:
        assert_agree(call(), exact)
    yield speedup(
        "Lorenz 63, extended filter / cd-dynamax",
        *best_seconds(*calls) / SAMPLES,
        at_least=if_fused(3),
    )

    calls = [compiled(jax.grad(lambda *a, f=f: f(*a)[2]), *given) for f, given in jobs]
    if not runs_with_missing():
        np.testing.assert_allclose(calls[0](), calls[1](), rtol=1e-4)
    yield speedup(
        "Lorenz 63, its gradient / cd-dynamax",
        *best_seconds(*calls) / SAMPLES,
        at_least=if_fused(3),
    )
