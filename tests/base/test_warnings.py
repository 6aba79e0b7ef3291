"""A result that rounding has spoiled comes with a warning, and one that is not finite fails."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt import online
from support.problems import assert_close, data_of, model_of, plane, run, scalar, with_sensor
from support.running import SMARTLOC

TIMES, WIGGLE = np.arange(1, 13) / 2, np.sin(np.arange(12) ** 2)
FLOAT64 = "jax_enable_x64"


def walk(level, values=WIGGLE, **options):
    return scalar(TIMES, level + values, mean=level, **options)


@pytest.mark.parametrize(
    "problem",
    [
        walk(2e7),
        walk(4e6, Q=0.0, R=100.0, cov=0.01),  # each correction is lost
        walk(4e6, np.full(12, np.nan), Q=0.01, cov=0.01),  # dead reckoning
        with_sensor(walk(0.0, 2e7 + WIGGLE), "y", offset=np.array([2e7])),
    ],
    ids=["values", "a constant", "no values", "an offset"],
)
def test_float32_warns_of_numbers_that_it_cannot_hold(float32, problem):
    problem = with_sensor(problem, "y", offset=problem.sensors["y"].offset or np.zeros(1))
    with pytest.warns(RuntimeWarning, match=FLOAT64) as caught:
        found = run("filter", problem)
    assert caught[0].filename.endswith("problems.py")
    assert found.status.ok
    assert found.status.warning == str(caught[0].message)
    assert np.isfinite(found.mean).all()


@pytest.mark.parametrize(
    "problem",
    [
        walk(1e4),
        walk(1.0, R=0.0),
        walk(1.0, R=1e-20),
        walk(0.0, cov=1e20),
        walk(1.0, F=-10.0, Q=0.0),
    ],
    ids=["large", "noiseless", "sharp", "wide", "fading"],
)
def test_and_of_no_others(float32, problem):
    with warnings.catch_warnings(action="error"):
        assert run("filter", with_sensor(problem, "y", offset=np.zeros(1))).status.warning is None


@pytest.mark.slow
def test_every_call_passes_the_warning_on(float32):
    model, data = model_of(walk(2e7)), data_of(walk(2e7))

    def build(R):
        return model_of(walk(2e7, R=R))

    calls = [
        lambda: cfilt.log_likelihood(model, data),
        lambda: jax.block_until_ready(jax.jit(cfilt.filter)(model, data)),
        lambda: cfilt.filter(cfilt.Bank([model, model]), data, throw=False),
        lambda: online.step(model, online.init(model), "y", 1.0, 2e7),
        lambda: cfilt.fit(build, cfilt.Positive(1.0), data, max_steps=1),
    ]
    for call in calls:
        with pytest.warns(RuntimeWarning, match=FLOAT64):
            call()


def test_the_covariance_form_warns_of_a_prior_that_is_too_wide():
    def problem(variance):
        return plane(np.eye(2, k=1), np.diag([0, 0.01]), variance * np.eye(2), TIMES, WIGGLE)

    assert run("filter", problem(1e10)).status.warning is None
    with pytest.warns(RuntimeWarning, match='form="factored".*diffuse') as caught:
        run("filter", problem(1e14))
    assert FLOAT64 not in str(caught[0].message)


def test_lost_noise_names_only_the_remedies_that_are_left():
    sensors = {"y": cfilt.DiscreteSensor([[1], [1]], 1e-20)}
    model = cfilt.Model(cfilt.LinearSDE(0, 1), sensors, cfilt.Gaussian(0, 0, diffuse=True))
    with pytest.raises(RuntimeError, match=r'noise is lost.*form="factored"') as raised:
        cfilt.filter(model, {"y": cfilt.Series([0, 1], np.ones((2, 2)))})
    assert "diffuse" not in str(raised.value)
    assert "float64" not in str(raised.value)


@pytest.mark.parametrize("function", ["filter", "log_likelihood"])
def test_a_likelihood_that_overflows_only_in_its_sum_is_a_failure(function):
    problem = scalar(TIMES, np.full(12, 1e154), Q=0.0, cov=0.0)
    with pytest.raises(RuntimeError, match="not finite"):
        run(function, problem, throw=True)
    assert_close(
        run("filter", scalar(TIMES, np.full(12, 1e153), Q=0.0, cov=0.0)).log_likelihood, -6e306
    )


@pytest.mark.slow
@pytest.mark.skipif(not SMARTLOC.is_dir(), reason="the log is not in ../shared/data/smartloc")
def test_float32_cannot_hold_real_pseudoranges(float32):
    rows = np.genfromtxt(SMARTLOC / "ranges.csv", delimiter=",", names=True, max_rows=1000)
    rows = rows[rows["system"] == 1]
    (times, epoch), (_, column) = (
        np.unique(rows[k], return_inverse=True) for k in ("t", "satellite")
    )
    ranges, satellites = (
        np.full((len(times), column.max() + 1), np.nan),
        np.zeros((len(times), column.max() + 1, 3)),
    )
    ranges[epoch, column] = rows["range"]
    satellites[epoch, column] = np.column_stack([rows[f"sat_{axis}"] for axis in "xyz"])

    def h(t, x):
        now = jnp.asarray(satellites)[abs(times - t).argmin()]
        return jnp.linalg.norm(now - x[None, :3], axis=1) + x[3]

    start = cfilt.Gaussian([3785108, 899901, 5037234, 0], np.diag([1e4, 1e4, 1e4, 1e11]))
    sensors = {"ranges": cfilt.DiscreteSensor(cfilt.Nonlinear(h), 100)}
    model = cfilt.Model(
        cfilt.LinearSDE(np.zeros((4, 4)), np.diag([10, 10, 10, 1e4])), sensors, start
    )
    with pytest.warns(RuntimeWarning, match=f"values or states so large.*{FLOAT64}"):
        cfilt.filter(model, {"ranges": cfilt.Series(times, ranges)})
