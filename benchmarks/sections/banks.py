"""A bank's probabilities and the moments of its mixture, against dynamax under `vmap`."""

from collections.abc import Iterator

import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, if_fused, speedup
from benchmarks.timing import compiled, race

MODELS, SIZE, SAMPLES = 64, (4, 2), 2_000


def mixture(bank: cfilt.Bank, data: dict[str, cfilt.Series]):
    estimate = cfilt.filter(bank, data, throw=False)
    return estimate.probabilities, estimate.mean, estimate.cov


def run() -> Iterator[Row]:
    from benchmarks.peers import dynamax

    problem = problems.regular(*SIZE, SAMPLES)
    # Every matrix differs, so that neither side can share work between the members.
    scales = np.linspace(0.8, 1.04, MODELS)
    members = problems.Matrices(*(np.multiply.outer(scales, part) for part in problem.matrices))
    models = [
        ours.model_of(problems.Matrices(*parts), discrete_time=True)
        for parts in zip(*members, strict=True)
    ]
    call = compiled(mixture, cfilt.Bank(models), ours.data_of(problem))
    times = race(call, dynamax.bank(members, problem.values)) / SAMPLES
    yield speedup(f"{SIZE} bank of {MODELS} / dynamax under vmap", *times, at_least=if_fused(3))
