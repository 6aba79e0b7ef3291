"""A logger's fill value, up to the largest float, is an outlier like any other."""

import jax
import numpy as np
import pytest

import cfilt
from cfilt import online
from support.problems import assert_close

slow = pytest.mark.slow
TIMES, GATE = np.arange(10.0), cfilt.Gate(1e-3)
VALUES = 20 + 0.2 * np.sin(np.arange(30.0) ** 2).reshape(10, 3)
BAD = np.zeros((10, 3), bool)
BAD[1, 1] = BAD[3, 2] = BAD[5] = True


def room(R=0.04, Q=0.01, gate=GATE, H=((1,), (1,), (1,)), **options):
    """Three thermometers."""
    sensors = {"y": cfilt.DiscreteSensor(H, R, gate=gate, **options)}
    return cfilt.Model(cfilt.LinearSDE(0, Q), sensors, cfilt.Gaussian(20, 1), t0=-1)


def bank(R, rates=None, **options):
    return cfilt.Bank([room(R, **options), room(2 * R, 0.03, **options)], rates=rates)


def filled(value, where=BAD, **options):
    return {"y": cfilt.Series(TIMES, jax.numpy.where(where, value, VALUES), **options)}


@pytest.mark.parametrize(
    ("build", "function", "dtype"),
    [(room, cfilt.smooth, np.float64), pytest.param(bank, cfilt.filter, np.float32, marks=slow)],
)
def test_a_gate_rejects_it_like_a_spike(build, function, dtype):
    """The score of a rejected value falls with the inverse square of its size."""
    shares = np.array([[0.5, 1, -1]], dtype)  # equal values would be rejected in any order

    @jax.jit
    def run(value):
        def score(R):
            estimate = function(build(R), filled(value * shares))
            return estimate.log_likelihood, estimate

        return jax.grad(score, has_aux=True)(0.04)

    with jax.enable_x64(dtype == np.float64):
        (slope, spiked), largest = run(dtype(1e9)), np.finfo(dtype).max
        for value in largest, -largest:
            gradient, found = run(value)
            innovations = found.innovations["y"]
            np.testing.assert_array_equal(innovations.rejected, BAD)
            assert_close(found.mean, run(dtype(85))[1].mean, 1e-6)
            lost = 2 * BAD.sum() * np.log(float(largest) / 1e9)
            assert_close(found.log_likelihood, spiked.log_likelihood - lost, 1e-5)
            assert_close(gradient, slope, 1e-4)
            assert_close(np.asarray(innovations.anomaly) / value, BAD * shares, 1e-6)


@pytest.mark.usefixtures("float32")
def test_it_outlasts_the_patience_and_is_not_wrapped_as_an_angle():
    where = np.outer(TIMES > 0, [False, True, False])
    found = cfilt.filter(room(angles=[1]), filled(3.4028e38, where))
    np.testing.assert_array_equal(found.innovations["y"].rejected, where)
    assert_close(found.mean, cfilt.filter(room(angles=[1]), filled(np.nan, where)).mean, 1e-6)


@slow
@pytest.mark.usefixtures("float32")
def test_the_stream_of_a_switching_bank():
    model = bank(0.04, [[-1, 1], [1, -1]])

    def last(value):
        state = online.init(model)
        for t, sample in zip(TIMES, np.where(BAD, value, VALUES), strict=True):
            state, update = online.step(model, state, "y", t, sample)
        return update

    assert_close(last(3.4028e38).mean, last(np.nan).mean, 1e-6)
    assert np.isfinite(last(3.4028e38).log_likelihood)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("known", ["anomalous", "anomaly_directions"])
def test_a_known_one_plays_no_part(known):
    """The direction of a sample that is filled throughout mixes its components."""
    options = {known: BAD if known == "anomalous" else BAD[:, :, None].astype(float)}
    model = room(gate=None, H=[[1], [1.01], [0.99]], offset=[0.1, 0, 0.2])
    found, expected = (cfilt.filter(model, filled(v, **options)) for v in (-3.4028e38, 20.0))
    assert_close(found.mean, expected.mean, 1e-6)
    assert_close(found.log_likelihood, expected.log_likelihood, 1e-5)
