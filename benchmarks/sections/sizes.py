"""The filter across sizes, on complete data and with missing values, for the manual's chart."""

from collections.abc import Iterator

from benchmarks import ours, problems
from benchmarks.report import Row, speedup
from benchmarks.sections import regular
from benchmarks.sections.single_precision import SAMPLES
from benchmarks.timing import assert_agree, best_seconds


def run() -> Iterator[Row]:
    """dynamax takes no missing values, so it always gets complete data."""
    from benchmarks.peers import dynamax, statsmodels

    for size, samples in SAMPLES.items():
        complete = problems.regular(*size, samples)
        gapped = complete._replace(values=problems.with_missing(complete.values))
        own = [ours.filter(problem) for problem in (complete, gapped)]
        theirs = [statsmodels.filter(problem, steady_state=True) for problem in (complete, gapped)]
        calls = [*own, *theirs, dynamax.filter(complete)]
        for first, second in ((0, 2), (1, 3), (0, 4)):
            assert_agree(calls[first](), calls[second]())
        *times, by_dynamax = best_seconds(*calls) / samples
        for k, data in enumerate(["", f", {problems.MISSING:.0%} missing"]):
            if not data and size in regular.SAMPLES:  # which has these rows already
                continue
            for peer, seconds in {"dynamax": by_dynamax, "statsmodels": times[2 + k]}.items():
                yield speedup(f"{size} filter{data} / {peer}", times[k], seconds, at_least=None)
