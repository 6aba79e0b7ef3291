"""What varies by sample travels with the data: `variance=`, `args=`, and the inputs in a sensor."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cfilt
from cfilt import online
from oracles import dense
from support.problems import assert_close, assert_same

RNG = np.random.default_rng(0)
F, Q, P0 = np.array([[0, 1.0], [-1, -0.3]]), np.diag([0.1, 0.5]), np.diag([2.0, 1.0])
R, D = np.array([[0.5, 0.1], [0.1, 0.3]]), np.array([[1.0, -2.0, 0.5], [0.0, 0.7, 1.0]])
TIMES = np.array([0.5, 1.0, 1.0, 1.75, 2.0, 3.0])
VALUES, VARIANCE = RNG.normal(size=(6, 2)), RNG.uniform(0.1, 2, size=(6, 2))
ARGS = {"H": RNG.normal(size=(6, 2, 2)), "station": np.array([0, 2, 1, 1, 0, 2])}
BIASES = RNG.normal(size=(3, 2))
VALUES[1, 0] = VALUES[3] = VARIANCE[1, 0] = VARIANCE[3] = ARGS["H"][3] = np.nan
INPUTS = cfilt.Series([0, 1.0, 2.5, 4], RNG.normal(size=(4, 3)))
U = INPUTS.values[[0, 1, 1, 1, 1, 2]]  # the input that changes at 1.0 has its new value then
SERIES = cfilt.Series(TIMES, VALUES, variance=VARIANCE, args=ARGS)


def H_of(args):
    return args["H"]


def bias_of(args):
    return jnp.asarray(BIASES)[args["station"]]


def h(t, x, args, u):
    return args["H"] @ x + bias_of(args) + D @ u


def model_with(sensor, Q=Q, **options):
    dynamics, prior = cfilt.LinearSDE(F, Q), cfilt.Gaussian([1, 0], P0)
    return cfilt.Model(dynamics, {"y": sensor}, prior, t0=0.0, **options)


LINEAR = model_with(
    cfilt.DiscreteSensor(cfilt.PerSample(H_of), R, offset=cfilt.PerSample(bias_of), D=D)
)
NONLINEAR = model_with(cfilt.DiscreteSensor(cfilt.Nonlinear(h), R))
BOTH = pytest.mark.parametrize("model", [LINEAR, NONLINEAR], ids=["matrices", "h"])


def problem(Q=Q, rows=slice(None), kind=dense.Discrete, window=None):
    Rs = R + np.nan_to_num(VARIANCE)[:, :, None] * np.eye(2)
    offsets = BIASES[ARGS["station"]] + (U @ D.T if kind is dense.Discrete else 0)
    sensor = kind(*(dense.PerSample(x[rows]) for x in (np.nan_to_num(ARGS["H"]), Rs, offsets)))
    data = {"y": dense.Samples(TIMES[rows], VALUES[rows], window)}
    return dense.Problem(dense.SDE(F, Q), {"y": sensor}, np.array([1.0, 0]), P0, data, 0.0)


def some(rows, **options):
    args = jax.tree.map(lambda leaf: leaf[rows], ARGS)
    return cfilt.Series(TIMES[rows], VALUES[rows], variance=VARIANCE[rows], args=args, **options)


@pytest.mark.dense
@BOTH
def test_each_sample_has_its_own_variance_args_and_inputs(model):
    assert_same(cfilt.smooth(model, {"y": SERIES}, inputs=INPUTS), dense.smooth(problem()))


@pytest.mark.dense
@BOTH
def test_in_float32(model, float32):
    found = cfilt.filter(model, {"y": SERIES}, inputs=INPUTS)
    assert found.mean.dtype == np.float32
    assert_same(found, dense.filter(problem()), 2e-5)


@pytest.mark.slow
@pytest.mark.dense
@BOTH
def test_the_gradient_is_right_although_a_missing_sample_has_nan_args(model):
    def log_likelihood(scale):
        scaled = eqx.tree_at(lambda m: m.dynamics.Q, model, scale * Q)
        return cfilt.log_likelihood(scaled, {"y": SERIES}, inputs=INPUTS)

    above, below = (dense.log_likelihood(problem((1 + step) * Q)) for step in (1e-5, -1e-5))
    assert_close(jax.jit(jax.grad(log_likelihood))(1.0), (above - below) / 2e-5, 1e-7)


@pytest.mark.slow
@pytest.mark.dense
def test_records_of_different_lengths_are_batched_with_their_args():
    parts = [slice(None), [0, 2, 4]]
    records = cfilt.batch([{"y": some(rows)} for rows in parts])
    found = jax.vmap(lambda data: cfilt.log_likelihood(LINEAR, data, inputs=INPUTS))(records)
    assert_close(found, [dense.log_likelihood(problem(rows=rows)) for rows in parts])


@pytest.mark.slow
def test_fit_finds_the_weighted_least_squares_coefficient_from_many_records():
    rng = np.random.default_rng(1)
    x, variance = rng.normal(size=(3, 20)), rng.uniform(0.1, 4, size=(3, 20))
    y = 2 * x + np.sqrt(variance) * rng.normal(size=x.shape)
    records = [
        {"y": cfilt.Series(np.arange(20), y[k], variance=variance[k], args=x[k])} for k in range(3)
    ]

    def build(slope):
        sensor = cfilt.DiscreteSensor(0, 0, offset=cfilt.PerSample(lambda x: slope * x))
        return cfilt.Model(cfilt.LinearMap(0, 1), {"y": sensor}, cfilt.Gaussian(0, 1))

    fit, information = cfilt.fit(build, 0.5, records), (x**2 / variance).sum()
    assert_close(fit.params, (x * y / variance).sum() / information, 1e-5)
    assert_close(fit.standard_errors, information**-0.5, 1e-5)


@pytest.mark.slow
@pytest.mark.dense
@BOTH
def test_a_stream_keeps_them_with_late_samples(model):
    example = {"H": np.eye(2), "station": 0}
    state = online.init(model, horizon=3, capacity=7, inputs=INPUTS.values[0], args={"y": example})
    for k in (1, 0, 5, 3, 2, 4):
        args = jax.tree.map(lambda leaf, k=k: leaf[k], ARGS)
        state, _ = online.step(
            model, state, "y", TIMES[k], VALUES[k], variance=VARIANCE[k], args=args
        )
    for k in (2, 1):
        state, update = online.set_inputs(model, state, INPUTS.times[k], INPUTS.values[k])
    expected = dense.filter(problem())
    assert_close(update.mean, expected.mean[-1])
    assert_close(update.cov, expected.cov[-1])
    assert_close(update.log_likelihood, expected.log_likelihood)


def constant(sensor, **options):
    return cfilt.Model(cfilt.LinearSDE(0, 0), {"y": sensor}, cfilt.Gaussian(0, 1), 0.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cfilt.DiscreteSensor, cfilt.ContinuousSensor])
def test_a_stream_that_never_replays_takes_a_variance_or_none(kind):
    model = constant(kind(1, 1))
    state, _ = online.step(model, online.init(model), "y", 0, np.nan)
    state, _ = online.step(model, state, "y", 1, 8.0, variance=3.0)
    state, update = online.step(model, state, "y", 2, 2.5)
    assert_close(update.mean, [(8 / 4 + 2.5) / (1 + 1 / 4 + 1)])


@pytest.mark.slow
def test_a_stream_applies_an_input_that_changes_at_the_time_of_the_last_sample():
    model = constant(cfilt.DiscreteSensor(1, 1, D=2))
    state, update = online.step(model, online.init(model, inputs=0.0), "y", 1, 8.0)
    assert_close(update.mean, [4])
    assert_close(online.set_inputs(model, state, 1, 3.0)[1].mean, [1])


@pytest.mark.slow
@pytest.mark.dense
@pytest.mark.parametrize("by_h", [False, True])
def test_a_continuous_sensor_holds_them_over_its_window(by_h):
    rows, per_sample = [0, 1, 3, 4, 5], cfilt.PerSample
    sensor = cfilt.ContinuousSensor(per_sample(H_of), R, offset=per_sample(bias_of))
    if by_h:
        signal = cfilt.Nonlinear(lambda t, x, args: args["H"] @ x + bias_of(args))
        sensor = cfilt.ContinuousSensor(signal, R)
    found = cfilt.filter(model_with(sensor), {"y": some(rows, window=0.5)})
    assert_same(found, dense.filter(problem(rows=rows, kind=dense.Continuous, window=0.5)), 1e-8)


@pytest.mark.slow
def test_kalman_bucy_adds_the_variance_to_the_intensity():
    series = cfilt.Series([1, 3], [2, 4], variance=[1, 3], window=9)
    model = cfilt.Model(
        cfilt.LinearSDE(0, 0), {"y": cfilt.ContinuousSensor(1, 0)}, cfilt.Gaussian(0, 1)
    )
    found = cfilt.filter(model, {"y": series}, method=cfilt.KalmanBucy())
    assert_close(found.mean[-1], [(9 * 2 + 2 / 3 * 4) / (1 + 9 + 2 / 3)], 1e-7)


@pytest.mark.slow
def test_a_signal_and_L_read_the_inputs_as_they_change():
    """`x` is a Brownian motion of the intensity `u**2`, and the signal is `u` itself."""
    dynamics = cfilt.SDE(lambda t, x, u: 0 * x, 1, L=lambda t, x, u: u[0])
    sensor = cfilt.ContinuousSensor(cfilt.Nonlinear(lambda t, x, u: u + 0 * x), 1)
    model = cfilt.Model(dynamics, {"y": sensor}, cfilt.Gaussian(0, 1))
    data, inputs = {"y": cfilt.Series([0, 3], [0, 10])}, cfilt.Series([0, 1], [2, 5])
    found = cfilt.filter(model, data, inputs=inputs)
    assert_close(found.cov[-1], [[1 + 4 + 2 * 25]])
    assert_close(found.innovations["y"].residual[-1], [10 - (2 + 2 * 5) / 3])


def test_inputs_that_are_a_function_reach_D_and_leave_the_dynamics_exact():
    model, data = constant(cfilt.DiscreteSensor(1, 1, D=2)), {"y": cfilt.Series([3], [20])}
    assert_close(cfilt.filter(model, data, inputs=lambda t: t**2).mean, [[1]], 1e-15)


@pytest.mark.slow
def test_a_wide_sensor_takes_its_variances():
    rng = np.random.default_rng(2)
    y, variance = rng.normal(size=(2, 16)), rng.uniform(0.5, 2, size=(2, 16))
    data = {"y": cfilt.Series([0, 1], y, variance=variance)}
    weights = 1 / (variance + 0.5)
    for R in (0.5, 0.5 * np.eye(16)):
        found = cfilt.filter(constant(cfilt.DiscreteSensor(np.ones((16, 1)), R)), data)
        assert_close(found.mean[-1], [(weights * y).sum() / (1 + weights.sum())])


def test_a_bank_takes_members_with_their_own_functions_and_feedthrough():
    def member(gain, D):
        return constant(cfilt.DiscreteSensor(cfilt.PerSample(lambda args: gain * args), 1, D=D))

    bank = cfilt.Bank([member(1, 3.0), member(2, None)])
    data = {"y": cfilt.Series([0], [4], args=[1.0], variance=[2])}
    found = cfilt.filter(bank, data, inputs=cfilt.Series([0], [1]))
    residuals, variances = np.array([1, 4]), np.array([4, 7])
    densities = np.exp(-(residuals**2) / variances / 2) / np.sqrt(variances)
    assert_close(found.probabilities[0], densities / densities.sum())
    assert_close(found.members.mean[:, 0, 0], [1 / 4, 8 / 7])
    assert_close(found.innovations["y"].residual, [[residuals.mean()]])


@pytest.mark.slow
def test_colored_noise_is_estimated_for_a_sensor_that_takes_args():
    noise = cfilt.colored.Exponential(3, 1)
    model = constant(cfilt.DiscreteSensor(cfilt.PerSample(lambda args: args), noise))
    found = cfilt.filter(model, {"y": cfilt.Series([0], [8], args=[2.0], variance=[1])}, noise=True)
    assert_close(found.mean, [[2]])
    assert_close(found.noise.sensors["y"].mean, [[3]])


@pytest.mark.slow
def test_a_simulation_takes_them_from_a_series_with_its_gaps():
    key, times = jax.random.key(0), {"y": SERIES}

    def draw(key):
        truth, data = cfilt.simulate(key, NONLINEAR, times, inputs=INPUTS)
        return truth.states, data["y"]

    states, series = jax.vmap(draw)(jax.random.split(key, 4000))
    np.testing.assert_array_equal(np.isnan(series.values[0]), np.isnan(VALUES))
    np.testing.assert_array_equal(series.variance[0], VARIANCE)
    expected = np.einsum("kij,rkj->rki", ARGS["H"], states) + BIASES[ARGS["station"]] + U @ D.T
    errors = (np.asarray(series.values) - expected) / np.sqrt(np.diag(R) + VARIANCE)
    errors = errors[:, ~np.isnan(VALUES)]
    assert abs(errors.mean(0)).max() < 0.06
    assert abs(errors.std(0) - 1).max() < 0.05


@pytest.mark.slow
@pytest.mark.dense
def test_a_study_filters_with_them():
    study = cfilt.monte_carlo(jax.random.key(0), LINEAR, {"y": SERIES}, inputs=INPUTS, runs=4000)
    deviations = np.sqrt(np.diagonal(dense.filter(problem()).cov, axis1=1, axis2=2))
    assert_close(study.predicted_std, deviations)
    assert abs(study.rmse / deviations - 1).max() < 0.05


TABLE = pd.DataFrame(
    {
        "t": [2.0, 1.0, 1.0, 1.0, 2.0, 1.0],
        "range": [20.0, 10.0, 10.0, 10.0, 20.0, 10.0],
        "noise": [4.0, 1.0, 1.0, 1.0, 4.0, 9.0],
        "x": [0.2, 0.1, 0.3, 0.1, 0.2, 0.1],
        "y": [2.0, 1.0, 3.0, 1.0, 2.0, 1.0],
        "system": [4, 1, 1, 1, 4, 1],
        "satellite": ["R1", "G1", "G1", "G2", "R1", "G1"],
    }
)


def test_columns_follow_their_rows_and_only_an_exact_repeat_is_dropped():
    args = {"at": ["x", "y"], "system": "system"}
    series = cfilt.Series.from_pandas(TABLE, time="t", values="range", variance="noise", args=args)
    rows = TABLE.iloc[[1, 2, 3, 5, 0]]
    np.testing.assert_array_equal(series.times, rows["t"])
    np.testing.assert_array_equal(series.values, rows["range"])
    np.testing.assert_array_equal(series.variance, rows["noise"])
    np.testing.assert_array_equal(series.args["at"], rows[["x", "y"]])
    np.testing.assert_array_equal(series.args["system"], rows["system"], strict=True)


def test_the_values_are_by_default_the_columns_that_nothing_else_names():
    table = TABLE[["t", "range", "noise", "x"]]
    series = cfilt.Series.from_pandas(table, time="t", variance="noise", args="x")
    assert series.values.shape == series.variance.shape == (4, 1)
    np.testing.assert_array_equal(series.args, [0.1, 0.3, 0.1, 0.2])


def step_with(args, example):
    model = constant(cfilt.DiscreteSensor(cfilt.PerSample(lambda args: args), 1))
    return online.step(model, online.init(model, args={"y": example}), "y", 0, 1.0, args=args)


def filtered(sensor, inputs=None, **options):
    return cfilt.filter(
        constant(sensor), {"y": cfilt.Series([0, 1], [1, 2], **options)}, inputs=inputs
    )


PLAIN, OF_ARGS = cfilt.DiscreteSensor(1, 1), cfilt.PerSample(lambda args: args)
SIGNAL = cfilt.ContinuousSensor(cfilt.Nonlinear(lambda t, x, args: args * x), 1)
BAD = {
    "variance must have the values' shape": lambda: filtered(PLAIN, variance=[1]),
    "variance of sample 1 must be finite and not neg": lambda: filtered(PLAIN, variance=[1, -1]),
    "variance of sample 0 must be finite": lambda: filtered(PLAIN, variance=[np.nan, 1]),
    r"args\['a'\] must have one entry for each of the 2": lambda: filtered(PLAIN, args={"a": [1]}),
    "args of sample 1 must be finite": lambda: filtered(PLAIN, args=[1, np.nan]),
    "args must hold real numbers": lambda: filtered(PLAIN, args=["a", "b"]),
    "takes args, but its samples have none": lambda: filtered(cfilt.DiscreteSensor(OF_ARGS, 1)),
    "R of sample 1 must be positive semidefinite": lambda: filtered(
        cfilt.DiscreteSensor(1, OF_ARGS), args=[1.0, -1]
    ),
    "H must be a function of one sample's args.*'b'": lambda: filtered(
        cfilt.DiscreteSensor(cfilt.PerSample(lambda args: args["b"]), 1), args={"a": [1, 2]}
    ),
    "takes u, and so needs inputs": lambda: filtered(cfilt.DiscreteSensor(1, 1, D=1)),
    "D has 1 columns, but u has 3": lambda: filtered(cfilt.DiscreteSensor(1, 1, D=1), INPUTS),
    "no sensor takes them": lambda: filtered(PLAIN, INPUTS),
    "inputs: variance is for a sensor's series": lambda: filtered(
        cfilt.DiscreteSensor(1, 1, D=1), cfilt.Series([0], [1], variance=[1])
    ),
    "Any further one must be named u or args": lambda: constant(
        cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x, p: x), 1)
    ),
    "L cannot take args": lambda: cfilt.SDE(lambda t, x, u: x, 1, L=lambda t, x, args: x),
    "takes args.*in the times of a simulation": lambda: cfilt.simulate(
        jax.random.key(0), constant(cfilt.DiscreteSensor(OF_ARGS, 1)), {"y": [0, 1]}
    ),
    "PerSample function is not supported": lambda: cfilt.steady_state(
        constant(cfilt.ContinuousSensor(OF_ARGS, 1))
    ),
    "variance is not supported with Direct": lambda: cfilt.filter(
        constant(cfilt.ContinuousSensor(1, 1)),
        {"y": cfilt.Series([0, 1], [1, 2], variance=[1, 1])},
        method=cfilt.colored.Direct(),
    ),
    "args must be shaped like the example": lambda: step_with(None, 1.0),
    "Write that example with floats": lambda: step_with(0.5, 1),
    "args in the h of a ContinuousSensor is not supported with cfilt.online": lambda: online.init(
        constant(SIGNAL), args={"y": 1.0}
    ),
    "variance must name one of the columns": lambda: cfilt.Series.from_pandas(TABLE, variance="v"),
    "one column for each column of values": lambda: cfilt.Series.from_pandas(
        TABLE, values=["x", "y"], variance="noise"
    ),
    "differ in.*variances": lambda: cfilt.batch(
        [{"y": SERIES}, {"y": cfilt.Series(TIMES, VALUES)}]
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def test_a_traced_variance_is_checked_too():
    def status(variance):
        data = {"y": cfilt.Series([0, 1], [1, 2], variance=variance)}
        return cfilt.filter(constant(PLAIN), data, throw=False).status

    assert "variance of sample 1 must be" in jax.jit(status)(jnp.array([1.0, -1])).message


def test_integers_that_jax_would_wrap_are_refused(float32):
    with pytest.raises(ValueError, match="args has integers too large for int32"):
        cfilt.Series([0], [1], args=[2**40])


def traced(H):
    sensor, inputs = cfilt.DiscreteSensor(H, 1, D=1), cfilt.Series([0], [1])
    jax.eval_shape(lambda: filtered(sensor, inputs, args=[1.0, 2.0]).mean)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: traced(lambda args: args), "'args' will get t"),
        (lambda: traced(cfilt.Nonlinear(lambda t, u: u)), "'u' will get x"),
        (lambda: traced(cfilt.Nonlinear(lambda t, x, args=None: x)), "'args' has a default"),
        (lambda: cfilt.Series(range(9), range(9), args=1.9e9 + np.arange(9)), "held in float32"),
    ],
)
def test_what_would_silently_mean_something_else_warns(make, message, float32):
    with pytest.warns(UserWarning, match=message):
        make()


@pytest.mark.parametrize("dtype", ["Int64", "category"])
def test_an_integer_column_stays_one_although_a_missing_sample_lacks_it(dtype):
    table = pd.DataFrame(
        {"y": [1, None, 1], "k": pd.Series([0, None, 2], dtype="Int64").astype(dtype)}
    )
    args = cfilt.Series.from_pandas(table, args="k").args
    np.testing.assert_array_equal(args[::2], np.array([0, 2]), strict=True)
