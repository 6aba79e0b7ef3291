"""Times that a user's `jit` closes over are constants, whose sums XLA must not reorder."""

import jax
import numpy as np
import pytest

import cfilt
from cfilt._base.times import Times, add_exactly

pytestmark = pytest.mark.usefixtures("float32", "optimized")


@pytest.mark.parametrize("base", [1.7e9, 1.7e9 + 60])
def test_sums_with_one_constant_time_are_exact(base):
    constant, other = Times.split(np.array(base + 5.5)), Times.split(np.array(base + 70.25))

    @jax.jit
    def sums(other, amount):
        later, (_, error) = constant.shifted(amount), add_exactly(np.float32(2**30), amount)
        return constant - other, other - constant, later - other, other.shifted(1.5) - later, error

    assert np.array(sums(other, np.float32(0.75))).tolist() == [-64.75, 64.75, -64, 65.5, 0.75]


def test_a_model_built_inside_jit_has_the_likelihood_of_the_joint_gaussian():
    base, t = 1.7e9 + 60, np.arange(1.0, 21)

    @jax.jit
    def log_likelihood(Q, data):
        memory = cfilt.Memory(-1, at=base + 5.5, start=base + 5.5)
        sensors = {"y": cfilt.DiscreteSensor(1, 0.5, memory=memory)}
        model = cfilt.Model(cfilt.LinearSDE(-0.1, Q), sensors, cfilt.Gaussian(0, 5), base - 0.25)
        return cfilt.log_likelihood(model, data)

    instants = np.append(t, 5.5)
    H = np.column_stack([np.eye(20), -1.0 * (t >= 5.5)])
    S = H @ (5 * np.exp(-0.1 * abs(instants - instants[:, None]))) @ H.T + 0.5 * np.eye(20)
    y = np.sin(t)
    expected = -(np.linalg.slogdet(2 * np.pi * S)[1] + y @ np.linalg.solve(S, y)) / 2
    found = log_likelihood(1.0, {"y": cfilt.Series(base + t, y)})
    assert found == pytest.approx(expected, rel=2e-6)
