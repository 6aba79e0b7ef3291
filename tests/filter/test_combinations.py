"""Every pair in the table of docs/combinations.md gives the right answer, or a clear error."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt import online
from support.mixes import SAMPLES, Frame, build, expected, method_of
from support.problems import assert_close
from support.running import ROOT

# Few programs, each with many options, since compiling is the cost. Together they hold every pair.
MIXES = [
    "memory anomalies gate bank colored diffuse factored Unscented args iterations"
    " Stationary PerStep calendar",
    "memory switching colored nonlinear factored Unscented stream args likelihood manifold steps",
    "memory gate colored Particle stream args PerStep calendar transitions",
    "gate nonlinear Particle manifold",
    "nonlinear manifold transitions",
    "memory anomalies bank colored KalmanBucy args likelihood iterations steps Stationary",
    "memory anomalies bank colored nonlinear Ensemble args manifold PerStep calendar",
    "anomalies switching Particle likelihood Stationary PerStep calendar",
    "memory anomalies bank colored parallel args iterations Stationary PerStep calendar",
    "gate Ensemble stream steps Stationary",
    "anomalies factored Unscented likelihood Stationary transitions",
    "bank diffuse stream steps",
    "gate switching KalmanBucy",
    "nonlinear manifold iterations",
    "bank Particle steps",
    "parallel steps",
]
# In test_direct.py, since that filter is not the optimal one.
ELSEWHERE = ["Direct colored", "Direct steps"]


def table():
    """By pair: "yes", "no", or a dash where it cannot even be written."""
    page = (ROOT / "docs" / "combinations.md").read_text(encoding="utf-8")
    cells = {}
    for block in page.split("\n\n"):
        if block.startswith("| |"):
            header, _, *rows = (
                [cell.strip(" *`") for cell in line.split("|")[1:-1]] for line in block.splitlines()
            )
            for option, *row in rows:
                pairs = zip(header[1:], row, strict=True)
                cells |= {frozenset((option, other)): cell for other, cell in pairs if cell}
    return cells


def run(mix):
    """The mean and covariance of the last row, or of all rows where the mix smooths."""
    (model, data), method = build(mix, 0, Frame()), method_of(mix)
    if "stream" in mix:
        update = last_update(model, data, method)
        mean, cov = update.mean[None], update.cov[None]
    elif "iterations" in mix:
        estimate = cfilt.smooth(model, data, method=method, iterations=2)
        mean, cov = estimate.mean, estimate.cov
    else:
        estimate = cfilt.filter(model, data, method=method)
        mean, cov = estimate.mean[-1:], estimate.cov[-1:]
    return mean.at[:, 1].set(jnp.log(mean[:, 1])) if "manifold" in mix else mean, cov


def last_update(model, data, method):
    args = data["fix"].args
    state = online.init(
        model, method=method, capacity=3, args=None if args is None else {"fix": args[0]}
    )
    samples = [(t, name, k) for name, series in data.items() for k, t in enumerate(series.times)]
    for t, name, k in sorted(samples):
        series = data[name]
        more = (
            {} if series.args is None else {"args": series.args[k], "variance": series.variance[k]}
        )
        state, update = online.step(model, state, name, t, series.values[k], **more)
    return update


def test_the_table_is_whole_and_the_mixes_hold_all_that_it_allows():
    cells = table()
    assert cells.keys() == set(map(frozenset, combinations(frozenset().union(*cells), 2)))
    held = {frozenset(pair) for mix in MIXES + ELSEWHERE for pair in combinations(mix.split(), 2)}
    assert held == {pair for pair, cell in cells.items() if cell == "yes"}


@pytest.mark.dense
@pytest.mark.slow
@pytest.mark.parametrize("names", MIXES, ids=lambda names: names.replace(" ", "+"))
def test_options_that_combine_give_the_exact_answer(names):
    mix = set(names.split())
    tolerance = 4 / np.sqrt(SAMPLES) if mix & {"Particle", "Ensemble"} else 1e-7
    for found, exact in zip(run(mix), expected(mix, 0), strict=True):
        assert_close(np.asarray(found), exact[-len(found) :], tolerance)


@pytest.mark.parametrize(
    "pair", sorted("+".join(sorted(p)) for p, cell in table().items() if cell == "no")
)
def test_options_that_do_not_are_refused(pair):
    with pytest.raises(ValueError, match="is not supported with"):
        run(set(pair.split("+")))
