"""A map's step on a calendar gives what the rows' numbers give, and results keep their dates."""

import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar

import cfilt
from cfilt import online
from cfilt._model.calendars import calendar_for, calendar_named

Y = np.array([1.0, 3, 2, 5, 4, 9])
KEPT = [0, 1, 2, 4, 5, 8]  # of ten steps; the last is a forecast
HOLIDAYS = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())


def walk(t0=None, memory=(), time_unit=None, **step):
    sensors = {"y": cfilt.DiscreteSensor(1.0, 1.0, memory=memory)}
    unit = {} if time_unit is None else {"time_unit": time_unit}
    return cfilt.Model(
        cfilt.LinearMap(1.0, 0.1, **step), sensors, cfilt.Gaussian(0, 10), t0, **unit
    )


def by_hand(steps):
    """The last mean and variance, with `Y` at all but the last of `steps`."""
    mean, variance = 0.0, 10.0
    for y, gap in zip([*Y, None], np.diff(steps, prepend=steps[0]), strict=True):
        variance += 0.1 * gap
        if y is not None:
            mean, variance = (
                mean + variance / (variance + 1) * (y - mean),
                variance / (variance + 1),
            )
    return mean, variance


def dates(start, freq, **options):
    return pd.date_range(start, periods=10, freq=freq, **options)


MONTHS = dates("2023-11", "MS")
NO_MIDNIGHT = dates("2018-11-01", "D", tz="America/Sao_Paulo", nonexistent="shift_forward")
CALENDARS = {
    "months": ("MS", MONTHS),
    "the ends of months": ("ME", dates("2023-11", "ME")),
    "the middle of months": (pd.DateOffset(months=1), MONTHS + pd.Timedelta(days=14, hours=9)),
    "quarters": ("QS", dates("1959", "QS")),
    "fiscal quarters": ("QS", dates("1959-02", "QS-FEB")),
    "years": ("YE", dates("1700", "YE")),
    "weeks": ("W", dates("2024-01-06", "W-SAT")),
    "business days": ("B", dates("2024-03-06 16:00", "B")),
    "holidays": (HOLIDAYS, dates("2023-12-20", HOLIDAYS)),
    "last business days": ("BME", dates("2024-01", "BME")),
    "spring": ("D", dates("2024-03-28", "D", tz="Europe/Berlin")),
    "autumn evenings": ("D", dates("2024-10-24 23:30", "D", tz="Europe/Berlin")),
    "trading days": ("B", dates("2024-03-05 09:30", "B", tz="America/New_York")),
    "no midnight": ("D", NO_MIDNIGHT),
    "hours": ("h", dates("2024-03-30 22:00", "h", tz="Europe/Berlin")),
    "a timedelta": (datetime.timedelta(minutes=15), dates("2024", "15min")),
    "monthly periods": ("MS", pd.period_range("2023-11", periods=10, freq="M")),
    "quarterly periods": ("Q", pd.period_range("1959", periods=10, freq="Q-NOV")),
    "weekly periods": ("W", pd.period_range("2024", periods=10, freq="W")),
}
QUICK = ("months", "trading days", "quarterly periods")


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k in QUICK else pytest.mark.slow) for k in CALENDARS]
)
def test_a_skipped_period_is_a_skipped_step_and_a_forecast_is_on_the_calendar(name, float32):
    step, index = CALENDARS[name]
    data = {"y": cfilt.Series.from_pandas(pd.Series(Y, index[KEPT]))}
    estimate = cfilt.filter(walk(step=step), data, at=index)
    assert_allclose([estimate.mean[-1, 0], estimate.cov[-1, 0, 0]], by_hand([*KEPT, 9]), rtol=1e-5)
    assert type(estimate.times) is type(index)
    assert estimate.times.equals(index)


@pytest.mark.parametrize("name", CALENDARS)
def test_traced_dates_land_where_concrete_ones_do(name, float32):
    step, index = CALENDARS[name]
    calendar, times = (
        calendar_named(walk(step=step).dynamics.step),
        cfilt.Series(index, range(10))._times,
    )
    for moved in (calendar.from_dates(times), jax.jit(calendar.from_dates)(times)):
        assert_allclose(moved - moved[0], range(10), atol=calendar.tolerance(moved.kind))
        assert moved.as_given().equals(index)


@pytest.mark.parametrize(
    ("step", "index"), [("D", dates("2024", "D")), CALENDARS["monthly periods"]]
)
def test_the_known_answer(step, index):
    estimate = cfilt.filter(walk(step=step), {"y": cfilt.Series(index[:6], Y)})
    assert_allclose([estimate.mean[-1, 0], estimate.cov[-1, 0, 0]], [4.8925, 0.284], atol=5e-4)
    assert estimate.to_pandas().index.freq == index.freq


def test_without_a_step_the_map_steps_once_a_second_and_says_so():
    data = {"y": cfilt.Series(MONTHS[:6], Y)}
    with pytest.warns(UserWarning, match='2,505,600 to 2,678,400 steps.*write step="MS"'):
        assert_allclose(cfilt.filter(walk(), data).mean[-1], 9, atol=1e-3)
    with warnings.catch_warnings(action="error"):
        cfilt.filter(walk(step=1), data)
        cfilt.filter(walk(time_unit="s"), data)
        cfilt.filter(walk(), {"y": cfilt.Series(dates("2024", "s")[KEPT], Y)})
    assert jax.tree.structure(walk()) == jax.tree.structure(walk(step=1, time_unit="s"))


@pytest.mark.parametrize(
    "name", sorted(CALENDARS.keys() - {"holidays", "business days", "trading days"})
)
def test_the_step_is_inferred_although_periods_are_skipped(name):
    times = cfilt.Series(CALENDARS[name][1][KEPT], Y)._times
    moved = calendar_for("infer", [times]).from_dates(times)
    assert np.array_equal(np.rint(moved - moved[0]), KEPT)


def test_unbroken_weekdays_are_business_days():
    index = CALENDARS["business days"][1]
    estimate = cfilt.filter(walk(step="infer"), {"y": cfilt.Series(index[:6], Y)}, at=index)
    assert_allclose(estimate.cov[-1, 0, 0], by_hand([*range(6), 9])[1])


@pytest.mark.parametrize(
    ("model", "index", "message"),
    [
        (walk(step="infer"), dates("2024-03-04", "B").delete(2), 'step="B" or step="D"'),
        (walk(step="infer"), dates("2024", "MS")[[0, 2, 5, 9]], 'they fit step="MS"'),
        (walk(step="infer"), MONTHS[:1], "not two that differ"),
        (walk(step="MS"), dates("2024", "ME"), "sample 1 is not a whole number of steps.*'MS'"),
        (walk(step="B"), dates("2024-03-06", "D"), "sample 3 is not a whole number of steps"),
        (walk(step="D"), dates("2024", "6h", tz="Europe/Berlin"), "sample 1 is not a whole number"),
        (walk(step="MS"), range(6), "needs dates, but sensor 'y' has numbers"),
        (walk(step="MS"), pd.to_timedelta(range(6), "D"), "not supported with durations"),
        (walk(MONTHS[0].tz_localize("UTC"), step="MS"), MONTHS.tz_localize("CET"), "one time zone"),
    ],
)
def test_dates_that_do_not_fit_are_refused(model, index, message):
    with pytest.raises(ValueError, match=message):
        cfilt.filter(model, {"y": cfilt.Series(index, np.ones(len(index)))})


@pytest.mark.parametrize("step", ["monthly", "-1D", "0D", "bh", pd.DateOffset(months=1, days=1)])
def test_a_step_that_is_no_frequency_is_refused(step):
    with pytest.raises(ValueError, match="LinearMap: step must be"):
        walk(step=step)


def test_a_calendar_has_its_own_unit_of_time():
    with pytest.raises(ValueError, match="time_unit is not supported with a calendar step"):
        walk(step="MS", time_unit="D")
    with pytest.raises(ValueError, match=r"they are traced.*State step="):
        jax.jit(lambda y: cfilt.filter(walk(step="infer"), {"y": y}))(cfilt.Series(MONTHS[:6], Y))


@pytest.mark.slow
def test_under_jit_vmap_and_grad(float32):
    def likelihood(Q, series, step):
        dynamics = cfilt.LinearMap(1.0, Q, step=step)
        model = cfilt.Model(dynamics, {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 10))
        return cfilt.log_likelihood(model, series)

    def both(index, step):
        records = [{"y": cfilt.Series(index[rows], Y[: len(rows)])} for rows in (KEPT, [1, 3, 4])]
        each = jax.vmap(jax.value_and_grad(lambda Q, y: likelihood(Q, y, step)), (None, 0))
        return jax.jit(each)(0.1, cfilt.batch(records))

    assert_allclose(both(CALENDARS["trading days"][1], "B"), both(np.arange(10), 1), rtol=1e-6)


def everything(index, step):
    """A nonlinear map of `t`, with inputs, colored noise and both kinds of memory."""
    memory = [
        cfilt.Memory(0.5, lag=2, start=index[2]),
        cfilt.Memory(0.2, at=index[1], start=index[1]),
    ]
    sensors = {"y": cfilt.DiscreteSensor(1, cfilt.colored.Exponential(1, 0.5), memory=memory)}
    dynamics = cfilt.Map(lambda t, x, u: 0.9 * x + 0.1 * t + u, 0.1, step=step)
    return cfilt.Model(dynamics, sensors, cfilt.Gaussian(0, 10), index[0])


@pytest.mark.slow
def test_lags_rates_and_t_count_steps():
    def results(index, step):
        model, inputs = everything(index, step), cfilt.Series(index[[0, 3]], [1.0, -1.0])
        truth, data = cfilt.simulate(jax.random.key(0), model, {"y": index[KEPT]}, inputs=inputs)
        assert np.array_equal(truth.times, index[KEPT])
        return cfilt.filter(model, data, inputs=inputs, at=index, track=index[3:4])

    found, wanted = results(MONTHS, "MS"), results(np.arange(10), 1)
    assert_allclose(found.mean, wanted.mean, rtol=1e-12)
    assert_allclose(found.tracked.cov, wanted.tracked.cov, rtol=1e-12)
    assert found.tracked.times.equals(MONTHS[3:4])


@pytest.mark.slow
def test_a_stream_takes_a_late_month(float32):
    model = walk(step="MS")
    state = online.init(model, t0=MONTHS[0], horizon=2)
    jitted = jax.jit(lambda state, t, y: online.step(model, state, "y", t, y))
    for row in (0, 2, 1, 3, 4):
        state, update = online.step(model, state, "y", MONTHS[KEPT[row]], Y[row])
    state, update = jitted(state, online.stamp(MONTHS[8]), Y[5])
    assert update.time == MONTHS[8]
    forecast = online.forecast(model, state, MONTHS[9:])
    assert_allclose([forecast.mean[0, 0], forecast.cov[0, 0, 0]], by_hand([*KEPT, 9]), rtol=1e-5)
    assert forecast.times.equals(MONTHS[9:])


@pytest.mark.slow
def test_a_study_infers_its_step_before_the_dates_are_traced(float32):
    study = cfilt.monte_carlo(jax.random.key(0), walk(step="infer"), {"y": MONTHS[KEPT]}, runs=8)
    assert_allclose(study.predicted_std[-1] ** 2, by_hand([*KEPT, 8])[1], rtol=1e-5)
    assert study.times.equals(MONTHS[KEPT])
