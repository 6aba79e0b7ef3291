"""What makes a short call cheap changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cfilt._base.dispatch import call_compiled
from cfilt._base.pytrees import is_tracing, pack
from cfilt._base.unroll import with_reductions_unrolled

X = np.array([[1.0, 5, 5, -2], [np.nan, 0, 7, np.nan], [3, np.nan, -np.inf, 2]])


def reductions(x, xp):
    tall = x.reshape(-1, 1)
    return x.sum(1), x[0].max(), x.min(0), (x > 0).all(1), (x > 6).any(), x.argmax(1), tall.sum(1)


def test_unrolled_reductions_agree_with_numpy_inside_loops_and_branches():
    def compute(x):
        def visit(_, x):
            found = lax.cond(x[0, 0] > 0, *[jax.checkpoint(lambda: reductions(x, jnp))] * 2)
            pair = lax.reduce((x, x), (2.0, 6.0), lambda a, b: (a[0] * b[0], a[1] + b[1]), [1])
            return None, (*found, *pair)

        return with_reductions_unrolled(lambda: lax.scan(visit, None, x[None])[1])

    program = jax.jit(compute).lower(X)
    assert "stablehlo.reduce" not in program.as_text()
    expected = (*reductions(X, np), 2 * X.prod(1), 6 + X.sum(1))
    for found, own in zip(program.compile()(X), expected, strict=True):
        np.testing.assert_array_equal(found[0], own)


@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_packing_keeps_every_integer(dtype, count):
    integers = np.resize(np.array([2**31 - 1, -(2**31), 2**24 + 1, -1], np.int32), count)
    tree = X.astype(dtype), integers, np.array([True, False]), np.int8(-3)
    packed = jax.jit(pack)(tree)
    assert len(packed.vectors) == (1 if count == 4 else 2)
    for found, own in zip(packed.layout.unpack(jax.device_get(packed.vectors)), tree, strict=True):
        np.testing.assert_array_equal(found, own, strict=True)


def test_a_compiled_call_keeps_the_type_of_each_argument():
    def scaled(arrays, factor):
        return [array * factor for array in arrays]

    arrays = [X, np.array([0.1], np.float32), np.arange(2, dtype=np.int32), X.T]
    for factor in 2, 2.0:
        found = call_compiled(scaled, arrays, factor)
        assert [x.dtype.kind for x in found] == [x.dtype.kind for x in scaled(arrays, factor)]
        assert found[1].dtype == np.float32
        jax.tree.map(np.testing.assert_array_equal, found, scaled(arrays, factor))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_a_transformation_is_noticed(transform):
    seen = []
    transform(lambda x: seen.append(is_tracing()) or x)(np.ones(1))
    assert (seen, is_tracing()) == ([True], False)
