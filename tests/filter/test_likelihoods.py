"""Likelihoods that are not Gaussian, against quadrature, SciPy's densities and closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import integrate, special, stats

import cfilt
from cfilt import online
from cfilt.likelihoods import Bernoulli, Huber, LogDensity, Mixture, Poisson, StudentT
from oracles import dense
from support.problems import (
    assert_close,
    assert_same,
    data_of,
    inputs_of,
    model_of,
    remembering,
    with_sensor,
)

WEIGHTS, MEANS, VARIANCES = np.array([[0.6, 0.3, 0.1], [0, 2, 8], [0, 1, 16]])
R, K = 0.25, 1.345
HUBER_AREA = integrate.quad(lambda e: np.exp(-special.huber(K, e)), -60, 60, points=[-K, K])[0]


def volatility(y, z):
    return jax_stats.norm.logpdf(y, 0, jnp.exp(z / 2))


def mixture_pdf(y, z):
    parts = zip(WEIGHTS, MEANS, np.sqrt(VARIANCES + R), strict=True)
    return sum(weight * stats.norm.pdf(y - z, mean, scale) for weight, mean, scale in parts)


# The likelihood, its `R`, and its density by SciPy.
KINDS = {
    "StudentT": (StudentT(3.0), R, lambda y, z: stats.t.pdf(y, 3, z, R**0.5)),
    "Huber": (
        Huber(K),
        R,
        lambda y, z: np.exp(-special.huber(K, (y - z) / R**0.5)) / HUBER_AREA / R**0.5,
    ),
    "Mixture": (Mixture(WEIGHTS, MEANS, VARIANCES), R, mixture_pdf),
    "Poisson": (Poisson(), None, lambda y, z: stats.poisson.pmf(y, np.exp(np.minimum(z, 30)))),
    "Bernoulli": (Bernoulli(), None, lambda y, z: special.expit((2 * y - 1) * z)),
    "LogDensity": (LogDensity(volatility), None, lambda y, z: stats.norm.pdf(y, 0, np.exp(z / 2))),
}
BUILT_IN = list(KINDS)[:-1]


def scalar(likelihood, R=None, *, mean=0.5, cov=1.0, Q=0.1, **options):
    sensors = {"y": cfilt.DiscreteSensor(1, R, likelihood=likelihood, **options)}
    return cfilt.Model(cfilt.LinearMap(0.95, Q), sensors, cfilt.Gaussian(mean, cov), t0=0)


def posterior_by_quadrature(pdf, y, mean, variance):
    near = y + np.sinh(np.linspace(-9, 9, 40_001)) / 100
    z = np.union1d(mean + np.sqrt(variance) * np.linspace(-16, 16, 40_001), near)
    z = z[abs(z - mean) <= 16 * np.sqrt(variance)]
    with np.errstate(all="ignore"):
        joint = np.nan_to_num(pdf(y, z)) * stats.norm.pdf(z, mean, np.sqrt(variance))
    area = np.trapezoid(joint, z)
    center = np.trapezoid(joint * z, z) / area
    return np.log(area), center, np.trapezoid(joint * (z - center) ** 2, z) / area


def assert_updates_match(likelihood, R, pdf, values, variances, tolerance):
    def update(y, variance):
        found = cfilt.filter(scalar(likelihood, R, cov=variance), {"y": cfilt.Series([0], y[None])})
        return found.log_likelihood, found.mean[0, 0], found.cov[0, 0, 0]

    cases = np.array([(y, variance) for y in values for variance in variances])
    log_density, mean, variance = jax.vmap(update)(*jnp.asarray(cases.T))
    exact = np.array([posterior_by_quadrature(pdf, y, 0.5, v) for y, v in cases]).T
    assert abs(log_density - exact[0]).max() < tolerance
    assert (abs(mean - exact[1]) / np.sqrt(exact[2])).max() < tolerance
    assert abs(variance / exact[2] - 1).max() < 3 * tolerance


VALUES = {"Poisson": [0, 1, 3, 30], "Bernoulli": [0, 1], "LogDensity": [0.1, -1, 5]}
TOLERANCES = {"Huber": 1e-3}


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_update_has_the_exact_posteriors_moments(kind, x64):
    values, tolerance = VALUES.get(kind, [0.5, 1, 2, -3, 6, 12]), TOLERANCES.get(kind, 2e-4)
    with jax.enable_x64(x64):
        assert_updates_match(*KINDS[kind], values, [0.01, 0.25, 1, 9, 100], tolerance)


@pytest.mark.parametrize("dof", [1.0, 30.0, 1e4])
def test_students_t_for_any_degrees_of_freedom(dof):
    def pdf(y, z):
        return stats.t.pdf(y, dof, z, R**0.5)

    assert_updates_match(StudentT(dof), R, pdf, [0.5, 1, 2, -3, 6], [0.01, 0.25, 1, 9, 1e4], 2e-3)


@pytest.mark.slow
def test_a_narrow_density_with_heavy_tails_is_found_under_a_wide_prior():
    likelihood = LogDensity(lambda y, z: jax_stats.cauchy.logpdf(y, z, 0.01))
    pdf = functools.partial(stats.cauchy.pdf, scale=0.01)
    assert_updates_match(likelihood, None, pdf, [0.5, 13, 37, 90], [1, 100, 1e4], 1e-3)


@pytest.mark.parametrize(("width", "shift"), [(1e-4, 0), (0.01, 0.7)])
def test_a_narrow_peak_is_found_on_a_flat_floor_of_clutter(width, shift):
    def log_density(y, z):
        return jnp.logaddexp(jax_stats.norm.logpdf(y, z + shift, width), np.log(1e-3))

    def pdf(y, z):
        return stats.norm.pdf(y, z + shift, width) + 1e-3

    assert_updates_match(LogDensity(log_density), None, pdf, np.linspace(0, 3, 14), [1], 1e-3)


@pytest.mark.parametrize("y", [0.3, 2.5])
def test_a_density_with_a_jump_warns(y):
    model = scalar(LogDensity(lambda y, z: jax_stats.uniform.logpdf(y, z - 0.05, 0.1)))
    with pytest.warns(RuntimeWarning, match="LogDensity has a jump"):
        found = cfilt.filter(model, {"y": cfilt.Series([0], [y])})
    assert abs(found.mean[0, 0] - y) < 0.01


def test_a_fill_value_is_ignored_by_students_t_and_named_for_a_mixture(float32):
    data = {"y": cfilt.Series([0], [9.97e36])}
    found = cfilt.filter(scalar(StudentT(3.0), R), data)
    exact = stats.t.logpdf(9.97e36, 3, 0, R**0.5)
    assert_same(found, dense.Estimate(None, [[0.5]], [[[1.0]]], exact), 1e-5)
    with pytest.raises(RuntimeError, match=r"sample 0.*fill value"):
        cfilt.filter(scalar(*KINDS["Mixture"][:2]), data)


def test_a_return_of_zero_has_a_density_that_overflows_far_from_the_prior(float32):
    found = cfilt.filter(scalar(LogDensity(volatility)), {"y": cfilt.Series([0], [0])})
    assert_close(found.mean, [[0]], 1e-5)
    assert_close(found.cov, [[[1]]], 1e-5)


def test_without_uncertainty_the_likelihood_is_the_density_itself():
    values = np.array([0.5, 2, -1e3, 1e9])
    found = cfilt.log_likelihood(
        scalar(StudentT(3.0), R, mean=0.0, cov=0.0, Q=0.0), {"y": cfilt.Series(range(4), values)}
    )
    assert_close(found, stats.t.logpdf(values, 3, 0, R**0.5).sum(), 1e-4)


def test_a_large_count_keeps_its_digits_in_float32(float32):
    model = scalar(Poisson(), mean=0.0, cov=1e-2, offset=np.log(1e6))
    found = cfilt.filter(model, {"y": cfilt.Series([0], [1.1e6])})
    assert_close(found.mean, [[np.log(1.1) / (1 + 100 / 1.1e6)]], 1e-5)
    assert_close(found.cov * (1.1e6 + 100), [[[1]]], 1e-2)
    assert_close(found.log_likelihood, stats.lognorm.logpdf(1.1e6, 0.1, scale=1e6), 1e-4)


def by_grid(pdf, values):
    """The exact filter and smoother of `scalar`: their means and deviations, and the likelihood."""
    z = np.linspace(-9, 9, 901)
    move = stats.norm.pdf(z[:, None], 0.95 * z, 0.1**0.5) * (z[1] - z[0])
    predicted, filtered, total = [stats.norm.pdf(z, 0.5) * (z[1] - z[0])], [], 0
    for y in values:
        joint = predicted[-1] * (1 if np.isnan(y) else pdf(y, z))
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted.append(move @ filtered[-1])
    smoothed = [filtered[-1]]
    for own, ahead in zip(filtered[-2::-1], predicted[-2:0:-1], strict=True):
        smoothed.insert(0, own * (move.T @ (smoothed[0] / (ahead + 1e-300))))
    means = [np.array(each) @ z for each in (filtered, smoothed)]
    squares = [np.array(each) @ z**2 for each in (filtered, smoothed)]
    return means, np.sqrt(np.array(squares) - np.square(means)), total


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_record_is_within_a_fifth_of_a_deviation_of_the_exact_filter_and_smoother(kind):
    (likelihood, R, pdf), rng = KINDS[kind], np.random.default_rng(0)
    plan = {"y": cfilt.Series(np.arange(256), np.where(rng.random(256) < 0.1, np.nan, 0))}
    source = scalar(likelihood, R) if kind in BUILT_IN else scalar(None, 0.0)
    values = np.asarray(cfilt.simulate(jax.random.key(0), source, plan)[1]["y"].values[:, 0])
    if kind not in BUILT_IN:
        values = np.exp(values / 2) * rng.normal(size=256)
    means, deviations, total = by_grid(pdf, values)
    for k, function in enumerate([cfilt.filter, cfilt.smooth]):
        found = function(scalar(likelihood, R), {"y": plan["y"].with_values(values)})
        assert np.sqrt(np.mean(((found.mean[:, 0] - means[k]) / deviations[k]) ** 2)) < 0.2
        assert abs(np.mean(np.sqrt(found.cov[:, 0, 0]) / deviations[k]) - 1) < 0.05
    assert abs(found.log_likelihood - total) < 1.5
    if kind in ("Mixture", "Poisson"):
        data = {"y": plan["y"].with_values(values)}
        found = cfilt.smooth(scalar(likelihood, R), data, iterations=12)
        assert np.sqrt(np.mean(((found.mean[:, 0] - means[1]) / deviations[1]) ** 2)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", BUILT_IN)
def test_simulate_draws_from_the_density(kind):
    likelihood, R, pdf = KINDS[kind]
    model = scalar(likelihood, R, mean=0.0, cov=0.0, Q=0.0, offset=0.7)
    drawn = cfilt.simulate(jax.random.key(1), model, {"y": np.arange(20_000)})[1]["y"].values[:, 0]
    if R is None:
        points = np.arange(2 if kind == "Bernoulli" else 12)
        cdf = np.cumsum(pdf(points, 0.7))
    else:
        points = np.linspace(-60, 60, 24_001)
        cdf = integrate.cumulative_trapezoid(pdf(points, 0.7), points, initial=0)
    assert abs(np.searchsorted(np.sort(drawn), points, "right") / len(drawn) - cdf).max() < 0.012


@pytest.mark.slow
@pytest.mark.dense
@pytest.mark.parametrize("form", ["covariance", "factored"])
def test_a_mixture_of_equal_gaussians_is_exact_with_memory_and_other_sensors(form):
    problem = remembering(0)
    name, sensor = next((k, s) for k, s in problem.sensors.items() if type(s) is dense.Discrete)
    variances = np.diag(sensor.R)
    problem = with_sensor(problem, name, R=np.diag(variances))
    plain = model_of(problem)
    own = plain.sensors[name]
    errors = Mixture([0.3, 0.7], [2, 2], np.outer(variances, [0.75, 0.75]))
    offset = (0 if own.offset is None else own.offset) - np.full(len(variances), 2)
    own = cfilt.DiscreteSensor(
        own.H, np.diag(variances / 4), offset=offset, memory=own.memory, likelihood=errors
    )
    model = eqx.tree_at(lambda m: m.sensors[name], plain, own)
    found = cfilt.smooth(
        model, data_of(problem), inputs=inputs_of(problem), method=cfilt.Kalman(form)
    )
    assert_same(found, dense.smooth(problem))
    for index, (residual, cov) in dense.innovations(problem)[name].items():
        np.testing.assert_allclose(found.innovations[name].residual[index], residual, atol=1e-9)
        assert_close(found.innovations[name].cov[index], cov)


A, H = np.array([[0.9, 0.4], [-0.2, 0.8]]), np.array([[1, 0.5], [0.3, -1]])
PAIRS = np.array([[0.3, 2.1], [2.0, np.nan], [np.nan, np.nan], [9.0, -1.2], [1.5, 0.4], [0, 3]])
DATA = {"y": cfilt.Series(np.arange(6), PAIRS)}


def plane(likelihood, R=R, Q=0.3, H=H):
    sensors = {"y": cfilt.DiscreteSensor(H, R, likelihood=likelihood)}
    return cfilt.Model(cfilt.LinearMap(A, Q), sensors, cfilt.Gaussian([0, 0], 1), t0=0)


def by_collapsing(Q=0.3, shift=0.0):
    """A Kalman update for each Gaussian of the mixture, merged by moments; and then RTS."""
    mean, P, passes, total, has_grown = np.zeros(2), np.eye(2), [], 0, False
    for pair in PAIRS:
        for h, y in ((h, y) for h, y in zip(H, pair, strict=True) if not np.isnan(y)):
            S, residuals = h @ P @ h + VARIANCES + R, y - h @ mean - MEANS * (1 + shift)
            shares = WEIGHTS * stats.norm.pdf(residuals, 0, np.sqrt(S))
            total, shares = total + np.log(shares.sum()), shares / shares.sum()
            means = mean + np.outer(residuals / S, P @ h)
            mean = shares @ means
            new = P - np.outer(P @ h, P @ h) * (shares / S).sum()
            new += (means - mean).T * shares @ (means - mean)
            P, has_grown = new, has_grown or h @ new @ h > h @ P @ h
        passes.append((mean, P))
        mean, P = A @ mean, A @ P @ A.T + Q * np.eye(2)
    for k in reversed(range(len(PAIRS) - 1)):
        (mean, P), (later, later_P) = passes[k : k + 2]
        G = np.linalg.solve(predicted := A @ P @ A.T + Q * np.eye(2), A @ P).T
        passes[k] = mean + G @ (later - A @ mean), P + G @ (later_P - predicted) @ G.T
    assert has_grown
    return dense.Estimate(None, *map(np.array, zip(*passes, strict=True)), total)


MIXED = plane(KINDS["Mixture"][0])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["covariance", "factored"])
def test_the_smoother_and_its_gradient_hold_where_an_update_raises_the_variance(form):
    def outcome(parameters):
        errors = Mixture(WEIGHTS, MEANS * (1 + parameters[1]), VARIANCES)
        found = cfilt.smooth(plane(errors, Q=parameters[0]), DATA, method=cfilt.Kalman(form))
        return summary(found), found

    def summary(found):
        return found.log_likelihood + found.mean[1, 0] + found.cov[2, 1, 1]

    point = np.array([0.3, 0.0])
    gradient, found = jax.jit(jax.grad(outcome, has_aux=True))(point)
    assert_same(found, by_collapsing())
    ends = [[summary(by_collapsing(*point + s * d)) for s in (1e-6, -1e-6)] for d in np.eye(2)]
    assert_close(gradient, np.subtract(*np.transpose(ends)) / 2e-6, 1e-7)


def test_the_same_in_float32(float32):
    assert_same(cfilt.smooth(MIXED, DATA), by_collapsing(), 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [cfilt.Extended(iterations=2), cfilt.Unscented()], ids=repr)
def test_a_nonlinear_sensor_takes_a_likelihood(method):
    model = plane(KINDS["Mixture"][0], H=cfilt.Nonlinear(lambda t, x: H @ x))
    assert_same(cfilt.smooth(model, DATA, method=method), by_collapsing())


@pytest.mark.slow
def test_a_stream_with_late_samples_gives_the_batch_result():
    state = online.init(MIXED, horizon=3, capacity=6)
    for k in (1, 0, 2, 5, 3, 4):
        state, update = online.step(MIXED, state, "y", k, PAIRS[k])
    assert_close(update.mean, by_collapsing().mean[-1])
    assert_close(update.log_likelihood, by_collapsing().log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [None, np.zeros((2, 2))], ids=["fixed", "switching"])
def test_a_bank_weighs_members_whose_likelihoods_differ(rates):
    members = [plane(Mixture(WEIGHTS, MEANS * (1 + shift), VARIANCES)) for shift in (0, 0.5)]
    found = cfilt.filter(cfilt.Bank(members, rates=rates), DATA)
    exact = [by_collapsing(shift=shift) for shift in (0, 0.5)]
    shares = special.softmax([each.log_likelihood for each in exact])
    assert_close(found.probabilities[-1], shares)
    assert_close(found.mean[-1], shares @ np.array([each.mean[-1] for each in exact]))


def gamma_density(shape, y, z):
    return jax_stats.gamma.logpdf(y, shape, scale=jnp.exp(z))


WITH_PARAMETER = {
    "StudentT": (lambda p: plane(StudentT(p * jnp.array([1.0, 2.0]))), PAIRS),
    "Huber": (lambda p: plane(Huber(p / 2)), PAIRS),
    "Poisson": (lambda p: plane(Poisson(), None, Q=p / 5), np.rint(abs(PAIRS))),
    "LogDensity": (
        lambda p: plane(LogDensity(functools.partial(gamma_density, p * np.array([1, 2]))), None),
        abs(PAIRS) + 0.1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WITH_PARAMETER)
def test_the_gradient_is_that_of_the_likelihood(kind):
    build, values = WITH_PARAMETER[kind]
    data = {"y": DATA["y"].with_values(values)}
    at = jax.jit(jax.value_and_grad(lambda p: cfilt.log_likelihood(build(p), data)))
    assert_close(at(2.5)[1], (at(2.51)[0] - at(2.49)[0]) / 0.02, 2e-3 if kind == "Huber" else 1e-4)


@pytest.mark.slow
def test_fit_learns_the_degrees_of_freedom_and_the_scale(float32):
    def build(params):
        return scalar(StudentT(params["dof"]), params["R"])

    truth = {"dof": 3.0, "R": R}
    _, data = cfilt.simulate(jax.random.key(2), build(truth), {"y": np.arange(3000)})
    fit = cfilt.fit(build, {"dof": cfilt.Positive(10.0), "R": cfilt.Positive(1.0)}, data)
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.standard_errors[name] < value / 2


def test_the_innovations_of_counts_are_from_their_predictive_moments():
    model = scalar(Poisson(), cov=0.2, offset=1.0)
    found = cfilt.filter(model, {"y": cfilt.Series([0], [7])}).innovations["y"]
    rate = stats.lognorm(0.2**0.5, scale=np.exp(1.5))
    assert_close(found.residual, [[7 - rate.mean()]])
    assert_close(found.cov, [[[rate.mean() + rate.var()]]])
    assert_close(found.standardized, found.residual / np.sqrt(found.cov[0]))


@pytest.mark.parametrize("kind", ["StudentT", "Huber", "Mixture"])
def test_a_standardized_residual_has_the_quantile_of_its_measurement(kind):
    likelihood, R, pdf = KINDS[kind]
    errors = np.sinh(np.linspace(-9, 9, 200_001))

    def standardized(y, variance):
        data = {"y": cfilt.Series([0], y[None])}
        return cfilt.filter(scalar(likelihood, R, cov=variance), data).innovations["y"].standardized

    cases = np.array(
        [(y, variance) for y in (-3, 0.5, 1, 2, 6, 12) for variance in (0.2, 1, 9, 100)]
    )
    below = [stats.norm.cdf(y - errors, 0.5, v**0.5) * pdf(errors, 0) for y, v in cases]
    above = [stats.norm.sf(y - errors, 0.5, v**0.5) * pdf(errors, 0) for y, v in cases]
    below, above = np.trapezoid([below, above], errors)
    exact = np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))
    assert_close(jax.vmap(standardized)(*cases.T)[:, 0, 0], exact, 1e-3)


def test_a_banks_standardized_residual_has_the_quantile_under_its_mixture():
    scales, weights, y = np.array([0.5, 3]), np.array([0.8, 0.2]), 12.0
    bank = cfilt.Bank([scalar(StudentT(3), scale**2, cov=1e-12) for scale in scales], weights)
    found = cfilt.filter(bank, {"y": cfilt.Series([0], [y])}).innovations["y"].standardized
    assert_close(found, [[stats.norm.isf(weights @ stats.t.sf((y - 0.5) / scales, 3))]], 1e-3)


def filtered(model, values=(1, 2), method=None, **options):
    series = cfilt.Series([0, 1], values, **options)
    return cfilt.filter(model, {"y": series}, method=method)


T = StudentT(3.0)
BAD = {
    "dof must be positive": lambda: StudentT(0),
    "threshold must be positive": lambda: Huber(-1),
    "weights must sum to one": lambda: Mixture([0.5, 0.6], [0, 0], [1, 1]),
    "weights must be finite and not negative": lambda: Mixture([-1, 2], [0, 0], [1, 1]),
    "variances must be finite and not negative": lambda: Mixture([1], [0], [-1]),
    "with one k": lambda: Mixture([0.5, 0.5], [0], [1, 1]),
    r"dof must be a scalar or have shape \(1,\)": lambda: scalar(StudentT([3, 4]), 1),
    "must act on each element": lambda: scalar(LogDensity(lambda y, z: jnp.ones(3))),
    "must be one of cfilt.likelihoods": lambda: scalar("t"),
    "is the class Poisson itself": lambda: scalar(Poisson),
    "sample 1 must be a count": lambda: filtered(scalar(Poisson()), [1, -1]),
    "sample 0 must be a count": lambda: filtered(scalar(Poisson()), [0.5, 1]),
    "sample 1 must be 0 or 1": lambda: filtered(scalar(Bernoulli())),
    "R must be diagonal": lambda: cfilt.filter(plane(T, [[1, 0.5], [0.5, 1]]), DATA),
    "must be positive for sample 1": lambda: filtered(scalar(T), variance=[1, 0]),
    "has no R, and its samples have no variance": lambda: filtered(scalar(T)),
    "For a sensor without noise, write R=0": lambda: filtered(scalar(None)),
    "has no R": lambda: online.step(scalar(None), online.init(scalar(None)), "y", 0, 1.0),
    "Poisson is not supported with R": lambda: scalar(Poisson(), 1),
    "Poisson is not supported with variance": lambda: filtered(scalar(Poisson()), variance=[1, 1]),
    "StudentT is not supported with a Gate": lambda: scalar(T, 1, gate=cfilt.Gate(0.01)),
    "StudentT is not supported with anomaly_directions": lambda: filtered(
        plane(T), PAIRS[:2], anomaly_directions=[[1], [1]]
    ),
    "diffuse prior is not supported with the likelihood StudentT": lambda: filtered(
        eqx.tree_at(lambda m: m.prior, scalar(T, 1), cfilt.Gaussian(0, 1, diffuse=True))
    ),
    "likelihood is not supported with parallel=True": lambda: filtered(
        scalar(T, 1), method=cfilt.Kalman(parallel=True)
    ),
    "steady_state is not supported with a likelihood": lambda: cfilt.steady_state(scalar(T, 1)),
    "selection is not supported with the likelihood": lambda: cfilt.selection.accuracy(
        scalar(T, 1), {"y": [0, 1]}
    ),
    "LogDensity is not supported with simulate": lambda: cfilt.simulate(
        jax.random.key(0), scalar(LogDensity(volatility)), {"y": [0, 1]}
    ),
    "the likelihood of sensor 'y' is StudentT.* and Gaussian": lambda: cfilt.Bank(
        [scalar(T, 1), scalar(None, 1)]
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
