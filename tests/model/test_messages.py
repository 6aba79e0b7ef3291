"""A message names what the user wrote, and numbers that show what is wrong."""

import jax
import numpy as np
import pytest

import cfilt
from cfilt._model.coerce import check_memory_limit


def model(dynamics, H=1, **options):
    return cfilt.Model(dynamics, {"y": cfilt.DiscreteSensor(H, 1)}, cfilt.Gaussian(0, 1), **options)


def run(dynamics, times, inputs=None, **options):
    data = {"y": cfilt.Series(times, np.zeros(len(times)))}
    return cfilt.filter(model(dynamics), data, inputs=inputs, **options)


def with_many_shaping_states():
    dynamics = cfilt.LinearSDE(np.zeros((1100, 1100)), cfilt.colored.Matern52(1, 1))
    wide = cfilt.Model(dynamics, {}, cfilt.Gaussian(np.zeros(1100), 1), t0=0)
    return cfilt.filter(wide, {}, at=[1])


DRIVEN, DAY = cfilt.LinearSDE(0, 1, B=1), np.datetime64("2030-01-01")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(cfilt.Map(lambda t, x, u: x, 1), [0, 0.5]), "the map's step is 1.*an SDE"),
        (lambda: cfilt.LinearSDE(0, 1, L=lambda t, x: x), r"L\(t, x\) if the dynamics are an SDE"),
        (
            lambda: model(cfilt.SDE(lambda t, x, u: x, 1, L=lambda t, x, v: x)),
            r"^SDE: L is a function of 3 arguments. It may be L\(t\), or L\(t, x\)",
        ),
        (lambda: cfilt.LinearMap(lambda t, x: x, 1), "depend on x, use an SDE or a Map"),
        (lambda: model(DRIVEN, H=lambda t, x: x), r"write cfilt.Nonlinear\(h\)"),
        (
            lambda: run(DRIVEN, [1.5], cfilt.Series([2.25], [0])),
            r"earliest sample\): their first sample is at 2.25, and t0 is 1.5",
        ),
        (
            lambda: run(DRIVEN, [DAY], cfilt.Series([np.datetime64("2030-01-02")], [0])),
            "at 2030-01-02, and t0 is 2030-01-01",
        ),
        (lambda: check_memory_limit(2**31 + 1, 1, 8, "It"), "16.1 GiB.*the limit is 16 GiB"),
        (with_many_shaping_states, "has 1,100 components.*kernels add 3,300. That makes 4,400"),
    ],
)
def test_a_mistake_is_described(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_inputs_say_how_late_they_start():
    status = jax.jit(lambda u: run(DRIVEN, [1.5], u, throw=False).status)(cfilt.Series([2.25], [0]))
    assert "their first sample is at t0 + 0.75" in status.message
