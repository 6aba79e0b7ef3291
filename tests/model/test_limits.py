"""Past a limit, a call is refused before it allocates. `eval_shape` shows where the limit lies."""

import jax
import numpy as np
import pytest

import cfilt


def wide(states, memory=()):
    sensors = {"y": cfilt.DiscreteSensor(np.eye(1, states), 1, memory=memory)}
    return cfilt.Model(
        cfilt.LinearMap(np.eye(states), 1), sensors, cfilt.Gaussian(np.zeros(states), 1)
    )


def record(samples):
    return {"y": cfilt.Series(np.arange(samples), np.zeros(samples))}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: cfilt.LinearMap(np.eye(2049), 1),
            "2,049 components, and the limit is 2,048",
        ),
        (lambda: cfilt.filter(wide(4), record(2000), track=np.arange(2000)), "Track fewer"),
        (
            lambda: cfilt.log_likelihood(
                wide(1, cfilt.Memory(1, lag=5000, start=5000)), record(20_000)
            ),
            "shorten a lag",
        ),
        (lambda: cfilt.filter(wide(300), record(10**6)), "671 GiB.*log_likelihood"),
        (
            lambda: cfilt.smooth(wide(1, cfilt.Memory(1, lag=999, start=999)), record(10**5)),
            "The smoother would take",
        ),
        (lambda: cfilt.filter(cfilt.Bank([wide(30)] * 50), record(10**5)), "members' estimates"),
    ],
)
def test_too_much_is_refused_with_what_to_do(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_likelihood_has_room_for_what_the_filter_has_not():
    assert jax.eval_shape(cfilt.log_likelihood, wide(300), record(10**6)).shape == ()
