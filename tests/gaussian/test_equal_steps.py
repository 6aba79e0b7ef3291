"""`Integrator(steps=)`, and the empty intervals between simultaneous samples."""

import diffrax
import jax
import numpy as np
import pytest

import cfilt
from support.problems import assert_close, assert_same


def decay(rate=1.0):
    return cfilt.Model(cfilt.SDE(lambda t, x, u: -rate * x, 0), {}, cfilt.Gaussian(1, 1), t0=0)


def forecast(model, at, solver=None, steps=2):
    method = cfilt.Extended(integrator=cfilt.Integrator(solver, steps=steps))
    return cfilt.filter(model, {}, at=at, method=method)


@pytest.mark.parametrize(
    ("solver", "factor"),
    [(diffrax.Euler(), lambda h: 1 - h), (diffrax.Heun(), lambda h: 1 - h + h**2 / 2)],
)
def test_each_interval_takes_that_many_steps_of_the_solver(solver, factor):
    found = forecast(decay(), [0.02, 0.08], solver)
    assert_close(found.mean[:, 0], np.cumprod(factor(np.array([0.01, 0.03])) ** 2))
    assert_close(found.cov[:, 0, 0], found.mean[:, 0] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_default_solver_is_accurate_and_so_is_its_gradient(x64):
    with jax.enable_x64(x64):
        found = jax.value_and_grad(lambda rate: forecast(decay(rate), [0.2, 0.5]).mean[1, 0])(1.0)
    assert_close(np.array(found), np.exp(-0.5) * np.array([1, -0.5]), 1e-7 if x64 else 1e-6)


def test_a_step_warns_before_it_loses_a_twentieth_of_the_noise():
    model = cfilt.Model(cfilt.LinearSDE(-1, 2), {}, cfilt.Gaussian(0, 0), t0=0)
    found = forecast(model, [0.2], diffrax.Heun(), steps=1)
    assert found.status.warning is None
    assert abs(found.cov[0, 0, 0] / -np.expm1(-0.4) - 1) < 0.05
    with pytest.warns(RuntimeWarning, match="steps are too long for the time constants"):
        forecast(model, [0.3], diffrax.Heun(), steps=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a positive integer"),
        ({"steps": 1.5}, "steps must be a positive integer"),
        ({"steps": 1, "rtol": 1e-3}, "rtol is not supported with steps"),
        ({"steps": 1, "solver": diffrax.Kvaerno5()}, "steps is not supported with Kvaerno5"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cfilt.Integrator(**options)


@pytest.mark.slow
def test_simultaneous_samples_skip_the_solver_and_give_the_linear_filters_result():
    sensors, prior = {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(1, 1)
    data = {"y": cfilt.Series([0, 0, 0.5, 0.5, 0.5, 1], [1, 2, 0, 3, 1, 2])}
    assert data["y"]._origin.tied
    found, expected = (
        cfilt.smooth(cfilt.Model(dynamics, sensors, prior), data)
        for dynamics in (cfilt.SDE(lambda t, x, u: -x, 2), cfilt.LinearSDE(-1, 2))
    )
    assert_same(found, expected, 1e-8)
