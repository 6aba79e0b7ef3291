"""Predicted measurements, against closed forms and against the innovations of a later sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfilt
from cfilt import DiscreteSensor, colored, likelihoods

F, H = np.array([[0, 1], [-1, -0.3]]), np.array([[1.0, 0], [1, 2]])
R, PRIOR = np.array([[1, 0.3], [0.3, 2]]), cfilt.Gaussian([0.5, 0], 0.5)
Y = np.array([[1.0, 2], [0, 1], [1, 0]])


def model_of(sensor, Q=0.2, **options):
    return cfilt.Model(cfilt.LinearSDE(F, Q), {"y": sensor}, PRIOR, **options)


def test_the_closed_form_and_its_gradient_at_rows_in_any_order(float32):
    def moments(a):
        sensors = {"y": DiscreteSensor(2, 1, offset=lambda t: t)}
        model = cfilt.Model(cfilt.LinearMap(a, 1), sensors, cfilt.Gaussian(8, 0), 0)
        found = cfilt.predict_measurements(model, cfilt.filter(model, {}, at=[2, 1]))["y"]
        return jnp.append(found.mean, found.cov)

    found, derivatives = jax.jit(lambda a: jax.jvp(moments, (a,), (1.0,)))(0.5)
    assert_allclose(found, [6, 9, 6, 5], rtol=1e-6)
    assert_allclose(derivatives, [16, 16, 4, 0], rtol=1e-6)


def test_the_interval_of_a_count_has_its_quantiles(float32):
    rates, variances = (
        x.ravel() for x in np.meshgrid([0.02, 0.8, 15, 400, 1e5], [1e-9, 0.01, 0.2])
    )
    prior = cfilt.Gaussian(np.log(rates), np.diag(variances))
    sensors = {"y": DiscreteSensor(np.eye(15), likelihood=likelihoods.Poisson())}
    model = cfilt.Model(cfilt.LinearMap(np.eye(15), 0), sensors, prior, t0=0)
    found = cfilt.predict_measurements(model, cfilt.filter(model, {}, at=[0]))["y"]
    # The true count is Poisson, at a lognormal rate.
    logs = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None] * np.sqrt(variances)
    low, high = (np.asarray(bound[0], float) for bound in found.interval(0.9))
    below, above = (
        stats.poisson.cdf(low - 1, rates * np.exp(logs)),
        stats.poisson.sf(high, rates * np.exp(logs)),
    )
    assert (low >= 0).all()
    assert (below.mean(0) + above.mean(0) < 0.105).all()
    assert (below.mean(0) + above.mean(0) > 0.05)[rates > 10].all()
    assert_allclose([low[:3], high[:3]], stats.poisson.interval(0.9, rates[:3]))


def test_the_interval_of_a_binary_value_holds_each_likely_one():
    sensors = {"y": DiscreteSensor(np.eye(3), likelihood=likelihoods.Bernoulli())}
    model = cfilt.Model(cfilt.LinearMap(np.eye(3), 0), sensors, cfilt.Gaussian([-6, 0, 6], 0), 0)
    found = cfilt.predict_measurements(model, cfilt.filter(model, {}, at=[0]))["y"]
    assert_allclose(found.interval(), [[[0, 0, 1]], [[0, 1, 1]]])


def bearing(t, x, u, args):
    return jnp.array([jnp.sin(x[0]) * args + u[0], x[0] * x[1] + t])


SHARED = colored.Shared(
    colored.Exponential(1.0, 0.2), process=[[0], [1]], sensors={"y": [[1], [2]]}
)
MODELS = {
    "feedthrough": model_of(DiscreteSensor(H, R, D=[[1], [2]], offset=[3, 4])),
    "colored": model_of(
        DiscreteSensor(H, colored.Matern32(1.0, 0.3) + colored.White(R)),
        colored.Exponential(1.0, 1.0),
        shared=SHARED,
    ),
    "regressors": model_of(
        DiscreteSensor(cfilt.PerSample(lambda args: args * H), colored.Exponential(1.0, 0.3))
    ),
    "extended": model_of(DiscreteSensor(cfilt.Nonlinear(bearing), R)),
    "unscented": model_of(DiscreteSensor(cfilt.Nonlinear(bearing), R)),
    "counts": model_of(DiscreteSensor(H, offset=[0.5, 0], likelihood=likelihoods.Poisson())),
    "heavy tails": model_of(DiscreteSensor(H, 1, likelihood=likelihoods.StudentT(5))),
    "a bank": cfilt.Bank(
        [model_of(DiscreteSensor(H, R, offset=[b, 0]), Q) for b, Q in ((0, 1), (2, 3))]
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k == "colored" else pytest.mark.slow) for k in MODELS]
)
def test_a_forecast_is_what_the_filter_expects_of_the_next_sample(name):
    model, times, args = MODELS[name], np.array([0, 1, 2.5]), np.array([1.0, 2, 3])
    options = {"method": cfilt.Unscented() if name == "unscented" else None}
    if name in ("feedthrough", "extended", "unscented"):
        options["inputs"] = cfilt.Series([0, 2], [1.0, -1])
    added = None if name == "counts" else np.full((3, 2), 0.5)

    def filtered(values):
        series = cfilt.Series(times, values, args=args, variance=added)
        return cfilt.filter(model, {"y": series}, at=times[2:], **options)

    wanted, estimate = filtered(Y).innovations["y"], filtered(np.vstack([Y[:2], [np.nan] * 2]))
    variance = None if added is None else {"y": added[2:]}
    found = cfilt.predict_measurements(
        model, estimate, args={"y": args[2:]}, variance=variance, **options
    )["y"]
    assert_allclose(found.mean[0], Y[2] - wanted.residual[2], rtol=1e-10)
    assert_allclose(found.cov[0], wanted.cov[2], rtol=1e-10)


@pytest.mark.parametrize(("run", "x64"), [(cfilt.filter, False), (cfilt.smooth, True)])
def test_it_is_finite_wherever_the_sensor_reads_what_is_determined(run, x64):
    """Only the sum of the first two states is ever measured, and the third not at all."""
    rows = {"sum": [[1, 2, 0]], "one": [[1, 0, 0]], "both": [[2, 4, 0], [1, 2, 1]]}
    sensors = {name: DiscreteSensor(H, 1.0) for name, H in rows.items()}
    model = cfilt.Model(cfilt.LinearMap(np.eye(3), 0.1), sensors, cfilt.Stationary(diffuse=True))
    with jax.enable_x64(x64):
        estimate = run(model, {"sum": cfilt.Series([0], [7.0])}, at=[2])
        found = cfilt.predict_measurements(model, estimate)
    assert np.isinf(np.diag(estimate.cov[0])).all()
    assert_allclose([found["sum"].mean[0, 0], found["sum"].cov[0, 0, 0]], [7, 3], rtol=1e-6)
    assert_allclose(found["both"].cov[0], np.diag([9, np.inf]), rtol=1e-6)
    assert np.isinf(found["one"].cov).all()


@pytest.mark.slow
def test_a_rotation_is_predicted_as_a_point():
    group, start = cfilt.lie.SO3(), cfilt.Gaussian([1, 0, 0, 0], 0.01)
    sensors = {"y": DiscreteSensor(np.eye(4), 0.02, manifold=group)}
    dynamics = cfilt.SDE(lambda t, x, u: jnp.array([0, 0, 1.0]), 0.03)
    model = cfilt.Model(dynamics, sensors, start, 0, manifold=group)
    found = cfilt.predict_measurements(model, cfilt.filter(model, {}, at=[1]))["y"]
    assert_allclose(found.mean[0], [np.cos(0.5), 0, 0, np.sin(0.5)], atol=1e-6)
    assert_allclose(found.cov[0], 0.06 * np.eye(3), atol=1e-6)


@pytest.mark.slow
def test_a_function_of_t_counts_from_the_first_date_of_the_record():
    dates = np.datetime64("2024-01") + np.arange(6)
    sensors = {"y": DiscreteSensor(0, 1, offset=lambda t: t, D=1)}
    model = cfilt.Model(cfilt.LinearMap(1, 1, step="MS"), sensors, cfilt.Gaussian(0, 1))
    data, inputs = {"y": cfilt.Series(dates[:2], [0, 0])}, cfilt.Series(dates, 10 * np.arange(6))
    estimate = cfilt.filter(model, data, at=dates[4:], inputs=inputs)
    future = cfilt.Series(dates[4:], [40, 50])
    found = cfilt.predict_measurements(model, estimate, inputs=future)["y"]
    assert_allclose(found.to_pandas()["y"], [44, 55])
    assert np.array_equal(found.times, dates[4:])
    with pytest.raises(ValueError, match="inputs start after row 0"):
        cfilt.predict_measurements(model, estimate, inputs=cfilt.Series(dates[5:], [50]))


def test_what_cannot_be_predicted_is_refused():
    estimate = cfilt.filter(model_of(DiscreteSensor(H, R), t0=0), {}, at=[1])
    refused = {
        "ContinuousSensor is not supported": model_of(cfilt.ContinuousSensor(H, R)),
        "Memory is not supported": model_of(DiscreteSensor(H, R, memory=cfilt.Memory(H, lag=1))),
        "Give those of the estimate's rows": MODELS["regressors"],
        "needs inputs": MODELS["feedthrough"],
        "a PerSample array is not": model_of(DiscreteSensor(H, cfilt.PerSample([1.0]))),
        "has no R": model_of(DiscreteSensor(H)),
        "of which this estimate holds nothing": MODELS["colored"],
        "estimate is not this model's": MODELS["a bank"],
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            cfilt.predict_measurements(model, estimate)
