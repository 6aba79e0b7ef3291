"""A stream whose model changes between steps takes each sample with its own model, or refuses."""

import jax
import numpy as np
import pytest

import cfilt
from cfilt import online
from support.problems import assert_close


def model(R=1.0, Q=0.0, names="y", **options):
    sensors = {name: cfilt.DiscreteSensor(1.0, R, **options) for name in names}
    return cfilt.Model(cfilt.LinearSDE(0.0, Q), sensors, cfilt.Gaussian(0.0, 1e4), t0=0)


def by_hand(samples):
    """The scalar Kalman filter, on samples `(name, t, y, R, Q)`."""
    mean, variance, time, total = 0.0, 1e4, 0.0, 0.0
    for _, t, y, R, Q in samples:
        variance, time = variance + Q * (t - time), t
        S = variance + R
        total -= (np.log(2 * np.pi * S) + (y - mean) ** 2 / S) / 2
        mean, variance = mean + variance / S * (y - mean), variance * R / S
        yield mean, variance, total


def test_a_sharp_sample_is_not_filtered_again_with_the_next_noise(float32):
    state, _ = online.step(model(0.01), online.init(model()), "y", 1, 0.0)
    _, update = online.step(model(100.0), state, "y", 2, 100.0)
    assert_close([update.mean[0], np.sqrt(update.cov[0, 0])], [0.01, 0.1], 1e-4)


@pytest.mark.slow
def test_each_sample_and_each_interval_has_its_own_model():
    samples = [
        ("b", 1.0, 0.0, 0.01, 0.0),
        ("a", 1.0, 3.0, 0.01, 0.0),  # the same model, so these two are replayed in order of name
        ("b", 1.0, 9.0, 4.0, 0.0),
        ("a", 1.0, 5.0, 4.0, 0.0),  # the same model again, but not that of the first two
        ("b", 2.0, 1.0, 0.5, 3.0),
        ("a", 4.0, 2.0, 7.0, 0.1),
    ]
    state, updates = online.init(model(names="ab")), []
    for (name, t, y, R, Q), expected in zip(samples, by_hand(samples), strict=True):
        state, update = online.step(model(R, Q, "ab"), state, name, t, y)
        assert_close([update.mean[0], update.cov[0, 0], update.log_likelihood], expected)
        updates.append(update)
    assert_close(updates[1].innovations.cov, [[1e4 + 0.01]])
    ahead = online.forecast(model(99.0, 2.0, "ab"), state, 5.0)
    assert_close([ahead.mean[0, 0], ahead.cov[0, 0, 0]], [expected[0], expected[1] + 2])


def test_a_change_that_would_reach_back_is_refused():
    def make(R=1.0, Q=1.0):
        return model(lambda t: R * (1 + t), Q)  # a new function each time

    @jax.jit
    def step(state, t, R, Q):
        return online.step(make(R, Q), state, "y", t, 0.0, throw=False)

    state = online.init(make(), horizon=1.5)
    for t in 1.0, 2.0, 1.5:
        state, update = step(state, t, 3.0, 2.0)  # the first step has nothing to reach back to
        assert update.status.ok
    for R, Q, part in (3.001, 2.0, "sensor 'y'"), (3.0, 1.0, "the dynamics"):
        kept, refused = step(state, 3.0, R, Q)
        assert f"model: {part} changed since the step before" in refused.status.message
        jax.tree.map(np.testing.assert_array_equal, kept, state)


def test_a_memory_may_be_moved_to_the_latest_time_but_no_earlier():
    """With a prior of `N(0, 1e4)`, the increments of a walk tell only of its steps."""

    def odometer(since):
        return model(1.0, 1.0, memory=cfilt.Memory(-1.0, at=since))

    state = online.init(odometer(0.0))
    for t, y in (1.0, 2.0), (2.0, 4.0):
        state, update = online.step(odometer(t - 1), state, "y", t, y)
    assert_close([update.mean[0], update.cov[0, 0]], [3, 1e4 + 1])
    with pytest.raises(ValueError, match="sensor 'y', memory 0 changed"):
        online.step(odometer(1.5), state, "y", 3.0, 0.0)


def test_a_model_of_another_structure_is_named():
    state = jax.eval_shape(lambda: online.init(model(), throw=False))
    colored = model(cfilt.colored.Exponential(1.0, 1.0))
    with pytest.raises(ValueError, match="model differs in structure"):
        jax.eval_shape(lambda state: online.step(colored, state, "y", 1, 0.0), state)
