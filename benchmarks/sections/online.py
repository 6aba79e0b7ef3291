"""One step of a stream, called from Python, against filterpy's predict and update."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import cfilt
from benchmarks import ours, problems
from benchmarks.report import Row, if_fused, speedup
from benchmarks.timing import best_seconds, compiled, race

SIZE, SAMPLES = (4, 2), 2000


def run() -> Iterator[Row]:
    from filterpy.kalman import KalmanFilter

    problem = problems.regular(*SIZE, SAMPLES)
    model = ours.model_of(problem.matrices, discrete_time=True, t0=-1)
    start, samples = cfilt.online.init(model), list(zip(problem.times, problem.values, strict=True))

    def plain_step(state, t, value, throw=True):
        state, update = cfilt.online.step(model, state, "y", t, value, throw=throw)
        return state, update.mean, update.cov

    step = jax.jit(partial(plain_step, throw=False))

    def stream(step=step, state=start):
        for t, value in samples:
            state, mean, cov = step(state, t, value)
            mean = np.asarray(mean)  # a live program waits for each estimate
        return mean, cov

    def by_filterpy():
        peer = KalmanFilter(*SIZE)
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = problem.matrices
        for _, value in samples:
            peer.predict()
            peer.update(value)
        return peer.x, peer.P

    times = race(stream, by_filterpy) / SAMPLES
    yield speedup(f"{SIZE} one step, called from Python / filterpy", *times, at_least=if_fused(0.7))

    times = race(partial(stream, plain_step), by_filterpy) / SAMPLES
    yield speedup(f"{SIZE} one step, without your own jit / filterpy", *times, at_least=None)

    # The least that any step in JAX could cost: a sample goes in, and an array comes back.
    idle = partial(stream, jax.jit(lambda state, t, value: (state + t, value * t, None)), 0.0)
    times = best_seconds(idle, by_filterpy) / SAMPLES
    yield speedup("a jitted call that does no filtering / filterpy", *times, at_least=None)

    def advance(state, sample):
        state, *moments = step(state, *sample)
        return state, moments

    def scanned(state, *samples):
        means, covs = jax.lax.scan(advance, state, samples)[1]
        return means[-1], covs[-1]

    times = race(compiled(scanned, start, problem.times, problem.values), by_filterpy) / SAMPLES
    yield speedup(f"{SIZE} one step, in a compiled loop / filterpy", *times, at_least=None)
