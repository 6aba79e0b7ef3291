"""`Particle`, against the dense Gaussian, grids, closed forms and the enumeration of modes."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm

import cfilt
from cfilt import Gaussian, Model, Nonlinear, Particle, Series, lie, likelihoods, online
from oracles import dense, grids
from support.problems import data_of, model_of, run, two_channels
from support.running import figure, printed_by
from support.sampling import KEY, assert_mean_is, assert_within_sampling_error, errors, keys

GRID = np.linspace(-7, 7, 701)
RETURNS = np.exp(np.sin(np.arange(24) / 3)) * np.random.default_rng(0).normal(size=24)
RECORD = {"y": Series(1 + np.arange(24), RETURNS)}
VOLATILITY = np.array([0.9, 0.2, 0.3])
DENSITY = likelihoods.LogDensity(lambda y, z: norm.logpdf(y, 0, jnp.exp(z / 2)))


def volatility(parameters):
    persistence, variance, level = parameters
    sensors = {"y": cfilt.DiscreteSensor(1, offset=level, likelihood=DENSITY)}
    return Model(cfilt.LinearMap(persistence, variance), sensors, Gaussian(0, 1), t0=0)


def volatility_on_grid(parameters):
    persistence, variance, level = parameters
    transition = stats.norm.pdf(GRID[None], persistence * GRID[:, None], np.sqrt(variance))
    each = stats.norm.pdf(RETURNS[:, None], 0, np.exp((GRID[None] + level) / 2))
    return grids.on_grid(stats.norm.pdf(GRID), transition, each)


def assert_agrees_with_grid(found, probabilities, grid=GRID):
    mean, variance = grids.moments(probabilities, grid)
    bound = 5 / np.sqrt(found.effective_size)
    assert (abs(found.mean[:, 0] - mean) < bound * np.sqrt(variance)).all()
    assert (abs(found.variances[:, 0] / variance - 1) < 2 * bound).all()


@pytest.mark.dense
def test_on_both_channels_it_is_within_its_sampling_error_of_the_kalman_filter():
    problem = two_channels(0)
    found = run("filter", problem, method=Particle(KEY, 4000), particles=True)
    assert_within_sampling_error(found, dense.filter(problem), found.effective_size)
    assert found.effective_size.min() > 800
    states, weights = found.particles.states, found.particles.weights
    assert_allclose(weights.sum(1), 1)
    drawn = dense.filter(problem)._replace(mean=np.einsum("rc,rcn->rn", weights, states))
    assert_within_sampling_error(drawn, found, found.effective_size)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Particle, cfilt.Ensemble])
def test_the_error_falls_as_the_root_of_the_size(kind, optimized):
    model, data = model_of(problem := two_channels(0)), data_of(problem)
    exact = cfilt.smooth(model, data)

    def rms(size):
        each = jax.vmap(lambda key: cfilt.smooth(model, data, method=kind(key, size)))(keys(60))
        parts = *errors(each, exact), each.log_likelihood - exact.log_likelihood
        return np.array([np.sqrt(np.mean(np.square(part))) for part in parts])

    assert_allclose(rms(200) / rms(5000), 5, rtol=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particles have collapsed")
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_the_likelihood_is_unbiased_and_its_gradient_tends_to_the_score(x64, optimized):
    def exact(parameters):
        return volatility_on_grid(parameters).log_likelihood

    def estimate(parameters, key, count):
        return cfilt.log_likelihood(volatility(parameters), RECORD, method=Particle(key, count))

    score = [(exact(VOLATILITY + h) - exact(VOLATILITY - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    with jax.enable_x64(x64):
        few = jax.vmap(lambda key: estimate(VOLATILITY, key, 8))(keys(20_000))
        gradient = jax.grad(functools.partial(estimate, count=4000))
        gradients = jax.vmap(gradient, (None, 0))(VOLATILITY, keys(100))
    assert np.mean(few) < exact(VOLATILITY) - 0.3, "so few particles bias the logarithm"
    assert_mean_is(np.exp(np.asarray(few, float) - exact(VOLATILITY)), 1)
    assert_mean_is(np.asarray(gradients), score)


def test_volatility_agrees_with_quadrature_in_float32(float32):
    found = cfilt.filter(volatility(VOLATILITY), RECORD, method=Particle(KEY, 4000))
    exact = volatility_on_grid(VOLATILITY)
    assert_agrees_with_grid(found, exact.filtered)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.2)


@pytest.mark.parametrize(
    ("parameters", "spike", "time"),
    [(VOLATILITY, 300.0, "t = 10:"), (np.array([1.0, 0.0, -16.0]), 0.5, r"t = \d+:")],
    ids=["an outlier", "no noise"],
)
def test_a_collapse_is_reported_with_its_time(float32, parameters, spike, time):
    data = {"y": Series(1 + np.arange(24), np.where(np.arange(24) == 9, spike, RETURNS))}
    with pytest.warns(RuntimeWarning, match=f"collapsed at {time}.*more particles.*jitter"):
        found = cfilt.filter(volatility(parameters), data, method=Particle(KEY, 4000))
    assert found.effective_size[9] < 5
    # Resampling evens the weights, but copies are still one particle until noise separates them.
    assert (found.effective_size[-1] < 5) == (parameters[1] == 0)


@pytest.mark.slow
def test_jitter_keeps_the_spread_of_a_constant_through_many_resamplings(float32):
    dynamics = cfilt.LinearMap(np.diag([0.0, 1]), np.diag([1.0, 0]))
    sensors = {"y": cfilt.DiscreteSensor(Nonlinear(lambda t, x: x[0] + x[1]), 0.1)}
    values = np.clip(np.random.default_rng(0).normal(size=100), -2, 2)
    model, data = Model(dynamics, sensors, Gaussian([0, 0], 1)), {"y": Series(range(100), values)}
    found = cfilt.filter(model, data, method=Particle(KEY, 20_000, jitter=0.3))
    variance = 1 / (1 + 100 / 1.1)
    assert_allclose(found.variances[-1, 1], variance, rtol=0.25)
    assert abs(found.mean[-1, 1] - variance * values.sum() / 1.1) < 0.4 * np.sqrt(variance)


def test_a_value_that_no_particle_explains_is_a_failure(float32):
    data = {"y": Series(1 + np.arange(24), np.where(np.arange(24) == 9, 3e38, RETURNS))}
    with pytest.raises(RuntimeError, match=r"sample 9 \(t = 10\): the particles have collapsed"):
        cfilt.filter(volatility(VOLATILITY), data, method=Particle(KEY, 4000))


@pytest.mark.slow
def test_the_smoother_keeps_its_paths_apart_and_agrees_with_quadrature(optimized):
    model, exact = volatility(VOLATILITY), volatility_on_grid(VOLATILITY)
    found = cfilt.smooth(model, RECORD, method=Particle(KEY, 10_000))
    assert_agrees_with_grid(found, exact.smoothed)
    assert found.effective_size.min() > 1500  # their common ancestors alone would be far fewer
    assert_agrees_with_grid(
        cfilt.smooth(model, RECORD, lag=0, method=Particle(KEY, 10_000)), exact.filtered
    )

    drawn = cfilt.sample_posterior(KEY, model, RECORD, draws=2000, method=Particle(KEY, 10_000))
    mean, variance = grids.moments(exact.smoothed, GRID)
    assert_allclose(drawn.states[:, :, 0].mean(0), mean, atol=5 * np.sqrt(variance.max() / 1000))
    assert np.corrcoef(drawn.states[:, 10:12, 0].T)[0, 1] > 0.5


@pytest.mark.slow
def test_a_stream_equals_the_batch_and_each_run_of_a_study_has_its_own_draws(optimized):
    model, method = volatility(VOLATILITY), Particle(KEY, 500)
    state, batch = (
        online.init(model, method=method, horizon=1),
        cfilt.filter(model, RECORD, method=method),
    )
    for k in [*range(10), 11, 10, *range(12, 24)]:
        state, update = online.step(model, state, "y", 1 + k, RETURNS[k])
    assert_allclose(update.mean, batch.mean[-1], rtol=1e-9)
    assert_allclose(update.effective_size, batch.effective_size[-1], rtol=1e-9)
    assert_allclose(update.log_likelihood, batch.log_likelihood, rtol=1e-9)

    sensors = {"y": cfilt.DiscreteSensor(Nonlinear(lambda t, x: x), 1e4)}
    model = Model(cfilt.LinearMap(1, 1), sensors, Gaussian(0, 1))
    study = cfilt.monte_carlo(KEY, model, {"y": [0]}, runs=4000, method=Particle(KEY, 4))
    assert_allclose(study.rmse, np.sqrt(1 + 1 / 4), rtol=0.05)
    assert_allclose(study.predicted_std, np.sqrt(1 - 1 / 4), rtol=0.05)


def huber_density(error, k=1.2):
    def unscaled(x):
        return np.exp(-np.where(abs(x) < k, x**2 / 2, k * abs(x) - k**2 / 2))

    return unscaled(error) / integrate.quad(unscaled, -40, 40, points=[-k, k])[0]


@pytest.mark.parametrize(
    ("likelihood", "y", "density"),
    [
        (likelihoods.StudentT(3), 2.5, lambda y, z: stats.t.pdf(y, 3, z, 2)),
        (likelihoods.StudentT(1e7), 2.5, lambda y, z: stats.t.pdf(y, 1e7, z, 2)),
        (likelihoods.Huber(1.2), 2.5, lambda y, z: huber_density((y - z) / 2) / 2),
        (
            likelihoods.Mixture([0.7, 0.3], [0, 3], [0, 5]),
            2.5,
            lambda y, z: 0.7 * stats.norm.pdf(y, z, 2) + 0.3 * stats.norm.pdf(y, z + 3, 3),
        ),
        (likelihoods.Poisson(), 0.0, lambda y, z: stats.poisson.pmf(y, np.exp(z))),
        (likelihoods.Poisson(), 9.0, lambda y, z: stats.poisson.pmf(y, np.exp(z))),
        (likelihoods.Bernoulli(), 0.0, lambda y, z: 1 / (1 + np.exp(z))),
    ],
)
def test_each_likelihood_has_its_density(likelihood, y, density):
    z, parameters = np.array([-1.0, 0.3, 2.0]), likelihood._by_component(3, np.dtype(float))
    found = eqx.filter_jit(likelihood._log_densities)(parameters, np.full(3, y), z, np.full(3, 4.0))
    assert_allclose(found, np.log(density(y, z)), rtol=1e-7)


@pytest.mark.slow
def test_a_double_well_with_counts_and_a_noise_that_varies_agrees_with_fokker_planck(optimized):
    grid, interval = np.linspace(-3, 3, 601), 0.7

    def drift(x):
        return 2 * (x - x**3)

    def deviation(x):
        return 0.8 + 0.2 * x / (1 + x**2)

    # Central differences of the generator.
    spacing, identity = grid[1] - grid[0], functools.partial(np.eye, len(grid))
    first, second = (
        (identity(k=1) - identity(k=-1)) / 2,
        identity(k=1) - 2 * identity() + identity(k=-1),
    )
    generator = (
        drift(grid)[:, None] * first / spacing
        + (deviation(grid)[:, None] / spacing) ** 2 / 2 * second
    )
    counts, readings = np.array([3, 0, 1, 9, 4, 0]), np.array([0.4, -1, np.nan, 0.2, 1.5, -0.3])
    each = stats.poisson.pmf(counts[:, None], np.exp(1 + grid[None] ** 2 / 2))
    each *= np.nan_to_num(stats.norm.pdf(readings[:, None], grid[None], 1.5), nan=1)
    transition = np.maximum(expm(interval * generator), 0) + 1e-300
    exact = grids.on_grid(stats.norm.pdf(grid, 0.2, 0.5), transition, each)

    rate = Nonlinear(lambda t, x: x**2 / 2)
    sensors = {
        "counts": cfilt.DiscreteSensor(rate, offset=1, likelihood=likelihoods.Poisson()),
        "reading": cfilt.DiscreteSensor(1, 1.5**2),
    }
    dynamics = cfilt.SDE(lambda t, x, u: drift(x), 1, L=lambda t, x: deviation(x)[0])
    model, times = Model(dynamics, sensors, Gaussian(0.2, 0.25), t0=0), interval * np.arange(1, 7)
    data = {"counts": Series(times, counts), "reading": Series(times, readings)}
    found = cfilt.smooth(model, data, at=times, method=Particle(KEY, 20_000))
    assert_agrees_with_grid(found, exact.smoothed, grid)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.05)
    assert found.effective_size.min() > 1000


@pytest.mark.slow
def test_on_a_manifold_with_inputs_it_agrees_with_quadrature_on_the_circle(optimized):
    """The robot turns on the spot, so only its heading is uncertain."""
    grid, steps = np.linspace(-np.pi, np.pi, 720, endpoint=False), 1 + np.arange(5)
    headings = np.array([0.9, np.nan, 2.9, -2.4, -1.0])

    def wrapped(angles):
        return (angles + np.pi) % (2 * np.pi) - np.pi

    transition = stats.norm.pdf(wrapped(grid[None] - grid[:, None] - 1), 0, 0.3)
    each = np.nan_to_num(stats.norm.pdf(wrapped(headings[:, None] - grid[None]), 0, 0.4), nan=1)
    exact = grids.on_grid(stats.norm.pdf(grid, 0, 0.5), transition, each)

    group = lie.SE2()
    dynamics = cfilt.Map(lambda t, x, u: group.plus(x, u), np.diag([0, 0, 0.09]))
    compass = cfilt.DiscreteSensor(Nonlinear(lambda t, x: jnp.arctan2(x[1], x[0])), 0.16, angles=0)
    prior = Gaussian([1, 0, 0, 0], np.diag([0, 0, 0.25]))
    model = Model(dynamics, {"compass": compass}, prior, t0=0, manifold=[group])
    found = cfilt.smooth(
        model,
        {"compass": Series(steps, headings)},
        inputs=Series([0], [[0, 0, 1.0]]),
        method=Particle(KEY, 10_000),
    )
    offsets = wrapped(grid[None] - np.arctan2(found.mean[:, 1], found.mean[:, 0])[:, None])
    assert_allclose((exact.smoothed * offsets).sum(1), 0, atol=0.02)
    assert_allclose(found.variances[:, 2], (exact.smoothed * offsets**2).sum(1), rtol=0.1)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.06)


@pytest.mark.slow
def test_a_sensor_with_colored_noise_alone_and_the_score_of_a_split_sde(optimized):
    F, L, times = np.array([[0, 1], [-2, -0.4]]), [[0], [1]], 0.4 * np.arange(1, 7)
    noise, data = cfilt.colored.Exponential(0.2, 1), {"y": Series(times, np.cos(3 * times))}

    def exact(scale):
        sensors = {"y": cfilt.DiscreteSensor([[1, 0]], noise)}
        model = Model(cfilt.LinearSDE(scale * F, 0.5, L=L), sensors, Gaussian([1, 0], 0.5), t0=0)
        return cfilt.log_likelihood(model, data)

    def estimate(scale, key):
        sensors = {"y": cfilt.DiscreteSensor(Nonlinear(lambda t, x: x[0]), noise)}
        dynamics = cfilt.SDE(lambda t, x, u: scale * (F @ x), 0.5, L=L)
        method = Particle(key, 4000, integrator=cfilt.Integrator(steps=2))
        return cfilt.log_likelihood(
            Model(dynamics, sensors, Gaussian([1, 0], 0.5), t0=0), data, method=method
        )

    each = jax.jit(jax.value_and_grad(estimate))
    assert_mean_is([each(1.0, key) for key in keys(30)], jax.value_and_grad(exact)(1.0))


MODES = grids.Mode(-1, 0.3, 1, 0, 0.02, 0.1), grids.Mode(0.5, 2, 0.4, 1, 0.2, 0.5)
RATES, START = np.array([[-1.0, 1], [2, -2]]), np.array([0.8, 0.2])
MEANS, LAST, WINDOW = [0.3, 1.6], -0.2, 0.35


def switching(rates):
    def member(mode):
        sensors = {
            "flow": cfilt.ContinuousSensor(mode.H, mode.R, offset=mode.offset),
            "fix": cfilt.DiscreteSensor(1, mode.discrete_R),
        }
        return Model(cfilt.LinearSDE(mode.F, mode.Q), sensors, Gaussian(0, 1), t0=0)

    data = {
        "flow": Series(WINDOW * np.arange(3), [np.nan, *MEANS]),
        "fix": Series([2 * WINDOW], [LAST]),
    }
    return cfilt.Bank(map(member, MODES), START, rates), data


def enumerated(rates=RATES):
    """Extrapolated to cells of no length, from 4 and 8 in each window."""
    coarse, fine = (
        grids.over_paths(MODES, rates, START, WINDOW / k, MEANS, LAST, k) for k in (4, 8)
    )
    return fine, (4 * np.array(fine[:3]) - coarse[:3]) / 3


@pytest.mark.slow
def test_jumps_inside_windows_agree_with_the_enumeration_of_modes(optimized):
    (fine, exact), at = enumerated(), WINDOW * np.array([1 / 16, 9 / 16, 23 / 16, 2])
    found = cfilt.smooth(*switching(RATES), at=at, method=Particle(KEY, 50_000), particles=True)
    assert_allclose(
        [found.log_likelihood, found.mean[-1, 0], found.cov[-1, 0, 0]], exact, atol=0.02
    )
    assert_allclose(found.probabilities[:3, 1], fine.probabilities[[0, 4, 11]], atol=0.02)
    assert_allclose(found.particles.modes.mean(1), found.probabilities[:, 1])


@pytest.mark.slow
def test_the_score_in_the_rates_agrees_with_the_enumeration_of_modes(optimized):
    def estimate(scale, key):
        return cfilt.log_likelihood(*switching(scale * RATES), method=Particle(key, 5000))

    each, score = (
        jax.jit(jax.value_and_grad(estimate)),
        enumerated(1.01 * RATES)[1] - enumerated(0.99 * RATES)[1],
    )
    assert_mean_is([each(1.0, key) for key in keys(20)], [enumerated()[1][0], score[0] / 0.02])


@pytest.mark.slow
def test_a_map_that_switches_agrees_with_every_path_of_its_mode(optimized):
    A, Q, R, chain = (
        np.array([0.9, 0.2]),
        np.array([0.1, 2]),
        np.array([0.2, 1]),
        np.array([[0.8, 0.2], [0.4, 0.6]]),
    )
    values = np.array([0.5, np.nan, 2.5, -1, -0.8])
    paths = np.array(list(np.ndindex(*[2] * 6)))
    weights, mean, variance = START[paths[:, 0]] * chain[paths[:, :-1], paths[:, 1:]].prod(1), 0, 1
    for y, modes in zip(values, paths.T[1:], strict=True):
        mean, variance = A[modes] * mean, A[modes] ** 2 * variance + Q[modes]
        if not np.isnan(y):
            weights = weights * stats.norm.pdf(y, mean, np.sqrt(variance + R[modes]))
            gain = variance / (variance + R[modes])
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance

    members = [
        Model(cfilt.LinearMap(a, q), {"y": cfilt.DiscreteSensor(1, r)}, Gaussian(0, 1), t0=0)
        for a, q, r in zip(A, Q, R, strict=True)
    ]
    bank, data = (
        cfilt.Bank(members, START, transitions=chain),
        {"y": Series([1, 3, 4, 5], values[[0, 2, 3, 4]])},
    )
    drawn = cfilt.sample_posterior(KEY, bank, data, draws=10_000, method=Particle(KEY, 20_000))
    assert_allclose(
        drawn.modes.mean(0), (weights @ paths / weights.sum())[[1, 3, 4, 5]], atol=0.025
    )
    assert_allclose(drawn.states[:, -1].mean(), weights @ mean / weights.sum(), atol=0.03)


def noisy_walk(R=1.0, dynamics=None, **options):
    dynamics = dynamics or cfilt.LinearMap(1, 1)
    return Model(dynamics, {"y": cfilt.DiscreteSensor(1, R)}, Gaussian(0, 1, **options), t0=0)


@pytest.mark.slow
def test_fit_finds_the_maximum_and_its_errors_and_tells_what_is_undetermined(optimized):
    def build(params):
        return noisy_walk(params["R"], cfilt.LinearMap(0.8, params["Q"] + 0 * params["idle"]))

    _, data = cfilt.simulate(KEY, build({"Q": 1, "R": 0.5, "idle": 0}), {"y": np.arange(150)})
    start = {"Q": cfilt.Positive(3.0), "R": cfilt.Positive(2.0), "idle": 1.0}
    exact, options = (
        cfilt.fit(build, start, data),
        {"optimizer": optax.adam(0.05), "max_steps": 300},
    )
    found = cfilt.fit(build, start, data, method=Particle(KEY, 500), **options)
    assert found.converged
    assert not found.determined["idle"]
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.4)
    for name in "QR":
        error = exact.standard_errors[name]
        assert_allclose(found.params[name], exact.params[name], atol=0.2 * error)
        assert_allclose(found.standard_errors[name], error, rtol=0.25)
    early = cfilt.fit(build, start, data, method=Particle(KEY, 500), **options | {"max_steps": 5})
    assert not early.converged


def test_a_noiseless_sensor_is_taken_only_where_the_kalman_update_can():
    data, method = {"y": Series([1, 2], [0.5, 2.0])}, Particle(KEY, 50)
    found = cfilt.filter(noisy_walk(0.0), data, method=method)
    assert_allclose(found.mean[:, 0], [0.5, 2])
    assert_allclose(found.log_likelihood, stats.norm.logpdf([0.5, 1.5], 0, [2**0.5, 1]).sum())
    with pytest.raises(
        RuntimeError, match=r"sample 1 .* Particle is not supported with this noise"
    ):
        cfilt.filter(noisy_walk(0.0, cfilt.LinearMap(1, 0)), data, method=method)


@pytest.mark.slow
def test_a_mixture_with_no_variance_is_noiseless_and_a_call_may_have_no_samples():
    sensors = {
        "y": cfilt.DiscreteSensor(1, likelihood=likelihoods.Mixture([0.5, 0.5], [0, 0], [0, 1]))
    }
    model = Model(cfilt.LinearMap(1, 1), sensors, Gaussian(0, 1), t0=0)
    with pytest.raises(RuntimeError, match="Particle is not supported with this noiseless"):
        filtered(model)
    assert cfilt.filter(model, {}, method=Particle(KEY, 10)).mean.shape == (0, 1)


def filtered(model=None, function=cfilt.filter, method=None, **options):
    method = method or Particle(KEY, 10)
    return function(model or noisy_walk(), {"y": Series([1], [1.0])}, method=method, **options)


CUBIC = cfilt.SDE(lambda t, x, u: -(x**3), 1)
STIFF = cfilt.Integrator(diffrax.Kvaerno3())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Particle(0, 100), "key must be one random key"),
        (lambda: Particle(keys(3), 100), "key must be one random key"),
        (lambda: Particle(KEY, 1), "count must be at least 2"),
        (lambda: Particle(KEY, 1e3), "count must be a positive integer"),
        (lambda: Particle(KEY, 10, jitter=-1), "jitter must be at least 0, and below 1"),
        (lambda: Particle(KEY, 10, jitter=1), "jitter must be at least 0, and below 1"),
        (
            lambda: filtered(noisy_walk(diffuse=True)),
            "diffuse prior is not supported with Particle",
        ),
        (lambda: filtered(gain=True), "gain=True is not supported with Particle"),
        (lambda: filtered(method=cfilt.Kalman(), particles=True), "not supported with Kalman"),
        (lambda: filtered(function=cfilt.smooth, iterations=2), "not supported with Particle"),
        (
            lambda: filtered(method=Particle(KEY, 10**10), particles=True),
            "The particles would take",
        ),
        (
            lambda: filtered(noisy_walk(1, CUBIC), method=Particle(KEY, 10, integrator=STIFF)),
            "Particle is not supported with Kvaerno3",
        ),
        (
            lambda: filtered(cfilt.Bank([noisy_walk(1, CUBIC)] * 2, rates=RATES)),
            "Particle on a Bank with rates is not supported with nonlinear dynamics",
        ),
        (
            lambda: jax.grad(lambda R: filtered(noisy_walk(R), cfilt.smooth).mean.sum())(1.0),
            "Particle is not supported with grad in smooth",
        ),
        (
            lambda: cfilt.fit(noisy_walk, 1.0, RECORD, method=Particle(KEY, 10)),
            "Particle is not supported with fit's default optimizer",
        ),
    ],
)
def test_bad_input_and_what_does_not_combine_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_volatility_example(tmp_path):
    printed = printed_by("volatility", tmp_path)
    rows = {line.split("RMS")[0].strip(): line for line in printed.splitlines() if "RMS" in line}
    gaussian, particle, smoother = (figure("RMS error", row) for row in rows.values())
    assert smoother < 0.9 * particle
    assert_allclose(gaussian, particle, rtol=0.02)
    assert "Converged" in printed
    assert_allclose(figure("persistence", printed), 0.95, atol=0.04)
