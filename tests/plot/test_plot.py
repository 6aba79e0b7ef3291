"""What the plots put on their axes. Most results here are built directly, to avoid compiling."""

import dataclasses
import subprocess
import sys

import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfilt
from cfilt import plot
from cfilt._model.calendars import calendar_named
from cfilt._model.coerce import as_times
from support.running import ROOT

plt.switch_backend("agg")
OK = cfilt.Status(np.int32(0), np.int32(0), np.float64(0), ())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def model_of(H, **options):
    sensors = {"y": cfilt.DiscreteSensor(H, 1, **options)}
    return cfilt.Model(cfilt.LinearSDE(np.zeros((2, 2)), 1), sensors, cfilt.Gaussian([0, 0], 1))


def result(times, rejected=()):
    """An estimate of two states with unit variances, and its data."""
    rows = len(times)
    mean, y = np.random.default_rng(0).normal(size=(2, rows, 2))
    y, mask = y[:, :1], np.isin(np.arange(rows), rejected)[:, None]
    y[mask] = 1e6
    own = cfilt.Innovations(y, np.ones((rows, 1, 1)), np.where(mask, np.nan, y), mask, None, None)
    cov, timestamps = np.tile(np.eye(2), (rows, 1, 1)), as_times(times, "times", 1)
    estimate = cfilt.Estimate(timestamps, mean, cov, np.float64(0), {"y": own}, None, OK)
    return estimate, {"y": cfilt.Series(times, y)} if pd.Index(
        times
    ).is_monotonic_increasing else {}


def drawn(ax, label):
    return next((each for each in ax.get_children() if each.get_label() == label), None)


def corners(ax, label):
    return np.concatenate([path.vertices for path in drawn(ax, label).get_paths()])


def test_an_estimate_with_its_band_and_measurements_in_the_units_of_the_state():
    estimate, data = result(np.arange(50.0), rejected=[7])
    first, second = plot.estimate(estimate, model_of([[0, 2]], offset=1), data, names=["p", "v"])
    assert (first.get_ylabel(), second.get_ylabel(), second.get_xlabel()) == ("p", "v", "time")
    assert_allclose(drawn(first, "estimate").get_ydata(), estimate.mean[:, 0])
    assert_allclose(corners(first, "95% band")[:, 1].max(), estimate.mean[:, 0].max() + 1.959964)
    assert drawn(first, "y") is None
    assert_allclose(drawn(second, "y").get_ydata(), (np.delete(data["y"].values, 7) - 1) / 2)
    assert drawn(second, "rejected, off scale").get_xdata() == [7]
    assert second.get_ylim()[1] < 10
    assert "y" in [text.get_text() for text in second.get_legend().texts]


def test_a_forecast_with_its_band_its_history_and_the_truth():
    months = pd.date_range("2024", periods=5, freq="MS")
    times = calendar_named("MS").from_dates(as_times(months[2:], "times", 1))
    prediction = cfilt.Prediction(times, np.ones((3, 1)), np.full((3, 1, 1), 4.0), OK, "sales")
    history, truth = cfilt.Series(months[:2], [0, -9]), cfilt.Series(months[2:], [2, np.nan, 8])
    ax = plot.forecast(prediction, history, truth=truth)
    assert ax.get_ylabel() == "sales"
    assert_allclose(drawn(ax, "forecast").get_xdata(), matplotlib.dates.date2num(months[2:]))
    assert_allclose(corners(ax, "95% band")[:, 1].max(), 1 + 2 * 1.959964)
    assert_allclose(drawn(ax, "history").get_ydata(), [0, -9])
    assert_allclose(drawn(ax, "truth").get_ydata(), [2, 8])
    assert ax.get_ylim()[0] < -9 < 8 < ax.get_ylim()[1]
    with pytest.raises(ValueError, match=r"truth must have 1 columns and dates.* and numbers"):
        plot.forecast(prediction, truth=cfilt.Series([0], [1]))


def test_the_truth_is_drawn_over_each_state():
    estimate, _ = result(np.arange(3.0))
    truth = cfilt.Truth(estimate._times, np.arange(6.0).reshape(3, 2), OK)
    assert_allclose(drawn(plot.estimate(estimate, truth=truth)[1], "truth").get_ydata(), [1, 3, 5])


@pytest.mark.parametrize(
    "model",
    [
        model_of([[1, 1]]),
        model_of([[1, 0]], memory=cfilt.Memory([[1, 0]], lag=1)),
        model_of([[1, 0]], offset=lambda t: t),
        model_of([[1, 0]], angles=0),
        model_of(cfilt.Nonlinear(lambda t, x: x[0] ** 2)),
        cfilt.Bank([model_of([[1, 0]]), model_of([[2, 0]])]),
    ],
)
def test_of_measurements_that_are_not_the_state_only_the_rejections_show(model):
    estimate, data = result(np.arange(50), rejected=[7])
    ax = plt.subplots()[1]
    assert plot.estimate(estimate, model, data, ax=ax) is ax
    assert drawn(ax, "y") is None
    assert drawn(ax, "rejected, not comparable").get_xdata() == [7]


def test_decimation_keeps_spikes_and_every_rejected_value():
    rejected = [*range(500, 520), 99_999]
    estimate, data = result(np.arange(100_000), rejected)
    estimate.mean[31_234, 0], estimate.cov[77_777, 0, 0], data["y"].values[55_555] = 40, 1e4, -30
    ax = plot.estimate(estimate, model_of([[1, 0]]), data, states=0)
    for label, spike in {"estimate": [31_234, 40], "y": [55_555, -30]}.items():
        assert spike in drawn(ax, label).get_xydata().tolist()
        assert len(drawn(ax, label).get_xdata()) < 4000
    assert corners(ax, "95% band")[:, 1].max() > 190
    for each in (ax, plot.innovations(estimate)):
        assert drawn(each, "rejected, off scale").get_xdata().tolist() == rejected


DATES = pd.date_range("2030-03-31", periods=20, freq="10min", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("times", "expected", "label"),
    [
        (np.arange(20)[::-1], np.arange(20), "time"),
        (DATES, matplotlib.dates.date2num(DATES), "time (Europe/Berlin)"),
        (DATES.tz_convert(None).to_numpy(), matplotlib.dates.date2num(DATES), "time"),
        (DATES - DATES[0], 600 * np.arange(20), "time (s)"),
    ],
)
def test_kinds_of_time(times, expected, label):
    ax = plot.estimate(result(times)[0], states="x1")
    assert_allclose(drawn(ax, "estimate").get_xdata(), expected, rtol=1e-13)
    assert ax.get_xlabel() == label


def test_an_unknown_state_is_shaded_and_a_wide_prior_flattens_nothing():
    estimate, _ = result(np.arange(50.0))
    estimate.cov[:3, 0, 0], estimate.cov[3, 0, 0], estimate.cov[:, 1, 1] = np.inf, 1e12, np.inf
    first, second = plot.estimate(estimate)
    assert np.isnan(drawn(first, "estimate").get_ydata()[:3]).all()
    assert [corners(ax, "not yet determined")[:, 0].max() for ax in (first, second)] == [3, 49]
    assert first.get_ylim()[1] < 20


def test_two_estimates_share_the_axes():
    estimate, _ = result(np.arange(50))
    ax = plot.estimate(estimate, states=0, label="filter")
    plot.estimate(dataclasses.replace(estimate, mean=estimate.mean + 100), label="other", ax=ax)
    assert drawn(ax, "filter").get_color() != drawn(ax, "other").get_color()
    assert ax.get_ylim()[0] < 0 < 100 < ax.get_ylim()[1]


def test_innovations():
    estimate, data = result(np.arange(50) / 2)
    ax = plot.innovations(estimate, data, confidence=0.99)
    expected = np.column_stack([data["y"].times, data["y"].values])
    assert_allclose(drawn(ax, "innovation").get_xydata(), expected)
    assert_allclose(drawn(ax, "99% bounds").get_ydata(), -2.575829, rtol=1e-6)


def test_probabilities_as_lines_or_as_a_map_that_keeps_a_brief_peak():
    estimate, _ = result(np.arange(20_000))
    shares = np.full((20_000, 64), 1 / 64)
    shares[12_345] = np.eye(64)[9]
    ax = plot.probabilities(dataclasses.replace(estimate, probabilities=shares))
    assert ax.get_legend() is None
    assert len(ax.get_yticks()) <= 12
    assert np.argwhere(ax.collections[0].get_array() == 1)[:, 0].tolist() == [9]
    few = dataclasses.replace(estimate, probabilities=shares[:, 8:10])
    assert drawn(plot.probabilities(few, names=[0.1, 1 / 3]), "0.3333").get_ydata().max() == 1


def test_bad_input():
    (estimate, data), model = result(np.arange(50)), model_of([[1, 0]])
    for call, words in [
        (lambda: plot.estimate(estimate, data=data), "both the model and the data"),
        (lambda: plot.estimate(estimate, model, result(np.arange(9))[1]), "9 samples of 'y'"),
        (lambda: plot.estimate(estimate, states=2), "states must be numbers below 2"),
        (lambda: plot.estimate(estimate, names=["p"]), "each of the 2 states"),
        (lambda: plot.estimate(estimate, states=[0, 1], ax=plt.gca()), "must hold 2"),
        (lambda: plot.estimate(jax.tree.map(lambda x: x[None], estimate)), "batched"),
        (lambda: jax.jit(plot.estimate)(estimate), "is not supported with jit"),
        (lambda: plot.innovations(estimate, sensors="z"), "sensors must be among"),
        (lambda: plot.probabilities(estimate), "estimate of a Bank"),
        (lambda: plot.nees(estimate), "must be a Study"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"cfilt\[plot\]"):
        plot.estimate(result(np.arange(5))[0])


@pytest.mark.slow
def test_importing_needs_no_extra():
    code = "import sys; sys.modules.update(matplotlib=None, pandas=None, tqdm=None); "
    subprocess.run(
        [sys.executable, "-c", code + "import cfilt; cfilt.plot.nees"], cwd=ROOT, check=True
    )


@pytest.mark.slow
def test_a_study():
    model = cfilt.Model(
        cfilt.LinearMap(1, 1), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 1)
    )
    study = cfilt.monte_carlo(jax.random.key(0), model, {"y": np.arange(20)}, runs=100)
    ax = plot.rmse(study)
    assert_allclose(drawn(ax, "RMSE of 100 runs").get_ydata(), study.rmse[:, 0])
    assert_allclose(drawn(ax, "predicted standard deviation").get_ydata()[:2] ** 2, [0.5, 0.6])
    ax = plot.nees(dataclasses.replace(study, failed=np.int32(3)))
    assert_allclose(drawn(ax, "mean NEES of 97 runs (3 more failed)").get_ydata(), study.nees)
    assert_allclose(corners(ax, "confidence bounds")[:, 1].max(), study.bounds.nees.high.max())
    assert drawn(ax, "size of the state, 1").get_ydata() == [1, 1]
