"""Every pair in the table of docs/combinations.md gives the right answer, or a clear error."""

from itertools import combinations

import numpy as np
import pytest

import cfilt
from cfilt import online
from support.mixes import OPTIONS, SAMPLES, Frame, build, expected, method_of
from support.problems import assert_close
from support.running import ROOT

USUAL = {"memory", "colored", "gate"}
# Few programs, each with many options, since compiling is the cost. Together they hold every pair.
MIXES = [
    USUAL | {"bank", "nonlinear", "factored", "stream"},
    USUAL | {"switching", "nonlinear", "factored", "Unscented", "stream"},
    USUAL | {"anomalies", "bank", "diffuse", "factored", "Unscented"},
    USUAL | {"anomalies", "bank", "KalmanBucy"},
    {"anomalies", "switching", "KalmanBucy"},
    {"anomalies", "nonlinear"},
    {"diffuse", "stream"},
    {"memory", "colored", "anomalies", "bank", "parallel"},
    USUAL | {"anomalies", "switching", "Particle"},
    {"bank", "nonlinear", "stream", "Particle"},
    USUAL | {"anomalies", "nonlinear", "Ensemble"},
    {"bank", "stream", "Ensemble"},
]
ELSEWHERE = [{"colored", "Direct"}]  # in test_direct.py, since that filter is not the optimal one


def table():
    """By pair: "yes", "no", or a dash where it cannot even be written."""
    lines = (ROOT / "docs" / "combinations.md").read_text(encoding="utf-8").splitlines()
    rows = [
        [cell.strip(" *`") for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"
    ]
    header, _, *rows = rows[: len(OPTIONS) + 1]
    return {
        frozenset((row[0], other)): cell
        for row in rows
        for other, cell in zip(header[1:], row[1:], strict=True)
        if cell
    }


def last_estimate(mix):
    model, data = build(mix, 0, Frame())
    if "stream" not in mix:
        found = cfilt.filter(model, data, method=method_of(mix))
        return found.mean[-1], found.cov[-1]
    state = online.init(model, method=method_of(mix), capacity=3)
    samples = [(t, k, y) for k, s in data.items() for t, y in zip(s.times, s.values, strict=True)]
    for t, name, value in sorted(samples, key=lambda sample: sample[0]):
        state, update = online.step(model, state, name, t, value)
    return update.mean, update.cov


def test_the_table_is_whole_and_the_mixes_hold_all_that_it_allows():
    cells = table()
    assert cells.keys() == set(map(frozenset, combinations(OPTIONS, 2)))
    held = {frozenset(pair) for mix in MIXES + ELSEWHERE for pair in combinations(mix, 2)}
    assert held == {pair for pair, cell in cells.items() if cell == "yes"}


@pytest.mark.dense
@pytest.mark.slow
@pytest.mark.parametrize("mix", MIXES, ids=lambda mix: "+".join(sorted(mix)))
def test_options_that_combine_give_the_exact_answer(mix):
    tolerance = 4 / np.sqrt(SAMPLES) if mix & {"Particle", "Ensemble"} else 1e-7
    for found, exact in zip(last_estimate(mix), expected(mix, 0), strict=True):
        assert_close(np.asarray(found), exact[-1], tolerance)


@pytest.mark.parametrize(
    "pair", sorted("+".join(sorted(p)) for p, cell in table().items() if cell == "no")
)
def test_options_that_do_not_are_refused(pair):
    with pytest.raises(ValueError, match="is not supported with"):
        last_estimate(set(pair.split("+")))
