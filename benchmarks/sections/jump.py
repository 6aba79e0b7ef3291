"""The stationary design of a jump-Markov gain: against SciPy's BFGS, and at a large size."""

import time
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import cfilt
from benchmarks.report import Row, speedup
from benchmarks.timing import assert_agree, best_seconds, compiled, in_fresh_process, peak_bytes

ALPHA = 0.1
SMALL, LARGE = (6, 3, 4), (20, 5, 8)  # states, outputs, modes
SEED = 1  # every V is singular


def run() -> Iterator[Row]:
    from benchmarks.peers import scipy_jump

    # Zero gain is stable here, so both sides start from it.
    modes = scipy_jump.random_modes(SEED, *SMALL, decay=1.5)
    ours = compiled(_least_cost, _bank(modes))
    for gradient, case, target in [(False, "", 20), (True, " given the gradient", None)]:
        peer = partial(scipy_jump.design, modes, ALPHA, np.zeros(SMALL[:2]), gradient=gradient)
        assert_agree(ours(), peer()[1])
        times = best_seconds(ours, peer)
        yield speedup(f"{_name(SMALL)}, BFGS{case}", *times, at_least=target)

    seconds, peak = in_fresh_process(_large_design)
    yield Row(f"{_name(LARGE)}, compiling included", "", "", seconds, "s", at_most=60)
    yield Row(_name(LARGE), "", "", peak / 1e9, "GB at peak", at_most=2)


def _name(size: tuple[int, int, int]) -> str:
    return f"{size[:2]} whole design, {size[2]} modes"


def _bank(modes) -> cfilt.Bank:
    prior = cfilt.Gaussian(np.zeros(len(modes.A[0])), 1.0)
    models = [
        cfilt.Model(cfilt.LinearSDE(A, Q), {"y": cfilt.ContinuousSensor(S, V)}, prior)
        for A, Q, S, V in zip(*modes[:4], strict=True)
    ]
    return cfilt.Bank(models, rates=modes.rates)


def _least_cost(bank: cfilt.Bank) -> jax.Array:
    return cfilt.jump.design_gain(bank, alpha=ALPHA).cost


def _large_design() -> tuple[float, int]:
    """Zero gain is unstable here, so the time includes the search for a start."""
    from benchmarks.peers import scipy_jump

    jax.config.update("jax_enable_x64", True)
    bank = _bank(scipy_jump.random_modes(SEED, *LARGE, decay=0.7))
    start = time.perf_counter()
    design = cfilt.jump.design_gain(bank, alpha=ALPHA)
    assert design.converged, design.message
    seconds, peak = time.perf_counter() - start, peak_bytes()
    assert np.isinf(cfilt.jump.cost(bank, np.zeros(LARGE[:2]), alpha=ALPHA))
    return seconds, peak
