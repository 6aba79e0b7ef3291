"""Wide sensors, whose components are taken in groups, and `Diagonal` covariances."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt._timeline import data as timeline_data
from oracles import dense
from oracles.dense import Discrete, Map, Problem, Samples
from support.problems import (
    assert_close,
    assert_same,
    covariance,
    data_of,
    model_of,
    two_channels,
    with_samples,
    with_sensor,
)

slow = pytest.mark.slow
WIDTH = 18  # the last group is not full


def wide(seed=0, *, correlated, samples=8):
    """Two states. Rows lack no value, scattered ones, the last ones, and all."""
    rng = np.random.default_rng(seed)
    R = covariance(rng, WIDTH) if correlated else np.diag(rng.uniform(0.1, 3, WIDTH))
    values = rng.normal(size=(samples, WIDTH))
    values[1, rng.random(WIDTH) < 0.3] = values[3, -5:] = values[5] = np.nan
    return Problem(
        Map(0.9 * np.linalg.qr(rng.normal(size=(2, 2)))[0], covariance(rng, 2)),
        {"y": Discrete(rng.normal(size=(WIDTH, 2)), R, rng.normal(size=WIDTH))},
        rng.normal(size=2),
        covariance(rng, 2),
        {"y": Samples(np.arange(samples, dtype=float), values)},
    )


def with_diagonal(problem):
    return with_sensor(problem, "y", R=cfilt.Diagonal(np.diag(problem.sensors["y"].R)))


def assert_filters_exactly(problem, given=None, tolerance=1e-9, at=None, diffuse=False):
    model = model_of(given or problem, diffuse=diffuse)
    estimate = cfilt.filter(model, data_of(problem), at=at)
    exact = problem._replace(diffuse=np.ones(2, bool)) if diffuse else problem
    assert_same(estimate, dense.filter(exact, at), tolerance)
    return estimate


@pytest.mark.dense
@pytest.mark.parametrize("kind", ["Diagonal", "matrix", "correlated"])
def test_a_wide_sensor_agrees_with_the_dense_gaussian(kind):
    problem = wide(correlated=kind == "correlated")
    given = with_diagonal(problem) if kind == "Diagonal" else problem
    found = assert_filters_exactly(problem, given).innovations["y"]
    for k, (residual, cov) in dense.innovations(problem)["y"].items():
        used = ~np.isnan(residual)
        whitened = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(used, used)]), residual[used])
        assert_close(found.standardized[k][used], whitened)
        assert np.isnan(found.standardized[k][~used]).all()
        assert_close(found.cov[k], cov)


@slow
@pytest.mark.dense
@pytest.mark.usefixtures("float32")
def test_a_wide_sensor_in_float32():
    assert_filters_exactly(wide(correlated=True), tolerance=2e-5)


@pytest.mark.dense
def test_a_noiseless_component_and_a_wide_prior_keep_their_digits():
    problem = wide(correlated=False)
    R = problem.sensors["y"].R * (np.arange(WIDTH) != 9)
    problem = with_sensor(problem, "y", R=R)._replace(cov=1e6 * np.eye(2))
    assert_filters_exactly(problem, with_diagonal(problem), 1e-8)


@slow
@pytest.mark.dense
def test_it_combines_with_a_narrow_sensor_queries_and_a_diffuse_prior():
    problem, other = wide(correlated=True), two_channels(0)
    fixes = other.data["fix"]._replace(times=np.array([1.0, 2.0, 6.0, 9.0]))
    problem = problem._replace(
        sensors={**problem.sensors, "fix": other.sensors["fix"]},
        data={**problem.data, "fix": fixes},
    )
    assert_filters_exactly(problem, at=np.array([11.0, 2.0, 4.0]), diffuse=True)


@slow
@pytest.mark.dense
def test_it_combines_with_a_settled_covariance(monkeypatch):
    """A long stretch that lacks the first component cannot use the decorrelated values."""
    monkeypatch.setattr(timeline_data, "_MUCH_WORK", 0)
    monkeypatch.setattr(timeline_data, "_FEWEST_TO_SETTLE", 0)
    problem = wide(correlated=True, samples=480)
    values = problem.data["y"].values.copy()
    values[280:, 0] = np.nan
    problem = with_samples(problem, "y", values=values)
    found = cfilt.filter(model_of(problem), data_of(problem))
    for last in (260, 479):  # the filter has long forgotten all but the latest samples
        kept = slice(last - 20, last + 1)
        recent = with_samples(problem, "y", times=np.arange(480.0)[kept], values=values[kept])
        expected = dense.filter(recent, [last])
        assert_close(found.mean[last], expected.mean[0])
        assert_close(found.cov[last], expected.cov[0])
        residual, cov = dense.innovations(recent)["y"][20]
        used = ~np.isnan(residual)
        nis = residual[used] @ np.linalg.solve(cov[np.ix_(used, used)], residual[used])
        assert_close(found.innovations["y"].nis[last], nis)


def one_sample_likelihood(H, R, y):
    """Of the components that are present, under a standard normal state."""
    used = ~np.isnan(y)
    S = (H @ H.T + (R + R.T) / 2)[np.ix_(used, used)]
    return jax.scipy.stats.multivariate_normal.logpdf(y[used], np.zeros(used.sum()), S)


@jax.jit
@lambda likelihood: jax.grad(likelihood, (0, 1))
def gradient(H, R, y):
    sensors = {"y": cfilt.DiscreteSensor(H, R)}
    model = cfilt.Model(cfilt.LinearMap(np.eye(2), 1), sensors, cfilt.Gaussian(np.zeros(2), 1))
    return cfilt.log_likelihood(model, {"y": cfilt.Series([0], y[None])})


@slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-3)])
def test_the_gradient_is_right_where_a_shortcut_would_lose_it(x64, tolerance):
    """`H` does not read a state, and `R` is diagonal or singular only by its values."""
    (H, R, _), values = wide(correlated=True).sensors["y"], wide(correlated=True).data["y"].values
    H, diagonal = H * [1, 0], np.diag(np.diag(R))
    for own, y in [
        (R, values[0]),
        (diagonal, values[1]),
        (diagonal * (np.arange(WIDTH) > 0), values[0]),
    ]:
        expected = jax.grad(one_sample_likelihood, (0, 1))(H, own, y)
        with jax.enable_x64(x64):
            found = gradient(H, own, y)
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(np.asarray(ours), np.asarray(theirs), tolerance)


@slow
@pytest.mark.dense
def test_a_bank_of_wide_sensors_and_the_gradient_in_their_variances():
    problem = wide(correlated=False)
    variances, data = np.diag(problem.sensors["y"].R), data_of(problem)

    def likelihood(scale):
        each = [with_sensor(problem, "y", R=cfilt.Diagonal(s * variances)) for s in (1, scale)]
        return cfilt.log_likelihood(cfilt.Bank(map(model_of, each)), data)

    def expected(scale):
        each = [with_sensor(problem, "y", R=np.diag(s * variances)) for s in (1, scale)]
        return np.logaddexp(*map(dense.log_likelihood, each)) - np.log(2)

    value, slope = jax.value_and_grad(likelihood)(1.5)
    assert_close(value, expected(1.5))
    assert_close(slope, (expected(1.5 + 1e-5) - expected(1.5 - 1e-5)) / 2e-5, 1e-6)


def tracker(covariance_of):
    dynamics = cfilt.LinearSDE([[0, 1], [0, 0]], covariance_of([0, 2.0]))
    sensors = {"y": cfilt.DiscreteSensor(np.eye(2), covariance_of([1, 3.0]))}
    return cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], covariance_of([4, 5.0])), t0=0)


DATA = {"y": cfilt.Series([1, 2.5], [[1, 2], [3, np.nan]])}
USES = {
    "smooth": lambda model: cfilt.smooth(model, DATA).cov,
    "stream": lambda model: (
        cfilt.online.step(model, cfilt.online.init(model), "y", 1, [1, 2])[1].cov
    ),
    "simulate": lambda model: cfilt.simulate(jax.random.key(0), model, {"y": [1, 2]})[0].states,
    "steady_state": lambda model: cfilt.steady_state(model, interval=0.5).gain,
    "controllability": lambda model: cfilt.selection.controllability(model).rank,
    "mixed bank": lambda model: cfilt.filter(cfilt.Bank([model, tracker(np.diag)]), DATA).cov,
}


@slow
@pytest.mark.parametrize("use", USES)
def test_a_diagonal_stands_for_its_matrix(use):
    assert_close(USES[use](tracker(cfilt.Diagonal)), USES[use](tracker(np.diag)), 1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cfilt.Diagonal(np.eye(2)), r"must be a vector, but has shape \(2, 2\)"),
        (lambda: cfilt.Diagonal(1.0), "give the number itself"),
        (lambda: cfilt.Diagonal(["a"]), "must hold real numbers"),
        (lambda: cfilt.Gaussian([0, 0], cfilt.Diagonal([1, 2, 3])), r"must have shape \(2, 2\)"),
        (lambda: cfilt.Gaussian([0, 0], cfilt.Diagonal([1, -2])), r"variances\[1\] must be finite"),
        (lambda: cfilt.LinearSDE(np.eye(2), cfilt.Diagonal([np.nan, 1])), r"Q: variances\[0\]"),
        (lambda: cfilt.LinearMap(cfilt.Diagonal([1, 2]), 1), "A cannot be Diagonal"),
    ],
)
def test_a_wrong_diagonal_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_negative_variance_that_skipped_validation_is_reported():
    model = tracker(cfilt.Diagonal)
    model = eqx.tree_at(lambda m: m.sensors["y"].R.variances, model, jnp.array([1.0, -1.0]))
    assert "R: variances[1]" in cfilt.filter(model, DATA, throw=False).status.message
