"""Discrete time with one sensor, the case that dynamax and statsmodels are made for."""

from collections.abc import Iterator

from benchmarks import ours, problems
from benchmarks.report import JAX_FUSES_LOOPS, Row, if_fused, speedup
from benchmarks.timing import assert_agree, best_seconds, race

SAMPLES = {(4, 2): 10_000, (9, 3): 10_000, (48, 12): 1_500}

DYNAMAX_TARGETS = {
    (4, 2): {"filter": 15, "smoother": 10, "gradient": 15},
    (9, 3): {"filter": 5, "smoother": 3, "gradient": 3},
    (48, 12): {"filter": 1, "smoother": 1, "gradient": 1},
}
UNFUSED_DYNAMAX_TARGETS = {(4, 2): {"filter": 1.5}}
GAPPED_TARGETS = {"likelihood": 10, "smoother": None, "gradient": 20}
STATSMODELS_TARGETS = {(4, 2): 5, (9, 3): 2, (48, 12): 0.7}


def against_dynamax() -> Iterator[Row]:
    from benchmarks.peers import dynamax

    targets = DYNAMAX_TARGETS if JAX_FUSES_LOOPS else UNFUSED_DYNAMAX_TARGETS
    for size, samples in SAMPLES.items():
        problem = problems.regular(*size, samples)
        for job in ("filter", "smoother", "gradient"):
            times = race(getattr(ours, job)(problem), getattr(dynamax, job)(problem))
            target = targets.get(size, {}).get(job)
            yield speedup(f"{size} {job} / dynamax", *times / samples, at_least=target)

    # Under `jit`, a call that can raise takes JAX's slower dispatch. No peer checks anything.
    problem, target = problems.regular(4, 2, SAMPLES[4, 2]), targets[4, 2]["filter"]
    times = race(ours.filter(problem, throw=True), dynamax.filter(problem)) / SAMPLES[4, 2]
    yield speedup("(4, 2) filter, with throw=True / dynamax", *times, at_least=target)


def with_missing_values() -> Iterator[Row]:
    """The targets hold for JAX 0.10 too, with no flag. dynamax takes only complete data."""
    from benchmarks.peers import dynamax

    problem = problems.regular(4, 2, SAMPLES[4, 2])
    gapped = problem._replace(values=problems.with_missing(problem.values))
    for job, target in GAPPED_TARGETS.items():
        call, peer = getattr(ours, job)(gapped), getattr(dynamax, job)(problem)
        assert_agree(getattr(ours, job)(problem)(), peer())
        times = best_seconds(call, peer) / SAMPLES[4, 2]
        yield speedup(f"(4, 2) {job}, 10% missing / dynamax", *times, at_least=target)


def against_statsmodels() -> Iterator[Row]:
    """At its fastest, as it comes, and without the shortcut that spares it most of the work."""
    from benchmarks.peers import statsmodels

    for size, samples in SAMPLES.items():
        problem = problems.regular(*size, samples)
        call, target = ours.filter(problem), if_fused(STATSMODELS_TARGETS[size])

        times = race(call, statsmodels.filter(problem, steady_state=True))
        yield speedup(f"{size} filter / statsmodels", *times / samples, at_least=target)

        times = race(call, statsmodels.filter(problem, steady_state=True, lean=False))
        yield speedup(f"{size} the same, with its defaults", *times / samples, at_least=None)

        times = race(call, statsmodels.filter(problem, steady_state=False))
        yield speedup(f"{size} the same, without its steady state", *times / samples, at_least=None)
