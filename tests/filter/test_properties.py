"""What must hold for any problem, under any mix of the options."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cfilt
from oracles import dense
from support import awkward
from support.awkward import Mix
from support.mixes import Frame, build, expected, method_of, problem_of
from support.problems import FUNCTIONS, assert_close

SEEDED = settings(derandomize=True, database=None, deadline=None, phases=[Phase.generate])
DECADES = st.floats(-4, 4).map(lambda power: 10**power)
SEEDS = st.integers(0, 10**6)


@st.composite
def frames(draw):
    """All have the same shapes, and so share one compilation."""
    tick, blank = draw(DECADES), st.floats(0.5, 5)
    origin = tick * draw(st.floats(-1e4, 1e4))
    return Frame(
        draw(st.tuples(DECADES, DECADES)), tick, origin, ("z", "a"), draw(st.tuples(blank, blank))
    )


@st.composite
def mixes(draw):
    groups = [
        ["memory"],
        ["anomalies"],
        ["gate"],
        ["colored"],
        ["factored"],
        ["bank"],
        ["diffuse", "nonlinear"],
    ]
    return {draw(st.sampled_from([*group, *group, ""])) for group in groups} - {""}


def estimate(function, mix, seed, frame):
    at, units = frame.time(dense.timestamps(problem_of(mix, seed))), np.array(frame.units)
    found = function(*build(mix, seed, frame), at=at, method=method_of(mix))
    return np.asarray(found.mean) / units, np.asarray(found.cov) / np.outer(units, units)


def assert_exact_in(frame, mix, seed):
    """The dense Gaussian knows nothing of the frame, so the result cannot depend on it."""
    mean, cov = estimate(cfilt.smooth, mix, seed, frame)
    for found, exact in zip((mean, cov), expected(mix, seed), strict=True):
        assert_close(found, exact, 1e-6)
    return cov


@pytest.mark.dense
@settings(SEEDED, max_examples=25)
@given(frames(), SEEDS)
def test_a_model_is_exact_in_any_frame_and_smoothing_never_raises_a_variance(frame, seed):
    mix = {"memory", "anomalies", "colored", "diffuse"}
    smoothed, (_, filtered) = (
        assert_exact_in(frame, mix, seed),
        estimate(cfilt.filter, mix, seed, frame),
    )
    assert (np.diagonal(smoothed, 0, 1, 2) <= np.diagonal(filtered, 0, 1, 2) * (1 + 1e-9)).all()


@pytest.mark.dense
@pytest.mark.slow
@settings(SEEDED, max_examples=3)
@given(mixes(), st.lists(st.tuples(frames(), SEEDS), min_size=4, max_size=4))
def test_any_mix_is_exact_in_any_frame(mix, cases):
    for frame, seed in cases:
        assert_exact_in(frame, mix, seed)


# Few programs, since compiling is the cost. `support/awkward.py` runs as many as one asks for.
SAMPLE = [
    Mix(2, 3, "float32", "auto", frozenset({"lag"})),
    Mix(3, 2, "float32", "auto", frozenset({"diffuse", "map", "mask", "jit"})),
    Mix(2, 4, "float64", "covariance", frozenset({"partly_diffuse", "fixed", "colored"})),
]


@pytest.mark.dense
@pytest.mark.slow
@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("mix", SAMPLE, ids=str)
def test_awkward_numbers_give_a_result_within_the_bound_or_a_status_that_says_why(mix, function):
    found = [awkward.errors(function, mix, seed) for seed in range(40)]
    outside = [each for each in found if not awkward.is_within_bound(each, mix)]
    assert all(each.excuse for each in outside)
    assert len(outside) <= 2
