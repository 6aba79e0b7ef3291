"""Many runs or many models at once, against dynamax under `vmap`."""

from collections.abc import Iterator

import jax
import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, cost, if_fused, speedup
from benchmarks.timing import best_seconds, compiled, in_fresh_process, peak_bytes, race

SIZE, RUNS, STEPS = (4, 2), 2048, 500


def against_dynamax() -> Iterator[Row]:
    from benchmarks.peers import dynamax

    problem = problems.regular(*SIZE, STEPS)
    model, key = ours.model_of(problem.matrices, discrete_time=True), jax.random.key(0)

    def study(key, model):
        found = cfilt.monte_carlo(key, model, {"y": problem.times}, runs=RUNS, throw=False)
        return found.rmse, found.nees

    calls = compiled(study, key, model), dynamax.study(problem, key, RUNS)
    for found, expected in zip(calls[0](), calls[1](), strict=True):  # from other random numbers
        np.testing.assert_allclose(found.mean(0), expected.mean(0), rtol=0.01)
    times = best_seconds(*calls) / (RUNS * STEPS)
    yield speedup(f"{SIZE} study of {RUNS:,} runs / dynamax", *times, at_least=if_fused(1.5))

    def likelihood(scale, matrices, data):
        scaled = matrices._replace(Q=scale * matrices.Q)
        return cfilt.log_likelihood(ours.model_of(scaled, discrete_time=True), data)

    scales = np.geomspace(0.1, 10, RUNS)
    sweep = compiled(
        jax.vmap(likelihood, (0, None, None)), scales, problem.matrices, ours.data_of(problem)
    )
    times = race(sweep, dynamax.sweep(problem, scales)) / (RUNS * STEPS)
    yield speedup(f"{SIZE} likelihood of {RUNS:,} models / dynamax", *times, at_least=if_fused(3))


def alone() -> Iterator[Row]:
    problem = problems.regular(*SIZE, STEPS)

    def likelihood(values, model):
        return cfilt.log_likelihood(model, {"y": cfilt.Series(problem.times, values)})

    alike = np.random.default_rng(0).normal(size=(RUNS, *problem.values.shape))
    unlike = np.where(np.arange(RUNS)[:, None, None] == 0, np.nan, alike)
    model, mapped = (
        ours.model_of(problem.matrices, discrete_time=True),
        jax.jit(jax.vmap(likelihood, (0, None))),
    )
    times = best_seconds(*(lambda v=v: mapped(v, model) for v in jax.device_put((alike, unlike))))
    yield cost(
        f"{SIZE} vmap over data, shared / own covariances", *times / (RUNS * STEPS), at_most=1
    )

    peak = in_fresh_process(_peak_bytes_of_a_study) / 1e9
    yield Row(f"{SIZE} study of 1,000,000 runs", "", "", peak, "GB at peak", at_most=1.5)


def _peak_bytes_of_a_study() -> int:
    problem = problems.regular(*SIZE, STEPS)
    model, times = ours.model_of(problem.matrices, discrete_time=True), {"y": problem.times}
    study = cfilt.monte_carlo(jax.random.key(0), model, times, runs=10**6, progress=False)
    np.testing.assert_allclose(study.nees, SIZE[0], rtol=0.005)
    return peak_bytes()
