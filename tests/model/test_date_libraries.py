"""Dates from other libraries are the same instants as NumPy's, wherever a time is taken."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import cfilt
from cfilt._base.times import Kind, Times
from cfilt._model.coerce import as_times

FINE = np.datetime64("2030-03-31T00:30:00.000000001") + np.arange(3) * np.timedelta64(1, "h")
MICROS, DAYS = FINE.astype("M8[us]"), np.arange("2030-01-30", "2030-02-02", dtype="M8[D]")
MONTHS, SPANS = np.arange("2030-01", "2030-04", dtype="M8[M]"), np.array([1, 5, 7], "m8[ms]")
BERLIN = pd.DatetimeIndex(MICROS, tz="UTC").tz_convert("Europe/Berlin")
PERIODS = pd.period_range("2030-01", periods=3, freq="M")


def arrow_column(array):
    return pd.Series(array, dtype=pd.ArrowDtype(array.type))


COLUMNS = {
    "Arrow": (pa.array(FINE), FINE),
    "Arrow in chunks": (pa.chunked_array([FINE[:1], FINE[1:]]), FINE),
    "Arrow, encoded": (pa.array(BERLIN).dictionary_encode(), BERLIN),
    "Arrow's date32": (pa.array(DAYS), DAYS),
    "Arrow's date64": (pa.array(DAYS).cast(pa.date64()), DAYS),
    "Arrow's durations": (pa.array(SPANS), SPANS),
    "Arrow with a zone": (pa.array(BERLIN), BERLIN),
    "Arrow with an offset": (pa.array(BERLIN).cast(pa.timestamp("us", "-03:30")), BERLIN),
    "ArrowDtype": (arrow_column(pa.array(FINE)), FINE),
    "ArrowDtype's date32": (arrow_column(pa.array(DAYS)), DAYS),
    "ArrowDtype's durations": (arrow_column(pa.array(SPANS)), SPANS),
    "ArrowDtype's index with a zone": (pd.Index(arrow_column(pa.array(BERLIN))), BERLIN),
    "Polars": (pl.Series(FINE), FINE),
    "Polars' dates": (pl.Series(DAYS), DAYS),
    "Polars' durations": (pl.Series(SPANS), SPANS),
    "Polars with a zone": (pl.Series(pa.array(BERLIN)), BERLIN),
    "xarray": (xr.DataArray(FINE), FINE),
    "xarray's coordinate": (xr.Dataset(coords={"time": FINE}).time, FINE),
    "xarray's durations": (xr.DataArray(SPANS), SPANS),
    "xarray with a zone": (xr.Dataset(coords={"time": BERLIN}).time, BERLIN),
    "xarray's periods": (xr.Dataset(coords={"time": PERIODS}).time, MONTHS),
    "PeriodIndex": (PERIODS, MONTHS),
    "a column of periods": (pd.Series(PERIODS), MONTHS),
    "categories": (pd.Series(BERLIN).astype("category"), BERLIN),
}


def assert_same_instants(found, expected):
    found, expected = (as_times(each, "times", ndim=None) for each in (found, expected))
    assert found.kind.name == expected.kind.name
    np.testing.assert_array_equal(found.words, expected.words)


@pytest.mark.parametrize(("column", "expected"), COLUMNS.values(), ids=COLUMNS)
def test_a_column_its_entries_and_a_list_of_them(column, expected):
    assert_same_instants(cfilt.Series(column, np.zeros(3)).times, expected)
    if isinstance(column, pl.Series) and expected is FINE:
        expected = MICROS  # an entry is Python's datetime
    if isinstance(column, xr.DataArray) and expected is BERLIN:
        column = column.to_index()  # indexing a DataArray drops its zone
    entries = [column[k] for k in range(3)]
    assert_same_instants(cfilt.Series(entries, np.zeros(3)).times, expected)
    assert_same_instants(cfilt.Memory(1, at=entries[2]).at, expected[2])
    assert_same_instants(cfilt.online.stamp(entries[1]), expected[1])


@pytest.mark.parametrize("name", [k for k, (c, _) in COLUMNS.items() if isinstance(c, pd.Series)])
def test_a_table_with_such_a_column(name):
    column, expected = COLUMNS[name]
    table = pd.DataFrame({"t": column, "y": arrow_column(pa.array([1, None, 3]))})
    series = cfilt.Series.from_pandas(table.iloc[[2, 0, 1, 1]], time="t")
    assert_same_instants(series.times, expected)
    np.testing.assert_array_equal(series.values[:, 0], [1, np.nan, 3])


def test_a_zone_comes_back():
    times = cfilt.Series(pl.Series(pa.array(BERLIN)), np.zeros(3)).times
    assert [time.hour for time in times] == [1, 3, 4]


@pytest.mark.parametrize("column", [pa.array, pl.Series, pd.Series, list])
def test_a_missing_date_text_and_numbers(column):
    with pytest.raises(ValueError, match="the date of sample 1 is missing"):
        cfilt.Series(column([datetime.date(2030, 1, 1), None]), [0, 0])
    with pytest.raises(ValueError, match="not text"):
        cfilt.Series(column(["2030-01-01"]), [0])
    assert cfilt.Series(column([2**60 + 1]), [0]).times.tolist() == [2**60 + 1]


def test_months_and_weeks_keep_their_days():
    month, week = np.datetime64("2024-01"), np.datetime64("2024-01-04").astype("M8[W]")
    expected = np.array(["2024-01-01", "2024-01-04"], "M8[D]")
    np.testing.assert_array_equal(cfilt.Series([month, week], [0, 0]).times, expected)
    records = [cfilt.Series([time], [0]) for time in (month, week)]
    np.testing.assert_array_equal(cfilt.batch(records).times[:, 0], expected)


def test_a_time_is_not_rounded_to_the_unit_of_another():
    """As in a stream that began on a day, and whose latest timestamp has a time of day."""
    times = Times(as_times(MICROS, "times", ndim=1).words, Kind(np.dtype("M8[D]")))
    np.testing.assert_array_equal(times.as_given(), MICROS)


@pytest.mark.slow
def test_cfilt_imports_none_of_them():
    code = (
        "import sys, datetime, cfilt; cfilt.Series([datetime.date(2030, 1, 1)], [0]); "
        "assert not {'pandas', 'polars', 'pyarrow', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
