"""`PerStep`, against a plain Kalman filter and against the same table as a function of `t`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfilt
from cfilt import PerStep

RNG = np.random.default_rng(0)
A, L = RNG.normal(size=(8, 2, 2)) / 1.5, RNG.normal(size=(8, 2, 1))
Q, OFFSET = RNG.uniform(0.5, 2, 8), RNG.normal(size=(8, 2))
H, Y = np.array([[1.0, 0.5]]), np.array([1.0, -2, 0.5, 3])
SENSORS = {"y": cfilt.DiscreteSensor(H, np.array(0.3))}
PRIOR = cfilt.Gaussian([1, 0], np.array(2.0))


def model_of(A, wrap=PerStep, t0=0, step=1):
    dynamics = cfilt.LinearMap(wrap(A), wrap(Q), L=wrap(L), offset=wrap(OFFSET), step=step)
    return cfilt.Model(dynamics, SENSORS, PRIOR, t0)


def of_time(table):
    return lambda t: jnp.asarray(table)[jnp.rint(t).astype(int)]


def by_hand(A, steps):
    mean, P, total = jnp.array([1.0, 0]), 2 * jnp.eye(2), 0
    for k in range(steps[-1] + 1):
        if k in steps:
            residual, S = Y[steps.index(k)] - H[0] @ mean, H[0] @ P @ H[0] + 0.3
            total += jax.scipy.stats.norm.logpdf(residual, 0, S**0.5)
            K = P @ H[0] / S
            mean, P = mean + K * residual, P - S * jnp.outer(K, K)
        mean, P = A[k] @ mean + OFFSET[k], A[k] @ P @ A[k].T + Q[k] * L[k] @ L[k].T
    return total


@pytest.mark.parametrize(("steps", "x64"), [([0, 1, 2, 3], True), ([1, 2, 5, 7], False)])
def test_the_likelihood_and_its_gradient(steps, x64):
    """The times are far from zero, where a function of `t` could not tell the steps apart."""
    data = {"y": cfilt.Series(1.7e9 + 0.5 * np.array(steps), Y)}
    wanted = jax.jit(jax.value_and_grad(lambda A: by_hand(A, steps)))(A)
    with jax.enable_x64(x64):
        likelihood = jax.value_and_grad(
            lambda A: cfilt.log_likelihood(model_of(A, t0=1.7e9, step=0.5), data)
        )
        found = likelihood(A)
    for each, exact in zip(found, wanted, strict=True):
        assert_allclose(each, exact, atol=1e-10 if x64 else 2e-5)


def test_surplus_entries_are_ignored_and_the_others_are_checked():
    data, table = {"y": cfilt.Series(range(4), Y)}, A.copy()
    table[3:] = np.nan
    found = cfilt.log_likelihood(model_of(table), data)
    assert_allclose(found, by_hand(A, [0, 1, 2, 3]))
    table[2] = np.inf
    with pytest.raises(ValueError, match="A of step 2 must be finite"):
        cfilt.log_likelihood(model_of(table), data, throw=True)
    with pytest.raises(ValueError, match="A has 2 entries, which are too few"):
        cfilt.log_likelihood(model_of(A[:2]), data, throw=True)


def test_no_step_of_the_gradient_touches_the_whole_table():
    """Or its time would grow with the square of the steps."""
    count = 37
    data = {"y": cfilt.Series(np.arange(0, count, 3), np.ones(13))}

    def likelihood(table):
        return cfilt.log_likelihood(
            cfilt.Model(cfilt.LinearMap(PerStep(table), 1), SENSORS, PRIOR), data
        )

    def shapes_in_loops(program, inside):
        for equation in program.eqns:
            if inside:
                yield from (getattr(var.aval, "shape", ()) for var in equation.outvars)
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                    yield from shapes_in_loops(inner, inside or equation.primitive.name == "scan")

    program = jax.make_jaxpr(jax.grad(likelihood))(np.ones((count, 2, 2)))
    shapes = set(shapes_in_loops(program.jaxpr, False))
    assert (2, 2) in shapes
    assert (count, 2, 2) not in shapes


def nonlinear(wrap):
    return cfilt.Model(cfilt.Map(lambda t, x, u: jnp.sin(x), wrap(Q), L=wrap(L)), SENSORS, PRIOR, 0)


def with_color(wrap):
    dynamics = cfilt.LinearMap(wrap(A), cfilt.colored.Exponential(1.0, 0.5), L=wrap(L))
    return cfilt.Model(dynamics, SENSORS, PRIOR, 0)


def switching(wrap):
    return cfilt.Bank(
        [model_of(A, wrap), model_of(A / 2, wrap)], transitions=[[0.3, 0.7], [0.6, 0.4]]
    )


@pytest.mark.slow
@pytest.mark.parametrize("build", [nonlinear, with_color, switching])
def test_with_other_options_it_is_the_function_of_time(build):
    data = {"y": cfilt.Series([1, 2, 5, 7], Y)}
    found, wanted = (cfilt.smooth(build(wrap), data, at=[8, 3]) for wrap in (PerStep, of_time))
    assert_allclose(found.mean, wanted.mean, rtol=1e-9)
    assert_allclose(found.cov, wanted.cov, rtol=1e-9)


@pytest.mark.slow
def test_a_stream_and_a_simulation_skip_steps():
    model, steps = model_of(A), [1, 2, 5, 7]
    state = cfilt.online.init(model)
    for step, y in zip(steps, Y, strict=True):
        state, update = cfilt.online.step(model, state, "y", step, y)
    assert_allclose(update.log_likelihood, by_hand(A, steps))
    with pytest.raises(ValueError, match="too few"):
        cfilt.online.step(model, state, "y", 9, 0.0)
    study = cfilt.monte_carlo(jax.random.key(0), model, {"y": steps}, runs=4000)
    assert_allclose(study.rmse, study.predicted_std, rtol=0.05)


def test_where_there_are_no_steps_it_is_refused():
    with pytest.raises(ValueError, match="LinearSDE: F cannot be PerStep"):
        cfilt.LinearSDE(PerStep(A), 1)
    with pytest.raises(ValueError, match=r"R cannot be PerStep.*PerSample"):
        cfilt.DiscreteSensor(1, PerStep(Q))
    with pytest.raises(ValueError, match="steady_state is not supported with PerStep"):
        cfilt.steady_state(model_of(A), interval=1)
    with pytest.raises(ValueError, match=r"A must be a matrix, but has shape \(2,\)"):
        cfilt.LinearMap(PerStep(OFFSET), 1)
