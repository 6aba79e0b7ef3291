"""The scan in blocks, and the mark that makes XLA compile a loop natively."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cfilt
from cfilt._base.block_scan import BlockScan, if_active
from cfilt._base.control_flow import sum_entries, with_deferred_derivative
from cfilt._base.native_loop import native_scan

NEEDS_MARK = jax.__version_info__ < (0, 11)


class RunningSum(BlockScan):
    """Its rows are the sum so far, and whether the shortcut gave it."""

    size = 4

    def has_shortcut(self, carry, block):
        return (block > 0).all()

    def shortcut(self, carry, block, active):
        return self.add(carry, block, active, True)

    def general(self, carry, block, active):
        return self.add(carry, block, active, False)

    def add(self, carry, block, active, is_shortcut):
        def step(total, entry):
            return if_active(entry[1], total + entry[0], total), (total + entry[0], is_shortcut)

        return lax.scan(step, carry, (block, active), reverse=self.reverse)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("count", "in_place"), [(12, False), (13, False), (13, True)])
def test_a_scan_in_blocks_is_a_scan(count, in_place, reverse):
    scan, order = RunningSum(), slice(None, None, -1 if reverse else 1)
    scan.reverse = reverse
    x, weights = np.random.default_rng(0).uniform(1, 2, (2, count))
    x[6] = -1

    def run(x):
        row, donated = (np.zeros(()), np.False_), x if in_place else None
        total, (sums, shortcuts) = scan.run(jnp.zeros(()), x, row, donated)
        return weights @ sums, (total, sums, shortcuts)

    gradient, (total, sums, shortcuts) = jax.jit(jax.grad(run, has_aux=True))(x)
    np.testing.assert_allclose(total, x.sum())
    np.testing.assert_allclose(sums, x[order].cumsum()[order])
    np.testing.assert_allclose(gradient, weights[order][::-1].cumsum()[::-1][order])
    assert (shortcuts[0], shortcuts[6], shortcuts[-1]) == (True, False, True)


class Outer(RunningSum):
    """Its rows are matrices."""

    def add(self, carry, block, active, is_shortcut):
        return carry + block.sum(), carry * block @ block


def test_a_scan_in_blocks_writes_over_its_entries_and_its_gradient_copies_no_whole_array():
    def rows(x):
        return Outer().run(jnp.ones(()), x, x[0], x)[1]

    x = np.ones((10_001, 3, 3))
    in_place = jax.jit(lambda x: rows(2 * x)).lower(x).compile()
    assert in_place.memory_analysis().temp_size_in_bytes < x.nbytes / 2
    program = jax.jit(jax.grad(lambda x: (rows(x) ** 2).sum())).lower(x).compile().as_text()
    within_loops = program.partition("\nENTRY")[0].splitlines()
    updates = [line for line in within_loops if "[10001,3,3]" in line.partition("(")[0]]
    assert updates
    assert not [line for line in updates if " copy(" in line]


@pytest.mark.parametrize("length", [5, 20_000], ids=["at once", "one by one"])
def test_a_sum_over_entries_and_its_gradient(length):
    def total(x):
        return sum_entries(lambda row: row**2, x)

    x = np.random.default_rng(0).normal(size=(3, length))
    np.testing.assert_allclose(total(x), (x**2).sum(0))
    np.testing.assert_allclose(jax.grad(lambda x: total(x).sum())(x), 2 * x)


def test_under_vmap_a_deferred_formula_waits_for_a_derivative_and_may_use_the_axis():
    traces = []

    def formula(x):
        traces.append(x)
        return x * lax.psum(x, "members")

    def member(x):
        return with_deferred_derivative(x * lax.psum(x, "members"), formula, x)

    x, each = np.array([1.0, 2.0, 4.0]), jax.jit(jax.vmap(member, axis_name="members"))
    np.testing.assert_array_equal(each(x), 7 * x)
    assert not traces
    np.testing.assert_array_equal(jax.jacrev(each)(x), 7 * np.eye(3) + x[:, None])


def marks(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("xla_cpu_small_call")


def test_the_loops_of_a_likelihood_and_its_gradient_are_marked_on_jax_0_10_alone():
    def likelihood(Q):
        sensors = {"y": cfilt.DiscreteSensor(np.eye(2, 4), 1)}
        model = cfilt.Model(cfilt.LinearMap(np.eye(4), Q), sensors, cfilt.Gaussian(np.zeros(4), 1))
        return cfilt.log_likelihood(model, {"y": cfilt.Series(np.arange(50), np.ones((50, 2)))})

    assert marks(likelihood, 1.0) == NEEDS_MARK
    assert marks(jax.value_and_grad(likelihood), 1.0) == 2 * NEEDS_MARK


@pytest.mark.slow
def test_an_adaptive_solver_and_its_gradient_are_marked_too():
    def likelihood(rate):
        dynamics = cfilt.SDE(lambda t, x, u: -rate * jnp.sin(x), 1)
        model = cfilt.Model(dynamics, {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 1))
        return cfilt.log_likelihood(model, {"y": cfilt.Series(np.arange(50), np.ones(50))})

    both = jax.jit(jax.value_and_grad(likelihood))
    assert marks(both, 1.0) == 2 * NEEDS_MARK
    expected = (both(1 + 1e-4)[0] - both(1 - 1e-4)[0]) / 2e-4
    np.testing.assert_allclose(both(1.0)[1], expected, rtol=1e-5)


def test_the_body_of_a_loop_over_large_arrays_is_marked_on_jax_0_12_2_and_runs():
    def total(terms):
        def add(so_far, term):
            so_far = jax.lax.cond(term > 0, lambda: so_far + term * terms[0], lambda: so_far)
            return so_far, so_far

        return native_scan(add, 0.0, terms)[1].sum()

    terms = np.tile([2.0, -1.0], 5000)
    assert (marks(total, terms) == 2) == (jax.__version_info__ >= (0, 12, 2))
    value, gradient = jax.jit(jax.value_and_grad(total))(terms)
    later = np.arange(len(terms), 0, -1) * (terms > 0)
    assert value == 4 * later.sum()
    np.testing.assert_array_equal(gradient[1:], 2 * later[1:])


def test_a_marked_body_leaves_out_the_carries_that_only_derivatives_read():
    def last(rate, terms):
        def add(carry, term):
            total, before, shadow = carry
            shadow = jax.jit(jnp.tanh)(shadow + rate)
            total = with_deferred_derivative(total + term, lambda x: x, shadow)
            return (total, jax.lax.cond(term > 0, lambda: carry[0], lambda: before), shadow), before

        (total, _, _), earlier = native_scan(add, (0.0, 0.0, 0.0), terms)
        return total + earlier[-1]

    terms = np.tile([2.0, -1.0], 5000)
    compiled = jax.jit(last).lower(0.0, terms).compile()
    assert " tanh(" not in compiled.as_text()
    assert compiled(0.0, terms) == 5000 + 4999
    assert jax.jit(jax.grad(last))(0.0, terms) == 10_000 + 9998


def with_special_functions(P):
    names = "acos acosh asin asinh atan atanh cbrt ceil cosh digamma erf erf_inv erfc lgamma sinh"
    terms = [getattr(jax.lax, name)(P) for name in [*names.split(), "logistic"]]
    return jnp.where(sum(terms) + jnp.nextafter(P, 1) == 77, 0, P)


def halving(step):
    def loop(P, unused):
        # XLA finds that the second argument has no effect only after the loop is marked.
        return native_scan(lambda P, _: (step(P) / 2 + (unused & False), None), P, None, 40)[0]

    return loop


@pytest.mark.parametrize(
    ("step", "batch", "is_native"),
    [
        (lambda P: P.sum(0) * jnp.eye(4), (), True),
        (lambda P: P.sum(0) * jnp.eye(4), (512,), False),
        (lambda P: P.at[(P[0, 0] > 9).astype(int)].set(P[0]), (), True),
        (lambda P: P.at[(P[0, :2] > 9).astype(int)].set(P[0]), (), False),
        (lambda P: P + 0 * (P @ P[0]), (), True),
        (with_special_functions, (), True),
        (lambda P: P @ jnp.eye(4), (), False),
        (lambda P: jnp.linalg.cholesky(P) ** 2, (), False),
    ],
    ids=[
        "sums",
        "sums under a wide vmap",
        "one update",
        "scatter",
        "product with a vector",
        "special functions",
        "product",
        "cholesky",
    ],
)
def test_only_a_loop_without_library_calls_is_marked_and_each_runs(step, batch, is_native):
    with jax.numpy_rank_promotion("allow"):
        loop = jax.vmap(jax.jit(halving(step)), (0, None)) if batch else halving(step)
        P = np.broadcast_to(np.eye(4), (*batch, 4, 4))
        assert marks(loop, P, True) == (NEEDS_MARK and is_native)
        np.testing.assert_allclose(jax.jit(loop)(P, True), P / 2**40)
