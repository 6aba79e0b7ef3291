"""The path for a settled covariance: exact where it is taken, and taken where it should be."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt._filter.methods import make_estimator, validate
from cfilt._filter.run import run_smoother
from cfilt._filter.scan import run_forward
from cfilt._filter.settled import _BackwardScan
from cfilt._timeline import data as timeline_data
from cfilt._timeline.data import Known, is_worth_settling
from oracles import dense
from oracles.dense import SDE, Continuous, Discrete, Map, Problem, Samples
from support.problems import (
    assert_close,
    assert_same,
    covariance,
    data_of,
    model_of,
    run,
    with_dynamics,
    with_samples,
    with_sensor,
)

slow = pytest.mark.slow
SAMPLES, MISSING, GAP = 1000, 470, 800


@pytest.fixture
def eager_to_settle(monkeypatch):
    """These records are too short to pay for the path's compilation."""
    monkeypatch.setattr(timeline_data, "_SOME_WORK", 0)
    monkeypatch.setattr(timeline_data, "_MUCH_WORK", 0)


def regular(seed=0, kind=Map, sensor=Discrete):
    """Two states, on a grid of 0.1 with one missing value and one gap."""
    rng = np.random.default_rng(seed)
    rotation, offset = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=2)
    if kind is Map:
        dynamics = Map(0.9 * rotation, covariance(rng, 2), offset=offset, step=0.1)
    else:
        dynamics = SDE(rotation - 3 * np.eye(2), 10 * covariance(rng, 2), offset=offset)
    times = 0.1 * (np.arange(SAMPLES) + 3 * (np.arange(SAMPLES) >= GAP))
    values = rng.normal(size=(SAMPLES, 2))
    values[MISSING, 1] = np.nan
    sensors = {"y": sensor(rng.normal(size=(2, 2)), covariance(rng, 2), rng.normal(size=2))}
    data = {"y": Samples(times, values)}
    return Problem(dynamics, sensors, rng.normal(size=2), covariance(rng, 2), data)


@eqx.filter_jit
def _settled(model, data, method):
    estimator = make_estimator(model, data, method)
    return run_forward(estimator, lambda step: step.predicted.for_smoother.settled_after)[1] > 0


def settled(model, data):
    """Which epochs reuse the covariance of the one before."""
    checked, method = validate(model, data, None)
    checked = dataclasses.replace(checked, known=Known(may_settle=True))
    return np.asarray(_settled(model, checked, method))


def test_it_settles_and_starts_again_at_a_missing_value_and_at_a_gap():
    found = settled(model_of(regular()), data_of(regular()))
    assert found[200:400].all()
    assert found[650:740].all()
    assert found[-30:].all()
    for start in (0, MISSING, GAP):
        assert not found[start : start + 64].any()


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_smoother_settles_well_inside_the_filters_stretch(monkeypatch, x64):
    def marked(self, *arguments, shortcut=_BackwardScan.shortcut):
        carry, rows = shortcut(self, *arguments)
        return carry, jax.tree.map(jnp.zeros_like, rows)

    monkeypatch.setattr(_BackwardScan, "shortcut", marked)
    with jax.enable_x64(x64):
        model = model_of(regular())
        checked, method = validate(model, data_of(regular()), None)
        checked = dataclasses.replace(checked, known=Known(may_settle=True))
        cov = jax.jit(lambda: run_smoother(make_estimator(model, checked, method)).estimate.cov)()
    took_shortcut = np.asarray(cov)[:, 0, 0] == 0
    assert took_shortcut[200]
    assert not took_shortcut[MISSING - 128 : MISSING + 64].any()


def test_the_units_of_the_states_do_not_decide_when_it_settles():
    problem, units = regular(), np.array([1e-9, 1e6])
    (A, Q, _, _, b, _), square = problem.dynamics, np.outer(units, units)
    scaled = with_dynamics(problem, A=units[:, None] * A / units, Q=square * Q, offset=units * b)
    scaled = with_sensor(scaled, "y", H=problem.sensors["y"].H / units)
    scaled = scaled._replace(mean=units * problem.mean, cov=square * problem.cov)
    found = [settled(model_of(each), data_of(each)) for each in (problem, scaled)]
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    "changes",
    [
        {"A": np.diag([0.5, 1.0]), "Q": np.diag([1.0, 0.0])},
        {"A": np.diag([0.5, 1.0]), "Q": np.diag([1.0, 1e-9])},
    ],
    ids=["constant", "drifting"],
)
@pytest.mark.parametrize("variance", [0.0, 1.0], ids=["known", "unknown"])
def test_a_state_that_is_not_forgotten_never_settles(changes, variance):
    """A known constant has a constant covariance, but its derivative in `Q` grows."""
    problem = with_dynamics(regular(), **changes)._replace(cov=np.diag([1.0, variance]))
    assert not settled(model_of(problem), data_of(problem)).any()


def test_a_value_that_is_predicted_exactly_is_always_checked():
    problem = with_sensor(regular(), "y", H=np.ones((2, 2)), R=np.ones((2, 2)))
    assert not settled(model_of(problem), data_of(problem)).any()


def assert_exact(function, tolerance=1e-9):
    """At some rows of each kind of block, since the dense Gaussian takes long for each row."""
    problem, rows = (
        regular(),
        [0, 100, 128, 200, 300, 447, MISSING, 511, 700, 767, GAP, SAMPLES - 1],
    )
    estimate = run(function, problem)
    expected = getattr(dense, function)(problem, problem.data["y"].times[rows])
    assert_close(np.asarray(estimate.mean)[rows], expected.mean, tolerance)
    assert_close(np.asarray(estimate.cov)[rows], expected.cov, tolerance)
    assert_close(estimate.log_likelihood, expected.log_likelihood, tolerance)
    return estimate


@pytest.mark.dense
@pytest.mark.usefixtures("eager_to_settle")
@pytest.mark.parametrize("function", ["filter", pytest.param("smooth", marks=slow)])
def test_a_map_agrees_with_the_dense_gaussian(function):
    estimate, (times, values, _) = assert_exact(function), regular().data["y"]
    # The filter has long forgotten all but the latest samples.
    recent = with_samples(regular(), "y", times=times[260:301], values=values[260:301])
    residual, cov = dense.innovations(recent)["y"][40]
    found = jax.tree.map(lambda part: np.asarray(part)[300], estimate.innovations["y"])
    assert_close(found.residual, residual)
    assert_close(found.cov, cov)
    assert_close(found.standardized, np.linalg.solve(np.linalg.cholesky(cov), residual))


@slow
@pytest.mark.dense
@pytest.mark.usefixtures("eager_to_settle", "float32")
def test_the_smoother_in_float32_agrees_with_the_dense_gaussian():
    problem = regular()
    assert settled(model_of(problem), data_of(problem))[200:400].all()
    assert_exact("smooth", tolerance=2e-5)


@slow
@pytest.mark.dense
@pytest.mark.usefixtures("eager_to_settle")
def test_a_continuous_sensor_with_queries_agrees_with_the_dense_gaussian():
    """Its intervals differ by rounding. Under `jit` the blocks do not divide the record."""
    problem, at = regular(kind=SDE, sensor=Continuous), np.array([120.0, 20.0, 0.55])
    model, data = model_of(problem), data_of(problem)
    assert settled(model, data)[200:400].all()
    found = jax.jit(lambda model, data: cfilt.smooth(model, data, at=at))(model, data)
    assert_same(found, dense.smooth(problem, at))


@slow
@pytest.mark.usefixtures("eager_to_settle")
def test_a_fixed_lag_and_second_derivatives_go_through_settled_steps():
    count, lag = 600, 3
    y, steps = np.random.default_rng(0).normal(size=count), np.arange(count)
    data = {"y": cfilt.Series(steps, y)}
    found = cfilt.smooth(local_level(0.5, 2.0), data, lag=lag)
    prior = 2 + 0.5 * np.minimum.outer(*[steps[: 400 + lag + 1]] * 2)
    gain = np.linalg.solve(prior + np.eye(len(prior)), prior)[400]
    assert_close(found.mean[400, 0], gain @ y[: len(prior)])
    assert_close(found.cov[400, 0, 0], gain[400])

    curvature = jax.hessian(lambda Q: cfilt.log_likelihood(local_level(Q, 2.0), data))(0.5)
    assert_close(curvature, jax.hessian(lambda Q: level_likelihood(Q, 1, 2, y))(0.5))


def local_level(Q, cov, R=1.0):
    sensors = {"y": cfilt.DiscreteSensor(1, R)}
    return cfilt.Model(cfilt.LinearMap(1, Q), sensors, cfilt.Gaussian(0, cov))


@pytest.mark.usefixtures("optimized")
def test_a_covariance_that_creeps_under_a_gain_of_1e_4_is_not_frozen():
    """Near its limit, it changes by less than 1e-12 of itself in a step."""
    Q, count = 1e-8, 250_000
    limit = Q / 2 + np.sqrt(Q**2 / 4 + Q)  # of the predicted variance
    predicted, expected = limit * (1 + 1e-9), np.empty(count)
    model = local_level(Q, predicted)
    for k in range(count):
        expected[k] = predicted / (1 + predicted)
        predicted = expected[k] + Q
    data = {"y": cfilt.Series(np.arange(count), np.zeros(count))}
    np.testing.assert_allclose(cfilt.filter(model, data).cov[:, 0, 0], expected, rtol=5e-12)
    found = settled(model, data)
    assert not found[:180_000].any()
    assert found[200_000:].all()


def level_likelihood(Q, R, cov, y):
    """Of a local level, from the joint covariance of all the values."""
    steps = np.arange(len(y))
    joint = cov + Q * np.minimum.outer(steps, steps) + R * np.eye(len(y))
    return jax.scipy.stats.multivariate_normal.logpdf(y, np.zeros(len(y)), joint)


@slow
@pytest.mark.usefixtures("eager_to_settle")
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 2e-3)])
def test_the_derivative_goes_on_when_the_covariance_starts_at_its_limit(x64, tolerance):
    Q, count = 0.01, 900
    y = np.random.default_rng(0).normal(size=count)
    point = np.array([Q, 1.0, Q / 2 + np.sqrt(Q**2 / 4 + Q)])
    expected = jax.grad(lambda p: level_likelihood(*p, y))(point)
    with jax.enable_x64(x64):
        data = {"y": cfilt.Series(np.arange(count), y)}
        assert settled(local_level(Q, point[2]), data)[400:].all()
        found = jax.grad(lambda p: cfilt.log_likelihood(local_level(p[0], p[2], p[1]), data))(point)
    np.testing.assert_allclose(found, expected, rtol=tolerance)


@slow
@pytest.mark.usefixtures("eager_to_settle")
def test_the_smoother_has_the_right_gradient_in_the_model_and_the_values():
    count, rng = 700, np.random.default_rng(0)
    y, weights = rng.normal(size=(2, count))

    def by_cfilt(Q, y):
        estimate = cfilt.smooth(local_level(Q, 2.0), {"y": cfilt.Series(np.arange(count), y)})
        return weights @ (estimate.mean[:, 0] + estimate.cov[:, 0, 0])

    def by_conditioning(Q, y):
        prior = 2 + Q * np.minimum.outer(np.arange(count), np.arange(count))
        gain = jnp.linalg.solve(prior + np.eye(count), prior)
        return weights @ (gain @ y + jnp.diagonal(gain))

    found, expected = (jax.grad(f, (0, 1))(0.5, y) for f in (by_cfilt, by_conditioning))
    jax.tree.map(assert_close, found, expected)


@slow
@pytest.mark.usefixtures("eager_to_settle")
def test_each_of_equal_intervals_keeps_its_own_derivative():
    count = 600
    y, times = np.random.default_rng(0).normal(size=count), np.arange(count, dtype=float)
    model = cfilt.Model(cfilt.LinearSDE(0, 1), local_level(1, 1).sensors, cfilt.Gaussian(0, 1))

    def expected(t):
        joint = 1 + t[np.minimum.outer(*[np.arange(count)] * 2)] - t[0] + np.eye(count)
        return jax.scipy.stats.multivariate_normal.logpdf(y, np.zeros(count), joint)

    found = jax.grad(lambda t: cfilt.log_likelihood(model, {"y": cfilt.Series(t, y)}))(times)
    assert_close(found, jax.grad(expected)(times))


@slow
@pytest.mark.usefixtures("eager_to_settle")
def test_under_a_vmap_around_jit_each_member_gets_its_own_answer():
    """One member settles early, one late, and one never."""
    count, Q = 600, np.array([1.0, 0.01, 0.0])
    y = np.random.default_rng(0).normal(size=count)
    data = {"y": cfilt.Series(np.arange(count), y)}
    likelihood = jax.vmap(jax.jit(lambda Q: cfilt.log_likelihood(local_level(Q, 1.0), data)))
    for members in (Q, Q[[0, 1, 1]]):
        assert_close(likelihood(members), [level_likelihood(each, 1, 1, y) for each in members])


@slow
@pytest.mark.usefixtures("eager_to_settle", "float32")
def test_a_settled_step_still_reports_what_its_values_do():
    problem = regular()
    values = problem.data["y"].values.copy()
    values[300] = 1e30
    with pytest.raises(RuntimeError, match=r"sample 300 .* not finite"):
        run("filter", with_samples(problem, "y", values=values))
    values[300] = 1e8
    with pytest.warns(RuntimeWarning, match="values or states so large"):
        run("filter", with_samples(problem, "y", values=values))


def test_the_path_is_compiled_only_where_it_may_pay():
    def is_compiled(times, values, *, n=4, is_plain=False):
        sensors = {"y": cfilt.DiscreteSensor(np.ones((1, n)), 1)}
        model = cfilt.Model(cfilt.LinearSDE(np.eye(n), 1), sensors, cfilt.Gaussian(np.zeros(n), 1))
        data, _ = validate(model, {"y": cfilt.Series(times, values)}, None)
        return is_worth_settling(model, data, is_plain=is_plain)

    rng = np.random.default_rng(0)
    grid, complete = 0.1 * np.arange(10_000), np.zeros(10_000)
    assert is_compiled(grid, complete)
    assert not is_compiled(grid, complete, is_plain=True)
    assert is_compiled(grid, complete, n=48, is_plain=True)
    assert not is_compiled(grid[:2000], complete[:2000])
    assert not is_compiled(np.sort(rng.random(10_000)), complete)
    assert not is_compiled(grid, np.where(rng.random(10_000) < 0.1, np.nan, 0))
