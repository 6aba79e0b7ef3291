"""The parts of a time series model, and the manual's three programs, against statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfilt
from cfilt.models import arma, cycle, noise, regression, seasonal, split, trend
from support.running import ROOT, python_blocks

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=30).cumsum(), RNG.normal(size=(30, 2))


@pytest.fixture(scope="module")
def tsa():
    import statsmodels.tsa.api

    return statsmodels.tsa.api


def by_one_gaussian(model, args=None):
    """The diffuse likelihood of `Y`, by generalized least squares over the whole record."""
    from scipy.linalg import solve_discrete_lyapunov

    A, Q, sensor = np.asarray(model.dynamics.A), np.asarray(model.dynamics.Q), model.sensors["y"]
    own, n = ~np.array(model.prior.diffuse), len(A)
    offset = np.zeros(n) if model.dynamics.offset is None else np.asarray(model.dynamics.offset)
    P, mean, block = np.zeros((n, n)), np.zeros(n), np.ix_(own, own)
    if own.any():
        P[block] = solve_discrete_lyapunov(A[block], Q[block])
        mean[own] = np.linalg.solve(np.eye(own.sum()) - A[block], offset[own])
    H = [np.ravel(sensor.H if args is None else sensor.H._function(x)) for x in X]
    powers = [np.linalg.matrix_power(A, k) for k in range(len(Y))]
    S, residual = np.eye(len(Y)) * np.asarray(sensor.R), Y.copy()
    for j in range(len(Y)):
        residual[j] -= H[j] @ mean
        for k in range(j, len(Y)):
            S[k, j] += H[k] @ powers[k - j] @ P @ H[j]
            S[j, k] = S[k, j]
        mean, P = A @ mean + offset, A @ P @ A.T + Q
    D = np.array([h @ power[:, ~own] for h, power in zip(H, powers, strict=True)])
    S += D @ D.T  # this changes nothing in the limit, and makes it invertible
    normal, score = D.T @ np.linalg.solve(S, D), D.T @ np.linalg.solve(S, residual)
    squares = residual @ np.linalg.solve(S, residual) - score @ np.linalg.solve(normal, score)
    return -(np.linalg.slogdet(2 * np.pi * S)[1] + np.linalg.slogdet(normal)[1] + squares) / 2


@pytest.mark.slow
def test_the_matrices_of_the_parts_give_the_likelihoods_of_statsmodels(tsa):
    exact = {"use_exact_diffuse": True}
    orders = {"order": (2, 1, 1), "seasonal_order": (1, 1, 1, 4), "trend": "c"}
    peer = tsa.SARIMAX(Y, **orders, **exact).loglike(
        [0.3 * 0.7 * 0.6, 0.5, -0.2, 0.3, 0.4, -0.6, 2]
    )
    seasons = {"period": 4, "seasonal_ar": 0.4, "seasonal_ma": -0.6, "seasonal_differences": 1}
    model = arma(2, ar=[0.5, -0.2], ma=0.3, mean=0.3, differences=1, **seasons)
    assert_allclose(by_one_gaussian(model), peer)

    parts = {"seasonal": 4, "cycle": True, "stochastic_cycle": True, "autoregressive": 1}
    peer = tsa.UnobservedComponents(Y, "lltrend", **parts, exog=X, mle_regression=False, **exact)
    model = sum([trend(0.2, 0.03), seasonal(4, 0.1), cycle(7, 0.4), arma(0.5, ar=0.6), noise(1)])
    found = by_one_gaussian(model + regression(["a", "b"]), X)
    assert_allclose(found, peer.loglike([1, 0.2, 0.03, 0.1, 0.4, 0.5, 2 * np.pi / 7, 0.6]))


def test_a_sum_starts_each_part_rightly_and_splits_into_them():
    model = (
        trend(0.2, 0.03, damping=0.8) + cycle(7, 0.4, damping=0.9) + regression(["a", "b"], 0.01)
    )
    model += noise(0.5)
    assert model.prior.diffuse == (True, False, False, False, True, True)
    args = {"a": X[:, 0], "b": X[:, 1]}
    estimate = cfilt.filter(
        model, {"y": cfilt.Series(pd.period_range("2020", periods=30, freq="M"), Y, args=args)}
    )
    assert_allclose(estimate.log_likelihood, by_one_gaussian(model, X))
    parts, table = split(model, estimate, args={"y": args}), estimate.to_pandas()
    assert list(parts) == ["trend", "cycle", "regression"]
    assert_allclose(parts["cycle"].to_pandas(), table[["cycle.cos", "cycle.cos_std"]])
    assert parts["cycle"].times.equals(table.index)
    variances = np.einsum("ki,kij,kj->k", X, estimate.cov[:, 4:, 4:], X)
    assert_allclose(parts["regression"].mean[:, 0], (X * estimate.mean[:, 4:]).sum(1))
    assert_allclose(parts["regression"].cov[2:, 0, 0], variances[2:])


def test_a_model_of_ones_own_keeps_its_prior_in_a_sum():
    dynamics = cfilt.LinearMap(2, 1, step="D")
    own = cfilt.Model(dynamics, {"z": cfilt.DiscreteSensor(1, 3)}, cfilt.Gaussian(5, 7))
    model = own + arma(3, ar=0.5, mean=2) + noise(cfilt.colored.Exponential(1, 1))
    assert (model.dynamics.step, model.dynamics.names) == ("D", ("x0", "arma.0"))
    data = {"y": cfilt.Series(np.array(["2024-01-01"], "M8[D]"), [np.nan])}
    found = cfilt.predict_measurements(model, cfilt.filter(model, data))
    assert_allclose([[p.mean[0, 0], p.cov[0, 0, 0]] for p in found.values()], [[2, 5], [5, 10]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trend(-1), "trend: level must be finite and not negative"),
        (lambda: trend(1, damping=0.5), "damping acts on the slope"),
        (lambda: seasonal(52.18), "not whole. Give harmonics="),
        (lambda: seasonal(12, harmonics=7), "at most 6 harmonics"),
        (lambda: cycle(2, 1), "must exceed 2"),
        (lambda: arma(1, seasonal_ma=0.5), "give period="),
        (lambda: arma(1, differences=-1), "must be a count"),
        (lambda: regression(["a", "b"], [1, 2, 3]), "3 entries, for 2 regressors"),
        (lambda: seasonal(7) + seasonal(12), "named 'seasonal'. Give one another name="),
        (lambda: trend(1, step="D") + seasonal(7, step="B"), "must have one step"),
        (lambda: trend(1) + cfilt.DiscreteSensor(1, 1), "models.noise"),
        (
            lambda: trend(1) + cfilt.Model(cfilt.LinearSDE(0, 1), {}, cfilt.Gaussian(0, 1)),
            "not supported with LinearSDE",
        ),
        (
            lambda: cfilt.filter(regression("a"), {"y": cfilt.Series([0], [1], args={"b": [1]})}),
            r"the args lack \['a'\]",
        ),
    ],
)
def test_bad_parts_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_regressors_in_a_table_go_by_their_names_and_dates():
    days = pd.date_range("2030-03-20", periods=30, tz="Europe/Berlin")
    table = pd.DataFrame({"price": X[:, 0], "holiday": X[:, 1] > 0}, days)
    table["y"] = 30 * table["holiday"] - 5 * table["price"]
    dynamics, sensors = (
        (parts := regression(["holiday", "price"], step="D") + noise(1e-6)).dynamics,
        parts.sensors,
    )
    model, swapped = (
        cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], 1e4)),
        ["price", "holiday"],
    )
    for series in (
        cfilt.Series.from_pandas(table[:26], values="y", args=swapped),
        cfilt.Series(
            days[:26], table["y"][:26], args=table[swapped][::-1].astype({"holiday": float})
        ),
    ):
        ahead = cfilt.filter(model, {"y": series}, at=days[26:])
        assert_allclose(ahead.mean[0], [30, -5], rtol=1e-6)
    forecast = cfilt.predict_measurements(model, ahead, args={"y": table[::-1]})["y"]
    assert_allclose(forecast.mean[:, 0], table["y"][26:], rtol=1e-6)
    with pytest.raises(ValueError, match="needs one row at 2030-04-18"):
        cfilt.predict_measurements(model, ahead, args={"y": table[:-1]})
    late = cfilt.Series(days - pd.Timedelta("1h"), table["y"], args=table["price"])
    assert_allclose(late.args, table["price"])
    other = cfilt.Series.from_pandas(table, values="y", args=swapped[::-1])
    with pytest.raises(ValueError, match="columns of their args"):
        cfilt.batch([{"y": series}, {"y": other}])


@pytest.mark.slow
def test_a_stream_takes_the_regressors_of_a_row_by_their_names():
    model = regression(["a", "b"], step=1) + noise(1e-6)
    state = cfilt.online.init(model, t0=0, args={"y": pd.Series({"a": 0.0, "b": 0.0})})
    for t, (a, b) in enumerate(X[:3]):
        row = pd.Series({"b": b, "a": a})
        state, update = cfilt.online.step(model, state, "y", t, 3 * a - b, args=row)
    assert_allclose(update.mean, [3, -1], rtol=1e-6)


def assert_like(peer, page, order):
    """`order` is that of the peer's parameters among the fit's."""
    peer = peer.fit(disp=0, cov_type="approx", maxiter=500, pgtol=1e-9, factr=10)
    fit, forecast = page["fit"], page["forecast"]
    values, errors = (
        np.hstack(jax.tree.leaves(x))[order] for x in (fit.params, fit.standard_errors)
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood, peer.llf, atol=2e-3)
    signs = np.where(peer.params.index.str.startswith("loading"), np.sign(peer.params.iloc[0]), 1)
    assert_allclose((values - signs * peer.params) / peer.bse, 0, atol=0.02)
    assert_allclose(errors, peer.bse, rtol=0.01)
    bounds = peer.get_forecast(len(forecast.mean)).conf_int()
    low, high = forecast.interval()
    assert forecast.times.equals(bounds.index)
    assert (abs(np.hstack([low, high]) - bounds.to_numpy()) < 1e-3 * np.tile(high - low, 2)).all()
    return peer


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The result may be less accurate")
def test_the_programs_of_the_manual(tsa, float32, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    page, exact = {}, {"use_exact_diffuse": True}
    airline, shown, structural, parts, counts, factor = python_blocks(
        ROOT / "docs" / "time-series.md"
    )
    for program in (airline, structural, factor):
        assert len([line for line in program.splitlines() if line]) <= 10

    exec(airline + shown, page)
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    peer = assert_like(tsa.SARIMAX(page["y"], **orders, **exact), page, [0, 1, 2])
    assert_allclose([page["fit"].aic, page["fit"].bic], [peer.aic, peer.bic], atol=4e-3)

    exec(structural + parts, page)
    y, season = page["y"].asfreq("MS"), [{"period": 12, "harmonics": 6}]
    peer = tsa.UnobservedComponents(y, "lltrend", freq_seasonal=season, **exact)
    peer = assert_like(peer, page, [0, 1, 2, 3])
    assert_allclose(page["adjusted"], y.iloc[:, 0] - peer.freq_seasonal[0].smoothed, atol=0.01)

    exec(counts, page)
    from statsmodels.api import Poisson

    table = page["table"]
    design = np.column_stack([np.eye(7)[table.index.day_of_week], table["holiday"]])
    peer = Poisson(table["sales"], design).fit(disp=0)
    effect = page["estimate"].to_pandas().iloc[-1]
    assert abs(effect["regression.holiday"] - peer.params.iloc[-1]) < 0.2 * peer.bse.iloc[-1]
    assert_allclose(effect["regression.holiday_std"], peer.bse.iloc[-1], rtol=0.05)

    exec(factor, page)
    assert page["y"].isna().sum().sum() > 5
    assert_like(
        tsa.DynamicFactor(page["y"].set_axis(page["quarters"]), 1, 1), page, [1, 2, 3, 4, 5, 6, 0]
    )


@pytest.mark.slow
def test_an_autoregression_of_quarterly_inflation(float32):
    from statsmodels.datasets import macrodata

    y = macrodata.load().data["infl"].set_axis(pd.date_range("1959", periods=203, freq="QS"))
    start = {"ar": cfilt.StationaryAR(0), "variance": cfilt.Positive(1)}
    fit = cfilt.fit(lambda p: arma(**p), start, {"y": cfilt.Series.from_pandas(y - y.mean())})
    found = [fit.params["ar"], fit.params["variance"], fit.log_likelihood]
    assert_allclose(found, [0.644, 6.15, -472.7], rtol=1e-3)
