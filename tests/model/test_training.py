"""An optimizer that is applied straight to a model, a bank or a series moves only parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg, stats

import cfilt
from support.problems import assert_close

UNIX = 1.7e9 + 0.125
DATE = np.datetime64("2030-01-01T00:00:00.000000001")
OPTIMIZERS = {
    "AdamW": optax.adamw(0.05, weight_decay=0.5),
    "decay to nothing": optax.adamw(0.1, weight_decay=4.0),
    "noise": optax.noisy_sgd(1e-3, eta=10.0, key=0),
}


def walk(t0, Q=1.0, memory=(), dynamics=None):
    sensors = {"y": cfilt.DiscreteSensor(1.0, 1.0, memory=memory)}
    return cfilt.Model(dynamics or cfilt.LinearSDE(0.0, Q), sensors, cfilt.Gaussian(0.0, 1.0), t0)


def trained(tree, loss, optimizer, steps):
    """Every step is in one compiled loop, so that all the leaves are traced."""

    def step(carry, _):
        tree, state = carry
        value, gradient = eqx.filter_value_and_grad(loss)(tree)
        updates, state = optimizer.update(gradient, state, eqx.filter(tree, eqx.is_array))
        return (eqx.apply_updates(tree, updates), state), value

    start = tree, optimizer.init(eqx.filter(tree, eqx.is_array))
    (tree, _), losses = jax.lax.scan(step, start, length=steps)
    return tree, losses


def squares(tree):
    """A penalty on every float leaf, so that each has a gradient."""
    return sum((leaf**2).sum() for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_no_optimizer_moves_a_time(name, float32):
    hour = np.timedelta64(1, "h")
    stepped = walk(3, memory=cfilt.Memory(1, lag=0.3), dynamics=cfilt.LinearMap(1, 1, step=0.1))
    before = (
        walk(DATE, memory=cfilt.Memory(1, at=DATE + hour, start=DATE + 2 * hour)),
        cfilt.Bank([walk(UNIX), walk(-0.1)]),
        jax.vmap(walk)(jnp.array([0.5, 7.0])),
        stepped,
    )
    (dated, bank, mapped, stepped), _ = trained(before, squares, OPTIMIZERS[name], 300)
    memory = dated.sensors["y"].memory[0]
    assert dated.dynamics.Q < 0.9
    assert (dated.t0, memory.at, memory.start) == (DATE, DATE + hour, DATE + 2 * hour)
    assert [model.t0 for model in bank.models] == [UNIX, -0.1]
    assert mapped.t0.tolist() == [0.5, 7.0]
    assert (stepped.t0, stepped.sensors["y"].memory[0].lag) == (3, 0.3)


def test_a_trained_bank_stays_valid_and_has_the_likelihood_of_its_values(float32):
    """The loss pushes a probability and a rate below zero."""

    def loss(bank):
        return bank.probabilities[0] + bank.rates[0, 1] - bank.rates[1, 0]

    bank = cfilt.Bank([walk(UNIX, 1.0), walk(UNIX, 9.0)], [0.2, 0.8], [[-0.01, 0.01], [0.3, -0.3]])
    bank, _ = trained(bank, loss, OPTIMIZERS["AdamW"], 9)
    p, rates = bank.probabilities, bank.rates
    cfilt.Bank(bank.models, p, rates)  # it checks both
    assert p[0] < 0.15 < 0.5 < rates[1, 0]

    # The IMM crosses an interval in the mode that holds at its end.
    parts = [(m.sensors["y"], m.prior.cov + 2 * m.dynamics.Q) for m in bank.models]
    densities = [stats.norm.pdf(3, scale=np.sqrt(s.H**2 * P + s.R)) for s, P in parts]
    found = cfilt.log_likelihood(bank, {"y": cfilt.Series([UNIX + 2], [3.0])})
    assert_close(found, np.log(p @ linalg.expm(2 * rates) @ densities), 1e-5)


def test_a_bank_that_was_given_wrong_values_is_not_repaired():
    bank = jax.jit(lambda p: cfilt.Bank([walk(0), walk(0)], p))(np.array([0.7, 0.7]))
    with pytest.raises(ValueError, match="must sum to one"):
        cfilt.filter(bank, {"y": cfilt.Series([1], [1])})


def test_grad_and_vmap_go_through_models_that_differ_in_t0_and_through_data():
    """With `v = 2 + Q (t - t0)`, ll = -(log v + y^2 / v) / 2 + a constant."""
    stacked = jax.tree.map(lambda *x: jnp.stack(x), walk(UNIX - 1), walk(UNIX - 3))
    data = {"y": cfilt.Series([UNIX], [1.0])}
    model, samples = jax.vmap(jax.grad(cfilt.log_likelihood, (0, 1)), (0, None))(stacked, data)
    elapsed, v = np.array([1, 3]), np.array([3, 5])
    assert_close(model.dynamics.Q, elapsed * (1 / v**2 - 1 / v) / 2)
    assert_close(samples["y"].values[:, 0], -1 / v)
    assert not model.t0.any()
    assert not np.any(samples["y"]._times.words)


def test_a_traced_time_keeps_its_derivatives():
    def square(t0):
        return walk(t0).t0 ** 2

    assert jax.jit(jax.value_and_grad(square))(3.0) == (9, 6)
    assert jax.jit(jax.hessian(square))(3.0) == 2


def test_tree_at_reaches_what_is_read_through_a_property():
    bank = cfilt.Bank([walk(0), walk(0)], rates=np.zeros((2, 2)))
    put = jax.jit(lambda bank, p: eqx.tree_at(lambda b: b.probabilities, bank, p))
    assert put(bank, np.array([0.25, 0.75])).probabilities.tolist() == [0.25, 0.75]
    model = walk(0, memory=cfilt.Memory(1, lag=1), dynamics=cfilt.LinearMap(1, 1))
    longer = eqx.tree_at(lambda m: m.sensors["y"].memory[0].lag, model, np.array(2.0))
    lags = [each.sensors["y"].memory[0].lag for each in cfilt.Bank([model, longer]).models]
    assert lags == [1, 2]


def test_times_that_were_changed_as_leaves_are_refused():
    series = cfilt.Series(UNIX + np.arange(3), np.ones(3), window=0.1)
    assert jax.tree.map(lambda x: x[1:], cfilt.Series([1, 2], [3, 4])).times == [2]
    decayed = jax.tree.map(lambda x: x * np.float32(0.999999), series)
    assert decayed.window == 0.1
    for use in lambda: decayed.times, lambda: cfilt.filter(walk(None), {"y": decayed}):
        with pytest.raises(ValueError, match="timestamp was changed by an optimizer"):
            use()
    erased = jax.tree.map(np.ones_like, walk(5.0))
    with pytest.raises(ValueError, match="A time was changed by an optimizer"):
        _ = erased.t0


def test_a_model_and_any_tree_of_its_structure_can_be_printed():
    model = walk(UNIX)
    for function in np.array, np.sum, np.shape, np.ones_like, lambda _: None:
        repr(jax.tree.map(function, (model, cfilt.Series([1], [1], window=1))))
