"""A `PerSample` array does not follow the rows that `from_pandas` sorts or drops, so calls warn."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import cfilt

TABLE = pd.DataFrame({"y": [1.0, 2, 3]}, [0.0, 1, 2])
NOISES = cfilt.PerSample([1.0, 10, 100])
SORTED, REVERSED = (cfilt.Series.from_pandas(table) for table in (TABLE, TABLE[::-1]))


def model(R=NOISES, **options):
    sensors = {"y": cfilt.DiscreteSensor(1, R, **options)}
    return cfilt.Model(cfilt.LinearSDE(0, 1), sensors, cfilt.Gaussian(0, 1))


def traced(function, model, series):
    return jax.eval_shape(lambda series: function(model, {"y": series}), series)


@pytest.mark.parametrize(
    ("model", "series", "place"),
    [
        (model(), REVERSED, "R"),
        (model(), cfilt.Series.from_pandas(TABLE.iloc[[0, 1, 1, 2]]), "R"),
        (model(), REVERSED.with_values(np.ones(3)), "R"),
        (model(1, offset=NOISES), REVERSED, "offset"),
        (model(1, memory=cfilt.Memory(NOISES, at=0)), REVERSED, r"memory\[0\].H"),
        (cfilt.Bank([model(), model()]), REVERSED, "R"),
    ],
)
def test_the_warning_names_the_array(model, series, place):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning) as caught:
        traced(cfilt.filter, model, series)
    caught.match(f"sensor 'y'.*PerSample entries of {place} ")


def test_the_warning_is_at_the_users_line_and_a_batch_has_it():
    records = cfilt.batch([{"y": SORTED}, {"y": REVERSED}])
    with pytest.warns(UserWarning, match="PerSample") as caught:
        jax.eval_shape(jax.vmap(cfilt.log_likelihood, (None, 0)), model(), records)
    assert [warning.filename for warning in caught] == [__file__]


def test_fit_names_the_record():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="record 1, "):
        cfilt.fit(lambda _: model(), 1.0, [{"y": SORTED}, {"y": REVERSED}])


def test_new_values_from_a_table_warn_too():
    with pytest.warns(UserWarning, match="taken by position"):
        REVERSED.with_values(TABLE[::-1])


@pytest.mark.filterwarnings("error")
def test_no_warning_if_nothing_can_be_out_of_step():
    traced(cfilt.log_likelihood, model(), SORTED)
    traced(cfilt.log_likelihood, model(1), REVERSED)
    jax.tree.map(lambda *leaves: np.stack(leaves), SORTED, REVERSED)
