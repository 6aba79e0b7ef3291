"""A program for several CPU devices, in one process or several. It fails by an assertion.

Its arguments are the checks to run, and then for several processes an address and a rank.
"""

import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2 if len(sys.argv) > 2 else 4)
if len(sys.argv) > 2:
    address = sys.argv[2]
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.scipy.stats import multivariate_normal  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402
from scipy.optimize import minimize_scalar  # noqa: E402

import cfilt  # noqa: E402

TIMES, KEY = np.arange(1.0, 9), jax.random.key(0)
RECORDS = 2 * np.random.default_rng(0).normal(size=(8, 8)).cumsum(1)
SEVEN = [{"y": cfilt.Series(TIMES, y)} for y in RECORDS[:7]]  # which the devices do not divide
SCALES = np.linspace(0.5, 2, 8)
MESH, ROWS, ALL = jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"), PartitionSpec()
PRIOR, SENSORS = cfilt.Gaussian(0, 1), {"y": cfilt.DiscreteSensor(1, 1)}


def walk(q):
    return cfilt.Model(cfilt.LinearSDE(0, q), SENSORS, PRIOR, t0=0)


def closing_over(q):
    """The same model, with its parameter in a closure."""
    return cfilt.Model(cfilt.LinearSDE(0, lambda t: q), SENSORS, PRIOR, t0=0)


def exact(q, values):
    cov = 1 + q * np.minimum.outer(TIMES, TIMES) + np.eye(8)
    return multivariate_normal.logpdf(values, np.zeros(8), cov)


def filtered(q, values):
    return cfilt.filter(walk(q), {"y": cfilt.Series(TIMES, values)}).log_likelihood


def with_closure(q, values):
    return cfilt.log_likelihood(closing_over(q), {"y": cfilt.Series(TIMES, values)})


def assert_close(found, expected, tolerance=1e-8):
    for own, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        for shard in own.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(wanted)[shard.index], tolerance)


def run_without_gathers(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert not re.findall("all-gather|all-to-all|collective-permute", compiled.as_text())
    return compiled(*arguments)


def check_batches(transform, function, axes, mesh=MESH):
    """The values, and the gradients in a shared and in a divided argument."""
    given = (1.5, RECORDS) if axes == (None, 0) else (SCALES, RECORDS[0])
    specs = tuple(ALL if axis is None else ROWS for axis in axes)

    def with_gradients(batched):
        def total(*arguments):
            values = batched(*arguments)
            return values.sum(), values

        return jax.grad(total, (0, 1), has_aux=True)

    placed = [jax.device_put(x, NamedSharding(mesh, s)) for x, s in zip(given, specs, strict=True)]
    batched = transform(jax.vmap(function, axes), specs)
    found = run_without_gathers(with_gradients(batched), *placed)
    assert_close(found, with_gradients(jax.vmap(exact, axes))(*given))
    assert len(found[1].addressable_shards[0].data) == 2


def as_it_is(function, _):
    return function


def by_shard_map(function, specs):
    return jax.shard_map(function, mesh=MESH, in_specs=specs, out_specs=ROWS)


def vmap_over_data():
    check_batches(as_it_is, filtered, (None, 0))


def vmap_on_an_automatic_axis():
    def likelihood(q, values):
        return cfilt.log_likelihood(walk(q), {"y": cfilt.Series(TIMES, values)})

    check_batches(as_it_is, likelihood, (0, None), jax.sharding.Mesh(jax.devices(), ("rows",)))


def vmap_over_parameters():
    check_batches(as_it_is, with_closure, (0, None))


def shard_map_over_data():
    check_batches(by_shard_map, filtered, (None, 0))


def shard_map_over_parameters():
    check_batches(by_shard_map, with_closure, (0, None))


def gradient_of_each():
    each = jax.vmap(jax.grad(filtered), (0, None))
    scales = jax.device_put(SCALES, NamedSharding(MESH, ROWS))
    with jax.set_mesh(MESH):
        found = run_without_gathers(each, scales, RECORDS[0])
    assert_close(found, jax.vmap(jax.grad(exact), (0, None))(SCALES, RECORDS[0]))


def study(q=1.0, **options):
    return cfilt.monte_carlo(KEY, walk(q), {"y": TIMES}, runs=101, chunk_size=8, **options)


def study_on_devices():
    found, alone = study(devices=jax.devices()), study()
    assert len(found.rmse.sharding.device_set) == 4
    assert_close((found.rmse, found.bounds), (alone.rmse, alone.bounds))


def study_under_a_mesh():
    slope = jax.value_and_grad(lambda q: study(q).rmse.sum())
    expected = jax.jit(slope)(1.0)
    with jax.set_mesh(MESH):
        assert "all-reduce" in jax.jit(slope).lower(1.0).compile().as_text()
        found, plain = run_without_gathers(slope, 1.0), study().rmse.sum()
    assert_close((found, plain), (expected, expected[0]))


def failures_of_a_study():
    def corrupt(key, data):
        spoiled = jnp.arange(8) == jax.random.randint(key, (), 0, 80)
        return {"y": cfilt.Series(TIMES, jnp.where(spoiled, jnp.inf, data["y"].values[:, 0]))}

    alone = study(corrupt=corrupt, throw=False)
    found = study(corrupt=corrupt, throw=False, devices=jax.devices())
    assert 0 < int(found.failed) == int(alone.failed)
    assert found.status.message == alone.status.message


def fit_under_a_mesh():
    with jax.set_mesh(MESH):
        check_fit(jax.jit(lambda: cfilt.fit(walk, cfilt.Positive(1.0), SEVEN))())


def fit_on_devices():
    check_fit(cfilt.fit(walk, cfilt.Positive(1.0), SEVEN, devices=jax.devices()))


def check_fit(found):
    total = jax.jit(lambda q: -exact(q, RECORDS[:7]).sum())
    best = minimize_scalar(total, bounds=(0.1, 20), options={"xatol": 1e-8})
    assert found.converged
    assert_close((found.params, found.log_likelihood), (best.x, -best.fun), 1e-3)
    assert_close(found.bic, np.log(56) + 2 * best.fun, 1e-6)


for name in sys.argv[1].split(","):
    globals()[name]()
print("passed")
