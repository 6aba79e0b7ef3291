"""The particle and ensemble filters against cuthbert's, and how they grow. All in float32."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import cfilt
from benchmarks import sampled_problems as problems
from benchmarks.report import Row, cost, speedup
from benchmarks.timing import best_seconds, compiled, in_fresh_process, peak_bytes

SAMPLES, PARTICLES = 500, 10_000
STATES, MEMBERS = 40, 24
OUR_INFLATION, THEIR_INFLATION = 1.02, 1.06  # cuthbert perturbs the measurements, and needs more


def volatility(
    count: int, estimate: Callable[..., cfilt.Estimate] | None = None
) -> Callable[..., Any]:
    def run(parameters, key, values):
        errors = cfilt.likelihoods.LogDensity(problems.volatility_density)
        dynamics = cfilt.LinearMap(parameters[0], parameters[1] ** 2)
        sensors = {"y": cfilt.DiscreteSensor(1, likelihood=errors)}
        model = cfilt.Model(dynamics, sensors, cfilt.Gaussian(0, 1), t0=-1)
        data = {"y": cfilt.Series(np.arange(len(values)), values)}
        if estimate is None:
            return cfilt.log_likelihood(model, data, method=cfilt.Particle(key, count))
        found = estimate(model, data, method=cfilt.Particle(key, count), throw=False)
        return found.log_likelihood, found.mean[:, 0]

    return run


def lorenz(members: int, **options: Any) -> Callable[..., Any]:
    def run(key, mean, values):
        dynamics = cfilt.Map(lambda t, x, u: problems.lorenz_step(x), 0)
        sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x), 1)}
        model = cfilt.Model(
            dynamics, sensors, cfilt.Gaussian(mean, problems.LORENZ_VARIANCE), t0=-1
        )
        data = {"y": cfilt.Series(np.arange(len(values)), values)}
        found = cfilt.filter(
            model, data, method=cfilt.Ensemble(key, members, **options), throw=False
        )
        return found.log_likelihood, found.mean

    return run


def particles() -> Iterator[Row]:
    """The two have other random numbers, so they agree within the sampling error."""
    from benchmarks.peers import cuthbert as peer

    with jax.enable_x64(False):
        given = problems.VOLATILITY, jax.random.key(0), problems.returns(SAMPLES)
        theirs = peer.volatility(PARTICLES, with_means=True, is_differentiated=False)
        calls = [compiled(f, *given) for f in (volatility(PARTICLES, cfilt.filter), theirs)]
        for found, expected, bound in zip(calls[0](), calls[1](), (0.6, 0.2), strict=True):
            np.testing.assert_allclose(found, expected, atol=bound)
        case = f"Volatility, {PARTICLES:,} particles"
        yield speedup(f"{case} / cuthbert", *best_seconds(*calls) / SAMPLES, at_least=1.5)

        theirs = peer.volatility(PARTICLES, with_means=False, is_differentiated=True)
        gradients = [jax.grad(f) for f in (volatility(PARTICLES), theirs)]
        # Over the whole record, one draw of a gradient is too noisy to compare.
        found, expected = (compiled(f, *given[:2], given[2][:20])() for f in gradients)
        np.testing.assert_allclose(found, expected, atol=1)
        calls = [compiled(f, *given) for f in gradients]
        yield speedup(f"{case}, gradient / cuthbert", *best_seconds(*calls) / SAMPLES, at_least=1.5)


def ensemble() -> Iterator[Row]:
    from benchmarks.peers import cuthbert as peer

    mean, truth, values = problems.lorenz_record(STATES, SAMPLES)
    with jax.enable_x64(False):
        runs = [peer.lorenz(MEMBERS, THEIR_INFLATION, in_subspace=each) for each in (False, True)]
        runs = [lorenz(MEMBERS, inflation=OUR_INFLATION), *runs]
        calls = [compiled(run, jax.random.key(0), mean, values) for run in runs]
        for call in calls:
            assert _error(call()[1], truth) < 0.3
        ours, *theirs = best_seconds(*calls) / SAMPLES
    yield speedup(f"Lorenz 96, {MEMBERS} members / cuthbert", ours, min(theirs), at_least=1)


def sizes() -> Iterator[Row]:
    with jax.enable_x64(False):
        given = problems.VOLATILITY, jax.random.key(0), problems.returns(SAMPLES)
        for function, samples in ((cfilt.filter, SAMPLES), (cfilt.smooth, SAMPLES // 5)):
            own = *given[:2], given[2][:samples]
            calls = [compiled(volatility(k * PARTICLES, function), *own) for k in (10, 1)]
            case = f"{function.__name__}, {10 * PARTICLES:,} particles / {PARTICLES:,}"
            yield cost(case, *best_seconds(*calls) / samples, at_most=12)
        short, long = (_working_bytes(samples) for samples in (SAMPLES, 100 * SAMPLES))
    case = "Likelihood's memory, per added sample and particle"
    yield Row(case, "", "", (long - short) / (99 * SAMPLES * PARTICLES), "bytes", at_most=0.01)
    peak = in_fresh_process(_peak_of_large_ensemble) / 1e9
    yield Row(
        "Lorenz 96, 10,000 states, 20 members, 100 steps", "", "", peak, "GB at peak", at_most=2
    )


def _working_bytes(samples: int) -> int:
    given = problems.VOLATILITY, jax.random.key(0), np.zeros(samples)
    program = jax.jit(volatility(PARTICLES)).lower(*given).compile()
    return program.memory_analysis().temp_size_in_bytes


def _peak_of_large_ensemble() -> int:
    mean, truth, values = problems.lorenz_record(10_000, 100)
    places = np.arange(len(mean))
    near = cfilt.Localization.from_positions(places, places, 7.3, period=len(mean))
    with jax.enable_x64(False):
        _, means = lorenz(20, inflation=1.02, localization=near)(jax.random.key(0), mean, values)
    assert _error(means, truth) < 0.3
    return peak_bytes()


def _error(means: Any, truth: np.ndarray) -> float:
    return np.sqrt(((np.asarray(means) - truth) ** 2).mean(1)).mean()
