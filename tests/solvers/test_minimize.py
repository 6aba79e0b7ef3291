"""The search and the standard errors, on losses whose minima and Hessians are known."""

import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import cfilt
from cfilt._solvers.minimize import minimize
from cfilt._solvers.parameters import Coordinates, standard_errors
from cfilt._solvers.progress import Progress

pytestmark = pytest.mark.slow

INF = np.inf
ROOT = np.array([[2.0, 0, 0], [1.9, 0.3, 0], [-1, 0.2, 0.1]])
ERRORS = np.sqrt(np.diag(ROOT @ ROOT.T))
UNITS = np.array([1e-6, 1, 1e6])


def bowl(x):
    whitened = (jnp.asarray(np.linalg.inv(ROOT), x.dtype) * (x - 1)[None, :]).sum(1)
    return (whitened**2).sum() / 2


def variance_loss(variance, found=2.0):
    """Of 50 samples with the mean square `found`: its standard error is `found / 5`."""
    return 25 * (jnp.log(variance) + found / variance)


def unit_quadratic(x):
    return (x - 1) ** 2 / 2


LOSSES = {
    "bowl": bowl,
    "units": lambda x: bowl(x / UNITS.astype(x.dtype)),
    "valley": lambda x: (
        1e4 * (x[1] - x[0] ** 2) ** 2 + 100 * (1 - x[0]) ** 2 + unit_quadratic(x[2])
    ),
    "wall": lambda x: variance_loss(x[0], 0.01) + unit_quadratic(x[1]) + unit_quadratic(x[2]),
    "plateau": lambda x: (
        variance_loss(1 + jnp.exp(x[0])) + variance_loss(1 + jnp.exp(-x[1])) + unit_quadratic(x[2])
    ),
    "terraces": lambda x: (
        variance_loss(1 + 2 * jax.nn.sigmoid(x[0])) + unit_quadratic(x[1]) + unit_quadratic(x[2])
    ),
    "saddle": lambda x: 50 * (x[0] ** 2 - 1) ** 2 + unit_quadratic(x[1]) + unit_quadratic(x[2]),
    "unused": lambda x: unit_quadratic(x[0]) + unit_quadratic(x[2]),
    "sum": lambda x: unit_quadratic(x[0] + 3 * x[2]) + unit_quadratic(x[1]),
    "product": lambda x: variance_loss(x[0] * x[1]) + unit_quadratic(x[2]),
    "variances": lambda x: variance_loss(jnp.exp(x[0]) + jnp.exp(x[1])) + unit_quadratic(x[2]),
    "bound": lambda x: (
        variance_loss(3 + jnp.exp(x[0]))
        + unit_quadratic(x[1] + jnp.exp(x[0]) / 9)
        + unit_quadratic(x[2])
    ),
    # A deviation whose standard error is ten times itself. Its square acts much as x[1] does.
    "weak": lambda x: (
        unit_quadratic(x[1] + (jnp.exp(2 * x[0]) - 1) / 20)
        + ((jnp.exp(2 * x[0]) - 1) / 20) ** 2 / 2
        + unit_quadratic(x[2])
    ),
    # The floor of this ridge is level at the start, and falls by 10 a typical move away.
    "narrow": lambda x: (
        unit_quadratic(1e9 * (x[1] - x[2]))
        + unit_quadratic(x[0])
        - 10 * jnp.exp(-30 * (x[1] - 1) ** 2)
    ),
    "endless": lambda x: x[0] + unit_quadratic(x[1]) + unit_quadratic(x[2]),
    "cliff": lambda x: (
        jnp.where(x[0] > 0, x[0], jnp.nan) + unit_quadratic(x[1]) + unit_quadratic(x[2])
    ),
}


@eqx.filter_jit
def _solve(which, start, max_steps, optimizer=None):
    coordinates = Coordinates(start)
    loss = partial(lax.switch, which, list(LOSSES.values()))
    found = minimize(loss, coordinates, optimizer, max_steps)
    ends = (coordinates.linearize(x) for x in (found.point.x, coordinates.start))
    errors = standard_errors(*ends, found.hessian)
    return found.point.x, errors, found.converged


def solve(name, start, max_steps=1000, optimizer=None):
    which = np.asarray(list(LOSSES).index(name))
    return _solve(which, np.array(start, float), np.asarray(max_steps), optimizer)


@pytest.fixture(params=["float64", "float32"])
def accuracy(request):
    """What `converged` promises, in standard errors."""
    with jax.enable_x64(request.param == "float64"):
        yield {"float64": 1e-3, "float32": 2e-2}[request.param]


@pytest.mark.parametrize(
    ("name", "start", "minimum", "errors"),
    [
        ("bowl", [100, -100, 0], 1, ERRORS),
        ("bowl", [1, 1, 1], 1, ERRORS),
        ("units", 100 * UNITS, UNITS, ERRORS * UNITS),
        ("units", [0, 0, 1e4], UNITS, ERRORS * UNITS),
        ("valley", [-1.2, 1, 0], 1, np.sqrt([0.005, 0.02005, 1])),
        ("wall", [1, 0, 0], [0.01, 1, 1], [0.002, 1, 1]),
        ("plateau", [-30, 30, 0], [0, 0, 1], [0.4, 0.4, 1]),
        ("terraces", [-30, 0, 0], [0, 1, 1], [0.8, 1, 1]),
        ("saddle", [0, 1, 1], 1, [0.05, 1, 1]),
    ],
)
def test_the_minimum_and_its_errors_are_found(name, start, minimum, errors, accuracy):
    x, found, converged = solve(name, start)
    assert converged
    np.testing.assert_allclose(
        (abs(x) - np.asarray(minimum)) / np.asarray(errors), 0, atol=accuracy
    )
    np.testing.assert_allclose(found, errors, rtol=accuracy)


@pytest.mark.parametrize("start", [[0.5, 0.7, 0.3], [3, 1, 9], [5, 4, -2]])
@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("unused", [1, INF, 1]),
        ("sum", [INF, 1, INF]),
        ("product", [INF, INF, 1]),
        ("variances", [INF, INF, 1]),
        ("bound", [INF, 1, 1]),
    ],
)
def test_only_what_is_determined_gets_an_error_bar(name, errors, start, accuracy):
    _, found, converged = solve(name, start)
    assert converged
    np.testing.assert_allclose(found, errors, rtol=accuracy)


def test_a_weak_parameter_widens_the_errors_of_others_and_takes_none_away(accuracy):
    _, found, converged = solve("weak", [1, 3, 2])
    assert converged
    np.testing.assert_allclose(found[1:], [2**0.5, 1], rtol=max(0.01, 5 * accuracy))


@pytest.mark.parametrize(
    ("name", "max_steps"), [("valley", 5), ("endless", 300), ("cliff", 300), ("narrow", 300)]
)
def test_no_minimum_is_claimed_where_none_was_reached(name, max_steps, accuracy):
    x, _, converged = solve(name, [3, 2, 2], max_steps)
    assert not converged
    assert np.isfinite(x).all()


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.05), optax.lbfgs()],
    ids=["adam", "lbfgs"],
)
def test_another_optimizer_steps_back_from_nan(optimizer):
    """The first step of either takes the variance below zero."""
    x, errors, converged = solve("wall", [0.04, 0, 0], 5000, optimizer)
    assert converged
    np.testing.assert_allclose((x - np.array([0.01, 1, 1])) / errors, 0, atol=1e-3)
    assert not solve("wall", [0.04, 0, 0], 3, optimizer)[2]


def test_constraints_return_their_start_and_hold_everywhere():
    start = {
        "cov": np.array([[4e-8, 1e-4, -0.1], [1e-4, 1, 100], [-0.1, 100, 9e6]]),
        "rates": np.array([[-1, 1, 0], [2, -5, 3], [0, 0, 0.0]]),
        "variances": np.array([1e-9, 3]),
        "ar": np.array([1.2, -0.5, 0.1]),
        "bounded": np.array([0.3, 1e-9, -7]),
    }
    low, high = np.array([-1, 0, -INF]), np.array([1, INF, 2])
    kinds = {"cov": cfilt.PositiveDefinite, "rates": cfilt.Generator, "variances": cfilt.Positive}
    kinds |= {"ar": cfilt.StationaryAR, "bounded": partial(cfilt.Bounded, low=low, high=high)}

    @jax.jit
    def moved(params, shifts):
        coordinates = Coordinates(params)
        return jax.vmap(lambda shift: coordinates.params(coordinates.start + shift))(shifts)

    shifts = 2 * np.random.default_rng(0).normal(size=(50, 20)) * (np.arange(50) > 0)[:, None]
    found = jax.device_get(moved({name: kinds[name](start[name]) for name in start}, shifts))
    for name in start:
        np.testing.assert_allclose(found[name][0], start[name], rtol=1e-12)
    assert (found["variances"] > 0).all()
    assert ((low < found["bounded"]) & (found["bounded"] < high)).all()
    assert max(abs(np.roots([1, *-a])).max() for a in found["ar"]) < 1
    np.linalg.cholesky(found["cov"])
    np.testing.assert_array_equal(found["cov"], found["cov"].mT)
    assert (np.sign(found["rates"]) == np.sign(start["rates"])).all()
    np.testing.assert_allclose(found["rates"].sum(-1), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        (cfilt.Positive, [1, 0], "must be above 0"),
        (cfilt.Positive, np.nan, "must be finite"),
        (cfilt.PositiveDefinite, [1, 2], r"square matrix, but has shape \(2,\)"),
        (cfilt.PositiveDefinite, [[1, 0.5], [0, 1]], "must be symmetric"),
        (cfilt.PositiveDefinite, [[1, 1], [1, 1]], "is singular"),
        (partial(cfilt.Bounded, low=0, high=1), [0.5, 1], "strictly between"),
        (partial(cfilt.Bounded, low=-INF, high=INF), 0, "both infinite"),
        (partial(cfilt.Bounded, low=[0, 0], high=1), 0.5, "must broadcast"),
        (cfilt.StationaryAR, [0.6, 0.5], "not stationary"),
        (cfilt.StationaryAR, [0, 1], "not stationary"),
        (cfilt.StationaryAR, [[0.5]], "must be a vector"),
        (cfilt.Generator, [[-1, 1], [-1, 1]], "row 1 has a negative rate off the diagonal"),
        (cfilt.Generator, [[0.9, 0.1], [0.1, 0.9]], "row 0 does not"),
    ],
)
def test_a_start_that_breaks_its_constraint_is_refused(kind, value, message):
    with pytest.raises(ValueError, match=message):
        kind(value)


def test_the_progress_bar_counts_the_steps_of_each_run(capsys):

    @jax.jit
    @jax.vmap
    def run(start):
        return minimize(bowl, Coordinates(start), None, 100, Progress()).steps

    for far in (2.0, 1e3):
        steps = run(np.array([[1, 1, 1], [far, 0, 0]]))
        jax.effects_barrier()
        last = capsys.readouterr().err.split("\r")[-1]
        assert last.startswith(f"fit: {steps.max()} steps")
        assert last.endswith("\n")


def test_without_tqdm_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    model = cfilt.Model(cfilt.LinearMap(1, 1), {}, cfilt.Gaussian(0, 1))
    with pytest.raises(ImportError, match=r"cfilt\[progress\]"):
        cfilt.fit(lambda _: model, 1.0, {}, progress=True)
