"""`fit` against statsmodels, closed forms and simulation, and what it refuses."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats
from statsmodels.datasets import macrodata, nile
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import cfilt
from cfilt._base.status import TracedChecks
from cfilt._filter.api import likelihood_and_status
from cfilt._tools import fit as fit_module
from support.compiling import compiler_events

FLOW = nile.load_pandas().data["volume"].to_numpy()
NILE = {"flow": cfilt.Series(np.arange(1871, 1971), FLOW)}
WIDE = 1e10
PEER_OPTIONS = {"method": "bfgs", "gtol": 1e-10, "maxiter": 500, "cov_type": "approx", "disp": 0}
pytestmark = pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")


def level(params, wide=WIDE):
    sensors = {"flow": cfilt.DiscreteSensor(1, params["R"])}
    return cfilt.Model(cfilt.LinearMap(1, params["Q"]), sensors, cfilt.Gaussian(1000, wide))


def positive(**values):
    return {name: cfilt.Positive(value) for name, value in values.items()}


def test_the_nile_agrees_with_statsmodels():
    fit = cfilt.fit(level, positive(Q=1000, R=1000), NILE)
    assert fit.converged
    assert fit.determined == {"Q": True, "R": True}
    assert fit.params["R"] == pytest.approx(15098.5, abs=0.05)
    assert fit.params["Q"] == pytest.approx(1469.2, abs=0.05)
    assert fit.log_likelihood + np.log(WIDE) / 2 == pytest.approx(-633.4646, abs=5e-5)
    assert fit.params["Q"] == fit.model.dynamics.Q

    peer = UnobservedComponents(FLOW, "local level", use_exact_diffuse=True).fit(**PEER_OPTIONS)
    np.testing.assert_allclose([fit.params[name] for name in "RQ"], peer.params, rtol=1e-4)
    np.testing.assert_allclose([fit.standard_errors[name] for name in "RQ"], peer.bse, rtol=1e-4)
    assert fit.names == ("Q", "R")
    np.testing.assert_allclose(fit.cov[::-1, ::-1], peer.cov_params(), rtol=2e-4)
    # The peer counts its diffuse level as a parameter, and has no term for the prior's width.
    assert fit.aic + 2 - np.log(WIDE) == pytest.approx(peer.aic, abs=1e-3)
    assert fit.bic + np.log(100) - np.log(WIDE) == pytest.approx(peer.bic, abs=1e-3)
    name, *numbers = str(fit).splitlines()[-1].split()
    assert name == "R"
    expected = [peer.params[0], peer.bse[0], *peer.conf_int()[0]]
    np.testing.assert_allclose(np.array(numbers, float), expected, rtol=1e-3)


def test_the_host_and_the_compiled_search_agree():
    """A `custom_vjp` has no forward mode, so the plain call must turn to reverse mode too."""
    root = jax.custom_vjp(jnp.sqrt)
    root.defvjp(lambda x: (jnp.sqrt(x), x), lambda x, slope: (slope / (2 * jnp.sqrt(x)),))

    def build(R):  # white noise, whose variance is the mean square
        sensors = {"flow": cfilt.DiscreteSensor(1, root(R) ** 2)}
        return cfilt.Model(cfilt.LinearMap(0, 0), sensors, cfilt.Gaussian(0, 0))

    def run(start):
        return cfilt.fit(build, cfilt.Positive(start), NILE, throw=False)

    plain, compiled, R = run(1e5), jax.jit(run)(1e5), (FLOW**2).mean()
    for fit in plain, compiled:
        assert fit.converged
        assert (fit.params, fit.standard_errors) == pytest.approx((R, R / 50**0.5), rel=1e-5)
    assert plain.steps == compiled.steps
    assert jax.tree.structure(plain) == jax.tree.structure(compiled)
    numbers = (
        jax.tree.leaves(vars(fit) | {"model": None, "names": None}) for fit in (plain, compiled)
    )
    for own, other in zip(*numbers, strict=True):
        assert (type(own), own.dtype) == (type(other), other.dtype)


def test_far_starts_reach_the_same_fit_and_compile_nothing():
    near = cfilt.fit(level, positive(Q=1000, R=1000), NILE)
    for Q, R in itertools.product([1e-6, 0.01, 1, 100, 1e4], repeat=2):
        with compiler_events() as events:
            fit = cfilt.fit(level, positive(Q=1469 * Q, R=15098 * R), NILE, max_steps=100)
        assert events == []
        assert fit.converged
        for name, error in near.standard_errors.items():
            assert abs(fit.params[name] - near.params[name]) < 1e-3 * error


def test_a_plain_fit_shows_its_progress(capsys):
    fit = cfilt.fit(level, positive(Q=1000, R=1000), NILE, progress=True)
    assert f"fit: {fit.steps} steps" in capsys.readouterr().err


def test_a_search_cut_short_has_not_converged_and_has_no_error_bars():
    fit = cfilt.fit(level, positive(Q=10, R=10), NILE, max_steps=3)
    assert (fit.steps, fit.converged, fit.status.ok) == (3, False, True)
    assert np.isfinite(fit.log_likelihood)
    assert np.isnan(jax.tree.leaves(fit.standard_errors)).all()


def test_a_variance_that_ends_at_zero_has_no_error_bar():
    """Values that alternate leave nothing for a walk to explain."""
    data = {"flow": cfilt.Series(np.arange(1871, 1971), 1000 + 30.0 * (-1) ** np.arange(100))}
    fit = cfilt.fit(level, positive(Q=1000, R=1000), data)
    R = 900 * 100 / 99
    assert fit.converged
    assert fit.params == pytest.approx({"Q": 0, "R": R}, rel=1e-5, abs=1e-6)
    assert fit.determined == {"Q": False, "R": True}
    assert fit.standard_errors == pytest.approx({"Q": np.inf, "R": R * (2 / 99) ** 0.5}, rel=1e-5)


def test_a_start_without_a_likelihood_is_an_error_that_says_why():
    start = positive(Q=1e-307, R=1e-307)
    with pytest.raises(RuntimeError, match=r"cannot start.*sensor 'flow', sample \d+ "):
        cfilt.fit(level, start, NILE)
    with pytest.raises(ValueError, match="R must be positive semidefinite"):
        cfilt.fit(level, {"Q": 1, "R": -1}, NILE)

    fit = cfilt.fit(level, start, NILE, throw=False)
    assert not fit.converged
    assert "not finite at the starting params" in fit.status.message
    results = (fit.params, fit.standard_errors, fit.log_likelihood, fit.model.dynamics.Q)
    assert np.isnan(jax.tree.leaves(results)).all()


@pytest.mark.slow
def test_many_records_a_penalty_and_inputs_under_jit_and_vmap(monkeypatch):
    """A known input, an offset and white noise: the fit is the pooled mean and covariance."""
    rng = np.random.default_rng(0)
    lengths, count = [10] * 6, 60
    noise = rng.multivariate_normal([5, -300], [[4, 30], [30, 900]], size=(3, count))
    pushes = rng.normal(size=len(lengths))

    def build(params):
        sensor = cfilt.DiscreteSensor([[1], [0]], params["R"], offset=params["offset"])
        return cfilt.Model(cfilt.LinearMap(0, 0, B=1), {"y": sensor}, cfilt.Gaussian(0, 0), t0=0)

    def run(noise, variance):
        data = [
            {"y": cfilt.Series(np.arange(1, 11), part + np.array([[push, 0]]))}
            for part, push in zip(jnp.split(noise, len(lengths)), pushes, strict=True)
        ]
        R = cfilt.PositiveDefinite(variance * jnp.eye(2))
        return cfilt.fit(
            build,
            {"R": R, "offset": np.zeros(2, int), "believed": 0, "unused": 1.0},
            data,
            inputs=[cfilt.Series([0], [push]) for push in pushes],
            penalty=lambda params: 7 + (params["believed"] - 2) ** 2 / (2 * 0.3**2),
            throw=False,
        )

    traces = []
    monkeypatch.setattr(
        fit_module,
        "likelihood_and_status",
        lambda *arguments: traces.append(1) or likelihood_and_status(*arguments),
    )
    fits = jax.device_get(jax.jit(jax.vmap(run))(noise, np.array([0.04, 9e4, -1])))
    assert len(traces) == 1
    assert fits.converged.tolist() == [True, True, False]
    assert "Member 2: fit cannot start: params['R'] is not finite, or" in fits.status.message
    assert np.isnan(fits.params["offset"][2]).all()

    for member, samples in enumerate(noise[:2]):
        mean, R = samples.mean(0), np.cov(samples.T, bias=True)
        variances = np.diag(R)
        expected = {
            "offset": (mean, np.sqrt(variances / count)),
            "R": (R, np.sqrt((R**2 + np.outer(variances, variances)) / count)),
            "believed": (2, 0.3),
            "unused": (1, np.inf),
        }
        for name, (value, error) in expected.items():
            np.testing.assert_allclose(fits.params[name][member], value, rtol=1e-5)
            np.testing.assert_allclose(fits.standard_errors[name][member], error, rtol=1e-5)
        density = stats.multivariate_normal(mean, R).logpdf(samples).sum()
        assert fits.log_likelihood[member] == pytest.approx(density, abs=1e-8)


def signal_model(Q=1.0, R=1.0, fix=1.0, rate=1.0):
    sensors = {"signal": cfilt.ContinuousSensor(1, R), "fix": cfilt.DiscreteSensor(1, fix)}
    return cfilt.Model(cfilt.LinearSDE(-rate, Q), sensors, cfilt.Gaussian(0, 1), t0=0)


SIGNAL = {"signal": cfilt.Series([0, 1, 2], [0, 1, 3]), "fix": cfilt.Series([1, 2], [2, 0])}


@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.jit, jax.vmap], ids=["plain", "jit", "vmap"]
)
@pytest.mark.parametrize(
    "build",
    [
        lambda p: signal_model(R=p),
        lambda p: signal_model(R=1 + (p - 1) ** 2),  # whose derivative is zero at the start
        lambda p: signal_model(R=lambda t: 1 + p * t),
        lambda p: signal_model(R=cfilt.PerSample(p * np.ones(3))),
        lambda p: cfilt.Bank([signal_model(Q, R=p) for Q in (1.0, 2.0)]),
    ],
    ids=["constant", "stationary", "function", "per sample", "bank"],
)
def test_kalman_bucy_refuses_a_fitted_continuous_R(build, transform):
    def run(start):
        return cfilt.fit(build, start, SIGNAL, method=cfilt.KalmanBucy(), throw=False).params

    with pytest.raises(ValueError, match=r"sensor 'signal'.* R .*is not supported with KalmanBucy"):
        transform(run)(np.ones(2) if transform is jax.vmap else 1.0)


def test_kalman_bucy_lets_the_rest_be_fitted(monkeypatch):
    """Also beside an `R` that is traced, but is no parameter."""

    def cheap_to_trace(model, *_):
        return -model.dynamics.Q, TracedChecks().status()

    monkeypatch.setattr(fit_module, "likelihood_and_status", cheap_to_trace)

    def run(R):
        def build(p):
            return signal_model(Q=p, R=R, fix=p, rate=p)

        return cfilt.fit(build, 1.0, SIGNAL, method=cfilt.KalmanBucy(), throw=False).params

    assert jax.eval_shape(run, 1.0).shape == ()


def test_a_sliding_memory_needs_no_stated_capacity():
    """The fit is compiled, yet the timestamps stay concrete for the filter to count."""

    def build(R):
        sensor = cfilt.DiscreteSensor(1, R, memory=cfilt.Memory(-1, lag=1.5))
        return cfilt.Model(cfilt.LinearSDE(0, 1), {"y": sensor}, cfilt.Gaussian(0, 1), t0=0)

    def run(values):
        data = [{"y": cfilt.Series([2, 3, 4], row)} for row in values]
        return cfilt.fit(build, 1.0, data, throw=False).params

    assert jax.eval_shape(run, np.ones((2, 3))).shape == ()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"build": level({"Q": 1, "R": 1})}, "build must be a function"),
        ({"build": lambda _: None}, "result of build must be a cfilt.Model"),
        ({"params": {}}, "no number to fit"),
        ({"params": {"Q": 1j, "R": 1}}, "complex"),
        ({"data": []}, "nothing to fit to"),
        ({"data": NILE["flow"]}, "data must be a dict"),
        ({"data": [NILE, FLOW]}, r"data\[1\] must be a dict"),
        ({"data": {"flow": FLOW}}, r"data\['flow'\] must be a Series"),
        ({"data": {"rain": NILE["flow"]}}, "unknown sensor 'rain'"),
        ({"inputs": [None, None]}, "inputs has 2 entries"),
        ({"optimizer": "adam"}, "must be an optax optimizer"),
        ({"max_steps": 0}, "max_steps must be a positive integer"),
        ({"penalty": lambda _: np.ones(2)}, "penalty must return one number"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        cfilt.fit(**{"build": level, "params": {"Q": 1, "R": 1}, "data": NILE, **changes})


@pytest.mark.slow
def test_a_gradient_through_the_search_is_refused():
    def fitted(R):
        return cfilt.fit(lambda Q: level({"Q": Q, "R": R}), cfilt.Positive(1e3), NILE).params

    with pytest.raises(ValueError, match="fit is not supported with grad"):
        jax.eval_shape(jax.grad(fitted), 1e4)


def test_under_jit_a_bad_start_is_explained_too():
    def penalty(params):
        return jnp.sqrt(1e6 - params["Q"]) * 1e-12

    run = jax.jit(lambda Q, R: cfilt.fit(level, {"Q": Q, "R": R}, NILE, penalty=penalty).params)
    for Q, R in [(14.0, 1.5e6), (1.4e5, 150.0)]:  # with no constraint, so it steps back from NaN
        assert run(Q, R) == pytest.approx({"Q": 1469.2, "R": 15098.5}, abs=0.05)
    for start, message in [((1.0, -1.0), "R must be positive"), ((2e6, 1.0), "the penalty")]:
        with pytest.raises(Exception, match=message):
            jax.block_until_ready(run(*start))


def test_records_of_different_lengths_in_float32(float32):
    """The parameters are a module, and the reference is the dense Gaussian of each part."""

    class Noise(eqx.Module):
        variances: jax.Array
        name: str

    def build(noise):
        return level(dict(zip("QR", noise.variances, strict=True)), wide=1e5)

    def loss(logs):
        Q, R = np.exp(logs)
        covs = [1e5 + Q * np.minimum.outer(k, k) + R * np.eye(len(k)) for k in steps]
        pairs = zip(parts, covs, strict=True)
        return -sum(stats.multivariate_normal(cov=cov).logpdf(y - 1000) for y, cov in pairs)

    parts = np.split(FLOW, [40, 60])
    steps = [np.arange(len(part)) for part in parts]
    data = [{"flow": cfilt.Series(k, y)} for k, y in zip(steps, parts, strict=True)]
    fit = cfilt.fit(build, Noise(cfilt.Positive([15, 1.5e6]), "Nile"), data)
    best = optimize.minimize(loss, [7, 9], method="Nelder-Mead", tol=1e-8)
    assert fit.converged
    assert (fit.params.name, fit.params.variances.dtype) == ("Nile", np.float32)
    assert (abs(fit.params.variances - np.exp(best.x)) < 0.02 * fit.standard_errors.variances).all()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The result may be less accurate")  # where Q is singular
def test_inflation_and_interest_agree_with_statsmodels():
    """Two coupled states with a full covariance, of which one is noisy, and missing values."""
    values = macrodata.load_pandas().data[["infl", "tbilrate"]].to_numpy(copy=True)
    values[50:60, 0] = values[55:58, 1] = np.nan
    lower = np.tril_indices(2)

    class Peer(MLEModel):
        def update(self, params, **options):
            p = super().update(params, **options)
            self["transition"], self["state_intercept"] = p[:4].reshape(2, 2), p[4:6]
            self["state_cov"], self["obs_cov", 0, 0] = p[[6, 7, 7, 8]].reshape(2, 2), p[9]

    def build(p):
        sensors = {"y": cfilt.DiscreteSensor(np.eye(2), p["R"] * np.diag([1, 0]))}
        dynamics = cfilt.LinearMap(p["A"], p["Q"], offset=p["offset"])
        return cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], 100))

    def flat(p):
        return np.hstack([p["A"].ravel(), p["offset"], p["Q"][lower], p["R"]])

    model = Peer(values, 2, design=np.eye(2), selection=np.eye(2), tolerance=0)
    model.ssm.initialize_known(np.zeros(2), 100 * np.eye(2))
    peer = model.fit([0.9, 0, 0, 0.9, 0.3, 0.3, 1, 0.5, 0.8, 3], **PEER_OPTIONS)

    data = {"y": cfilt.Series(np.arange(len(values)), values)}
    for Q, R in itertools.product([0.01, 100], repeat=2):
        noise = {"Q": cfilt.PositiveDefinite(Q * np.eye(2)), "R": cfilt.Positive(3 * R)}
        fit = cfilt.fit(build, {"A": np.eye(2) / 2, "offset": np.zeros(2), **noise}, data)
        assert fit.converged
        if (Q, R) == (0.01, 100) and not fit.determined["Q"].all():
            # This start may end at a second maximum, where Q is singular. It must be a true one.
            flat_axis = np.linalg.eigh(fit.params["Q"])[1][:, :1]
            inside = fit.params | {"Q": fit.params["Q"] + 1e-4 * flat_axis @ flat_axis.T}
            assert cfilt.log_likelihood(build(inside), data) < fit.log_likelihood - 1e-3
            continue
        assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
        np.testing.assert_allclose((flat(fit.params) - peer.params) / peer.bse, 0, atol=1e-3)
        np.testing.assert_allclose(flat(fit.standard_errors), peer.bse, rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_the_truth_on_two_channels(optimized):
    """Each run starts a hundred times off in every parameter, up or down."""
    truth, runs = {"Q": 2.0, "R": 0.02, "fix": 0.5, "rate": 1.5}, 200
    rng = np.random.default_rng(0)
    times = {"signal": np.arange(301) / 10, "fix": np.sort(rng.uniform(0, 30, 120))}
    draw = jax.jit(lambda key: cfilt.simulate(key, signal_model(**truth), times)[1])

    def build(params):
        return signal_model(**params)

    @jax.jit
    def run(start, data):
        return cfilt.fit(build, positive(**start), data, throw=False)

    misses = []
    for key in jax.random.split(jax.random.key(0), runs):
        start = {name: value * 100.0 ** rng.choice([-1, 1]) for name, value in truth.items()}
        fit = jax.device_get(run(start, draw(key)))
        assert fit.converged
        assert all(fit.determined.values())
        misses.append([(fit.params[k] - truth[k]) / fit.standard_errors[k] for k in truth])
    coverage = np.mean(np.abs(misses) < 1.96, axis=0)
    np.testing.assert_allclose(coverage, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / runs))


def test_a_switching_bank_agrees_with_statsmodels():
    """Calm and wild quarters of growth. With a known state the switching filter is exact."""
    growth = 100 * np.diff(np.log(macrodata.load_pandas().data["realgdp"].to_numpy()))
    peer = MarkovRegression(growth, 2, switching_trend=False, switching_variance=True)
    peer = peer.fit([0.95, 0.05, 0.8, 0.2, 1.2], em_iter=0, **PEER_OPTIONS)

    def build(p):
        def member(R):
            sensors = {"y": cfilt.DiscreteSensor(1, R, offset=p["mean"])}
            return cfilt.Model(cfilt.LinearSDE(0, 0), sensors, cfilt.Gaussian(0, 0))

        stationary = jnp.diag(p["rates"])[::-1] / jnp.trace(p["rates"])
        return cfilt.Bank([member(R) for R in p["R"]], stationary, rates=p["rates"])

    def rates_of(p):
        leave = jnp.array([1 - p[0], p[1]])
        return -leave / leave.sum() * jnp.log(1 - leave.sum())

    rates = cfilt.Generator([[-0.5, 0.5], [0.5, -0.5]])
    start = {"mean": 0, "R": cfilt.Positive([0.01, 100]), "rates": rates}
    fit = cfilt.fit(build, start, {"y": cfilt.Series(np.arange(len(growth)), growth)})
    assert fit.converged
    assert isinstance(fit.model, cfilt.Bank)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-7)

    jacobian = np.asarray(jax.jit(jax.jacfwd(rates_of))(peer.params))
    rate_errors = np.sqrt(np.diag(jacobian @ peer.cov_params() @ jacobian.T))
    for found, expected in [
        (fit.params, [*rates_of(peer.params), *peer.params[2:]]),
        (fit.standard_errors, [*rate_errors, *peer.bse[2:]]),
    ]:
        flat = np.hstack([abs(np.diag(found["rates"])), found["mean"], found["R"]])
        np.testing.assert_allclose(flat, expected, rtol=1e-4)


def test_another_optimizer_fits_the_probabilities_of_a_bank_behind_a_progress_bar(capsys):
    """Each record comes plainly from one member, so the fit is the binomial share."""
    models = [
        cfilt.Model(cfilt.LinearMap(1, 0), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(m, 0))
        for m in (0, 20)
    ]

    def build(odds):
        return cfilt.Bank(models, jnp.array([odds, 1]) / (1 + odds))

    data = [{"y": cfilt.Series([0], [y])} for y in [0.0] * 6 + [20.0] * 2]
    fit = cfilt.fit(build, cfilt.Positive(0.1), data, optimizer=optax.adam(0.1), progress=True)
    jax.effects_barrier()
    assert fit.converged
    assert fit.params == pytest.approx(3, rel=1e-3)
    assert fit.standard_errors == pytest.approx(3 * (1 / 6 + 1 / 2) ** 0.5, rel=2e-3)
    assert f"fit: {fit.steps} steps" in capsys.readouterr().err
