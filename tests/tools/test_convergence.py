"""Whether `fit` ends at a maximum when it says so, and `tune` at a minimum."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.polynomial import polynomial
from scipy import optimize

import cfilt
from cfilt import Bounded, Positive, StationaryAR
from cfilt._solvers.compiled_loss import CompiledLoss
from support.running import DRIVE

pytestmark = pytest.mark.slow

COUNT, ISOTOPES = 150, DRIVE.with_name("isotopes")


def regressors(args):
    return args[None]


def map_of(A, Q, H, R, offset=0.0):
    sensors = {"y": cfilt.DiscreteSensor(H, R, offset=offset)}
    return cfilt.Model(cfilt.LinearMap(A, Q), sensors, cfilt.Gaussian([0, 0], 10))


def trend(p):
    return map_of([[1, 1], [0, 1]], cfilt.Diagonal(p[:2]), [[1, 0]], p[2])


def autoregression(p):
    return map_of([p[0], jnp.eye(2)[0]], cfilt.Diagonal([p[1][0], 0]), [[1, 0]], p[1][1])


def regression(p):
    return map_of(np.eye(2), cfilt.Diagonal(p[:2] ** 2), cfilt.PerSample(regressors), p[2] ** 2)


def in_odd_units(p):
    """Its mean is in thousands, its deviation in thousandths, and neither has a wrapper."""
    A = jnp.diag(jnp.array([p[0], 0]))
    return map_of(A, cfilt.Diagonal([(1e3 * p[1]) ** 2, 0]), [[1, 0]], 0.3, p[2] / 1e3)


def oscillator(p):
    dynamics = cfilt.LinearSDE([[0, 1], [-p[0], -p[1]]], cfilt.Diagonal([0, p[2]]))
    return cfilt.Model(
        dynamics, {"y": cfilt.DiscreteSensor([[1, 0]], p[3])}, cfilt.Gaussian([0, 0], 10)
    )


# Each kind's true parameters, and a start from them, from factors and from fractions.
KINDS = {
    trend: (np.array([0.3, 1e-3, 1]), lambda p, far, _: Positive(p * far[:3])),
    autoregression: (
        (np.array([1.2, -0.5]), np.array([1, 0.5])),
        lambda p, far, inside: (StationaryAR(inside / 2), Positive(p[1] * far[:2])),
    ),
    regression: (np.array([0.1, 0.01, 0.5]), lambda p, far, _: Positive(p * far[:3])),
    in_odd_units: (
        (0.8, 1e-3, 5e3),
        lambda p, far, inside: (Bounded(inside[0], -1, 1), p[1] * far[0], p[2] * far[1]),
    ),
    oscillator: (np.array([1, 0.4, 1, 0.2]), lambda p, far, _: Positive(p * far)),
}


def test_fifty_fits_from_far_starts_against_scipy(monkeypatch):
    evaluate, seen = CompiledLoss.evaluate, []

    def watched(loss, x):
        seen.append((loss, evaluate(loss, x)))
        return seen[-1][1]

    def by_scipy(loss, x):
        def objective(x):
            point = evaluate(loss, x)
            return (point.value, point.gradient) if point.finite else (1e30, 0 * x)

        return optimize.minimize(objective, x, jac=True, method="L-BFGS-B")

    monkeypatch.setattr(CompiledLoss, "evaluate", watched)
    best, converged, steps = 0, 0, []
    for number, (build, (truth, start_of)) in enumerate(KINDS.items()):
        for seed in range(10 * number, 10 * number + 10):
            rng = np.random.default_rng(seed)
            times = (
                np.cumsum(rng.exponential(0.5, COUNT)) if build is oscillator else np.arange(COUNT)
            )
            plan = cfilt.Series(times, np.zeros(COUNT), args=rng.normal(size=(COUNT, 2)))
            _, data = cfilt.simulate(jax.random.key(seed), build(truth), {"y": plan})
            seen.clear()
            fit = cfilt.fit(
                build,
                start_of(truth, 100 ** rng.uniform(-1, 1, 4), rng.uniform(-0.9, 0.9, 2)),
                data,
            )
            loss, first = seen[0]
            last = next(point for _, point in seen if point.value == -fit.log_likelihood)
            fresh, onward = by_scipy(loss, first.x), by_scipy(loss, last.x)
            assert not fit.converged or last.value - onward.fun <= 0.01, seed
            best += last.value - min(fresh.fun, onward.fun) <= 0.01
            converged += bool(fit.converged)
            steps.append(fit.steps / fresh.nfev)
    assert min(best, converged) >= 45
    assert np.median(steps) < 1.5


@pytest.mark.skipif(not ISOTOPES.is_dir(), reason="the record is not beside this checkout")
def test_a_ridge_of_the_isotopes_is_no_maximum(optimized):
    """The model of Belcher, Hampton and Tunnicliffe Wilson, "Parameterization of continuous time
    autoregressive models for irregularly sampled time series data".
    """
    times, values = np.loadtxt(ISOTOPES / "core.csv", delimiter=",", skiprows=1).T
    k, I, power = 0.2, np.eye(7), polynomial.polypow
    terms = np.array(
        [polynomial.polymul(power([k, -1], j), power([k, 1], 7 - j)) for j in range(8)]
    )

    def build(p):
        c = jnp.append(1, p["phi"]) @ terms
        F, Q = jnp.eye(7, k=1).at[-1].set(-c[:-1] / c[-1]), p["s2"] * np.diag(I[-1])
        P = -jnp.linalg.solve(jnp.kron(F, I) + jnp.kron(I, F), Q.ravel()).reshape(7, 7)
        sensor = cfilt.DiscreteSensor(
            [[math.comb(6, i) / k**i for i in range(7)]], 0, offset=p["mu"]
        )
        return cfilt.Model(
            cfilt.LinearSDE(F, Q), {"y": sensor}, cfilt.Gaussian(np.zeros(7), (P + P.T) / 2)
        )

    good, poor = (
        cfilt.fit(
            build,
            {"phi": np.zeros(7), "s2": Positive(np.float64(s2)), "mu": np.float64(mu)},
            {"y": cfilt.Series(times, values)},
        )
        for s2, mu in [(2 * values.var() * k**13, values.mean()), (1, 0)]
    )
    assert good.converged
    assert good.log_likelihood == pytest.approx(7.67193, abs=1e-5)
    assert good.names[:3] == ("mu", "phi[0]", "phi[1]")
    assert not poor.converged or poor.log_likelihood == pytest.approx(7.67193, abs=1e-5)


def valley(unit, floor, point):
    x, y = point
    return unit * (floor + 100 * (y - x**2) ** 2 + (1 - x) ** 2)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-4), (False, 1e-2)])
def test_tune_finds_the_minimum_whatever_the_units_and_the_start(x64, tolerance):
    with jax.enable_x64(x64):
        for weights in [(1, 1), (1e-12, 1), (1e12, 1), (1, 0), (1, -1)]:
            for start in [(-1.2, 1.0), (30.0, 5.0)]:
                loss = jax.tree_util.Partial(valley, *np.array(weights, float))
                tuning = cfilt.tune(loss, np.array(start))
                assert tuning.converged, (weights, start)
                np.testing.assert_allclose(tuning.params, 1, atol=tolerance)
                assert tuning.loss / weights[0] == pytest.approx(weights[1], abs=tolerance**2)


def test_tune_under_vmap_and_with_another_optimizer():
    def run(size, **options):
        return cfilt.tune(lambda x: x + size / x, Positive(1.0), throw=False, **options)

    tunings = jax.jit(jax.vmap(run))(np.array([4, 1e6, np.nan]))
    np.testing.assert_allclose(tunings.params, [2, 1e3, np.nan], rtol=1e-4)
    assert tunings.converged.tolist() == tunings.status.ok.tolist() == [True, True, False]
    # The optimizer gets the gradient of the loss as it was given: -3 in the logarithm.
    assert run(4, optimizer=optax.sgd(0.1), max_steps=2).params == pytest.approx(np.exp(0.3))


def test_tune_finds_the_true_noise_from_the_error_of_a_study():
    def level(Q):
        return cfilt.Model(
            cfilt.LinearMap(1, Q), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 1)
        )

    def rmse(Q):
        times = {"y": np.arange(20)}
        return cfilt.monte_carlo(
            jax.random.key(0), level(Q), times, runs=2000, truth=level(0.2)
        ).rmse.mean()

    tuning = cfilt.tune(rmse, Bounded(5, 0, 10))
    assert tuning.converged
    assert tuning.params == pytest.approx(0.2, rel=0.1)


def test_the_mistakes_of_tune_are_named():
    with pytest.raises(ValueError, match=r"loss must return one float, but .* shape \(2,\)"):
        cfilt.tune(jnp.square, np.ones(2))
    with pytest.raises(RuntimeError, match="tune cannot start: the loss or its gradient"):
        cfilt.tune(jnp.sqrt, 0.0)
    assert not cfilt.tune(jnp.negative, 1.0, max_steps=50).converged
