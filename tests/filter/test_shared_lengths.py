"""A plain call is padded to a length that other records share, and nothing of that shows."""

import gc
import weakref

import jax
import numpy as np
import pytest

import cfilt
from cfilt._filter.methods import validate
from cfilt._timeline import data as timeline_data
from cfilt._timeline.data import keeps_own_length, padded_length
from support.compiling import compiler_events
from support.problems import assert_close, data_of, inputs_of, model_of, remembering, stepped

LEVEL = cfilt.Model(cfilt.LinearMap(1, 1), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 1))


def record(count):
    return {"y": cfilt.Series(np.arange(count), np.sin(np.arange(count)))}


def test_records_of_900_to_1100_samples_share_two_programs():
    with compiler_events() as events:
        for count in range(900, 1101, 18):
            estimate = cfilt.filter(LEVEL, record(count))
            assert estimate.mean.shape == estimate.innovations["y"].residual.shape == (count, 1)
            np.testing.assert_array_equal(estimate.times, np.arange(count))
            assert_close(np.asarray(estimate.cov)[-1, 0, 0], (5**0.5 - 1) / 2)
    assert 1 <= sum("backend_compile" in event for event, _ in events) <= 2


def test_the_first_long_record_is_not_padded_and_later_ones_share_a_program(monkeypatch):
    monkeypatch.setattr(timeline_data, "_first_shapes", {})
    lengths = [5000, 5001, 5000, 50_000]
    found = [keeps_own_length(validate(LEVEL, record(count), None)[0]) for count in lengths]
    assert found == [True, False, True, True]
    assert padded_length(5001) == padded_length(4500)


def test_the_padding_is_bounded():
    counts = np.unique(np.geomspace(1, 1e7, 3000).astype(int))
    lengths = np.array([padded_length(int(count)) for count in counts])
    assert (lengths >= counts).all()
    assert (lengths / counts)[counts > 128].max() <= 1 + 1 / 4
    assert len(set(lengths)) < 80


@pytest.mark.slow
@pytest.mark.parametrize("problem", [stepped(0), remembering(0)], ids=["map", "memories"])
def test_a_plain_call_gives_the_same_pytree_as_a_jitted_one(problem):
    def run(model, data, inputs):
        return cfilt.filter(model, data, inputs=inputs, track=[1.5], noise=True)

    arguments = model_of(problem), data_of(problem), inputs_of(problem)

    def assert_alike(plain, jitted):
        assert isinstance(plain, jax.Array)
        assert (plain.shape, plain.dtype) == (jitted.shape, jitted.dtype)
        np.testing.assert_allclose(plain, jitted, 1e-11, 1e-11)

    jax.tree.map(assert_alike, run(*arguments), jax.jit(run)(*arguments))


def test_a_failure_at_the_end_names_no_sample_of_the_padding():
    sensors = {"y": cfilt.DiscreteSensor([[1, 0]], 1)}
    model = cfilt.Model(cfilt.LinearMap(np.diag([1, 1e60]), 1), sensors, cfilt.Gaussian([0, 0], 1))
    estimate = cfilt.filter(model, record(4), throw=False)
    assert "sample 3 (t = 3)" in estimate.status.message
    assert np.isnan(estimate.mean).all()
    assert estimate.mean.shape == (4, 2)


def test_a_plain_call_holds_on_to_nothing():
    data = record(1000)
    estimate = cfilt.filter(LEVEL, data)
    references = [weakref.ref(x) for x in (estimate, estimate.cov, data["y"].values)]
    del estimate, data
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
