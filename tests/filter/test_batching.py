"""`jit` and `vmap`: each member of a batch gets what the dense Gaussian gives it alone."""

import functools

import jax
import jax.extend
import numpy as np
import pytest

import cfilt
from oracles import dense
from support.problems import (
    assert_close,
    assert_same,
    data_of,
    model_of,
    run,
    scalar,
    two_channels,
    varying,
    with_dynamics,
    with_samples,
    with_sensor,
)

slow = pytest.mark.slow


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree, k):
    return jax.tree.map(lambda leaf: leaf[k], tree)


def assert_members(function, estimates, problems):
    for k, problem in enumerate(problems):
        assert_same(member(estimates, k), getattr(dense, function)(problem))


@functools.cache
def batched(function):
    """Models and series are built inside, so every array is traced, the timestamps included."""
    return jax.jit(jax.vmap(lambda problem: run(function, problem, throw=False)))


@pytest.mark.dense
@pytest.mark.parametrize("function", ["filter", pytest.param("smooth", marks=slow)])
def test_over_data(function):
    base = two_channels(0)

    def with_values(values):
        data = {name: base.data[name]._replace(values=values[name]) for name in values}
        return base._replace(data=data)

    mapped = jax.jit(jax.vmap(lambda values: run(function, with_values(values))))
    for missing in (0, 0.3):  # members share their covariances only while none misses a value
        records = [two_channels(seed, missing).data for seed in range(3)]
        values = [{name: samples.values for name, samples in data.items()} for data in records]
        assert_members(function, mapped(stack(values)), map(with_values, values))


@pytest.mark.dense
def test_over_stacked_models():
    data = two_channels(0).data
    problems = [two_channels(seed)._replace(data=data) for seed in range(3)]
    models = stack([model_of(problem) for problem in problems])
    found = jax.vmap(cfilt.log_likelihood, (0, None))(models, data_of(problems[0]))
    assert_close(found, [dense.log_likelihood(problem) for problem in problems])


@pytest.mark.dense
@slow
def test_over_stacked_series():
    problems = [two_channels(0)._replace(data=two_channels(seed).data) for seed in range(3)]
    records = stack([data_of(problem) for problem in problems])
    found = jax.vmap(cfilt.filter, (None, 0))(model_of(problems[0]), records)
    assert_members("filter", found, problems)
    np.testing.assert_array_equal(found.times, [dense.timestamps(problem) for problem in problems])


@pytest.mark.dense
def test_over_models_values_and_timestamps_at_once():
    problems = [two_channels(seed) for seed in range(3)]
    problems[1] = with_dynamics(problems[1], F=-300 * np.eye(2))  # alone in needing to double
    problems[2] = with_samples(problems[2], "fix", times=problems[2].data["flow"].times[:4])
    found = batched("smooth")(stack(problems))
    assert found.status.ok.all()
    assert_members("smooth", found, problems)


FAULTS = {
    "order": lambda p: with_samples(p, "fix", times=np.array([1.0, 3, 2, 4])),
    "finite": lambda p: with_samples(p, "fix", times=np.array([1.0, np.nan, 2, 4])),
    "infinite": lambda p: with_samples(p, "fix", values=np.full((4, 2), np.inf)),
    "t0": lambda p: with_samples(p, "fix", times=np.array([-1.0, 1, 2, 4])),
    "symmetric": lambda p: with_sensor(p, "fix", R=np.array([[1, 0.5], [0, 1]])),
    "semidefinite": lambda p: with_sensor(p, "fix", R=np.array([[1.0, 2], [2, 1]])),
}


@pytest.mark.dense
@pytest.mark.parametrize("word", FAULTS)
def test_one_bad_member_leaves_the_others_intact(word):
    problems = [two_channels(seed) for seed in range(3)]
    problems[2] = FAULTS[word](problems[2])
    found = batched("smooth")(stack(problems))
    np.testing.assert_array_equal(found.status.ok, [True, True, False])
    assert word in found.status.message
    assert "'fix'" in found.status.message
    assert_members("smooth", found, problems[:2])
    for result in (found.mean, found.cov, found.log_likelihood):
        assert np.isnan(result[2]).all()


def test_gradients_of_a_batch_with_one_bad_member():
    """With `y = 2` at 1, the walk has d ll / dR = (4 / S - 1) / (2 S), where S = 2 + R."""
    gradient = jax.grad(lambda R: run("log_likelihood", scalar([1], [2], R=R)))
    found = jax.jit(jax.vmap(gradient))(np.array([1.0, -0.5, 6.0]))
    assert_close(found[::2], [1 / 18, -1 / 32])
    assert np.isnan(found[1])


@pytest.mark.dense
@slow
@pytest.mark.parametrize(
    ("function", "method"),
    [("log_likelihood", None), ("smooth", None), ("smooth", cfilt.Kalman(parallel=True))],
    ids=["log_likelihood", "smooth", "parallel"],
)
def test_the_gradient_of_a_batch_with_as_many_members_as_samples(function, method):
    """A batch axis that was taken for the axis of time would then raise no error."""
    noises, weights = np.array([0.5, 1.0, 4.0]), np.array([1.0, -2.0, 3.0])

    def score(estimator, Q):
        found = estimator(scalar([1, 2, 4], [1, -1, 3], F=-0.5, Q=Q))
        return found if function == "log_likelihood" else weights @ found.mean[:, 0]

    ours = functools.partial(score, functools.partial(run, function, method=method))
    exact = functools.partial(score, getattr(dense, function))
    found = jax.jit(jax.grad(lambda each: weights @ jax.vmap(ours)(each)))(noises)
    differences = [(exact(Q + 1e-5) - exact(Q - 1e-5)) / 2e-5 for Q in noises]
    assert_close(found, weights * np.array(differences), 1e-8)


@pytest.mark.dense
@slow
def test_through_diffrax():
    problems = [varying(seed) for seed in range(2)]
    found = batched("filter")(stack(problems))
    for k, problem in enumerate(problems):
        assert_same(member(found, k), dense.filter(problem), 1e-7)


@slow
def test_through_kalman_bucy():
    problems, method = [two_channels(seed) for seed in range(2)], cfilt.KalmanBucy()
    found = jax.jit(jax.vmap(lambda p: run("filter", p, method=method)))(stack(problems))
    for k, problem in enumerate(problems):
        assert_same(member(found, k), run("filter", problem, method=method), 1e-8)


@pytest.mark.dense
def test_covariances_are_computed_once_where_the_same_values_are_missing():
    problem = two_channels(0)

    def with_values(values):
        return with_samples(problem, "fix", values=values)

    def smooth(values):
        return run("smooth", with_values(values), throw=False)

    def carries(program):
        """The shapes that the scans carry."""
        for equation in program.eqns:
            if equation.primitive.name == "scan":
                yield from (var.aval.shape for var in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from carries(inner)

    alike = np.arange(1.0, 8)[:, None, None] * problem.data["fix"].values
    unlike = np.where(np.arange(7)[:, None, None] == 3, np.nan, alike)
    traced = jax.jit(jax.vmap(smooth)).trace(alike)
    assert {(3, 3), (7, 3)} <= set(carries(traced.jaxpr.jaxpr))
    compiled = traced.lower().compile()
    for values in alike, unlike:
        found = compiled(values)
        for k in 0, 3:
            assert_same(
                jax.tree.map(lambda x, k=k: x[k], found), dense.smooth(with_values(values[k]))
            )


@pytest.mark.dense
@pytest.mark.slow
def test_a_batch_that_shares_its_covariances_in_groups_of_unequal_size():
    problem = two_channels(0)
    scales = np.linspace(-2, 2, 2 * 499).reshape(2, 499)

    def scaled(scale, q=1.0):
        noisier = with_dynamics(problem, Q=q * problem.dynamics.Q)
        return with_samples(noisier, "fix", values=scale * problem.data["fix"].values)

    found = jax.jit(jax.vmap(jax.vmap(lambda s: run("smooth", scaled(s), throw=False))))(scales)
    for k in (0, 0), (0, 250), (1, 498):
        assert_same(jax.tree.map(lambda x, k=k: x[k], found), dense.smooth(scaled(scales[k])))

    def two_members(q):
        return jax.vmap(lambda s: run("log_likelihood", scaled(s, q)))(scales[0])[::498].sum()

    above, below = (
        sum(dense.log_likelihood(scaled(s, 1 + h)) for s in scales[0, ::498]) for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(jax.jit(jax.grad(two_members))(1.0), (above - below) / 2e-5, 1e-7)
