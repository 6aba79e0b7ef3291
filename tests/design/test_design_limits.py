"""Each design refuses a size that it cannot compute, before it compiles anything."""

import jax
import numpy as np
import pytest

import cfilt
from cfilt import colored, jump, selection
from cfilt._design.jump.api import _gain_to_evaluate, _require_design_size
from cfilt._design.jump.problem import make_criterion


def model(n, R=1.0):
    sensors = {"y": cfilt.ContinuousSensor(np.eye(2, n), R)}
    return cfilt.Model(cfilt.LinearSDE(-np.eye(n), 1.0), sensors, cfilt.Gaussian(np.zeros(n), 1.0))


def bank(n):
    return cfilt.Bank([model(n)] * 3, rates=np.ones((3, 3)) - 3 * np.eye(3))


GAIN, LONG = np.zeros((200, 2)), np.arange(1e5)
CALLS = {
    "design_gain": lambda: jump.design_gain(bank(200), alpha=0.1),
    "finite design": lambda: jump.design_gain(bank(200), alpha=0.1, times=[0, 1]),
    "long design": lambda: jump.design_gain(bank(60), alpha=0.1, times=LONG),
    "cost": lambda: jump.cost(bank(200), GAIN, alpha=0.1),
    "jump error": lambda: jump.error_covariance(bank(200), GAIN, times=LONG),
    "conditions": lambda: jump.stability_conditions(bank(200), GAIN, alpha=0.1),
    "best_gain": lambda: colored.best_gain(model(200)),
    "colored error": lambda: colored.error_covariance(model(200), GAIN, LONG),
    "steps": lambda: colored.direct_gain(model(2, lambda t, s: s - t + 1), [0, 1], steps=10**7),
    "observability": lambda: selection.observability(model(200), {"y": np.arange(1e6)}),
}


@pytest.mark.parametrize("name", CALLS)
def test_too_large_a_problem_is_refused(name):
    with pytest.raises(ValueError, match=r"is too large: .* the limit"):
        CALLS[name]()


@pytest.mark.parametrize(("x64", "design", "cost"), [(True, 141, 153), (False, 167, 182)])
def test_the_stated_numbers_of_states_are_the_limits(x64, design, cost):
    checks = {
        design: lambda criterion: _require_design_size(criterion, stabilizes=True),
        cost: lambda criterion: _gain_to_evaluate(criterion, np.zeros(criterion.gain_shape)),
    }
    with jax.enable_x64(x64):
        for n, check in checks.items():
            check(make_criterion(bank(n), 0.1, None, None, None, None))
            with pytest.raises(ValueError, match="too large"):
                check(make_criterion(bank(n + 1), 0.1, None, None, None, None))


@pytest.mark.parametrize("function", [selection.accuracy, selection.observability])
def test_selection_advises_no_method_for_a_nonlinear_model(function):
    sensors = {"y": cfilt.DiscreteSensor(1, 1)}
    nonlinear = cfilt.Model(cfilt.SDE(lambda t, x, u: -x, 1), sensors, cfilt.Gaussian(0, 1))
    with pytest.raises(ValueError, match=r"Sensor selection .* nonlinear SDE.* Linearize"):
        function(nonlinear, {"y": [0, 1]})
