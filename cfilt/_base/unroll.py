"""Rewriting the short reductions of a traced program as elementwise operations.

On a CPU, XLA sets up a buffer for each scalar in the body of each reduction, at every call, even if
the reduction never runs. A filter's step has hundreds of them. That is nothing beside a long scan,
but it is half the time of a call that takes one step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

T = TypeVar("T")

_LONGEST = 8  # the longest axis that is unrolled
_OPERATIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# The primitives whose inner programs are rewritten too. Any other is left as it is.
_CALLS = {"checkpoint", "closed_call", "cond", "custom_jvp_call", "jit", "remat2", "scan", "while"}


def with_reductions_unrolled(compute: Callable[[], T]) -> T:
    """`compute()`. Only the order of the terms in a sum may differ."""
    if jax.config.values["jax_disable_jit"]:
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    done: dict[int, Any] = {}  # a program that is called twice stays one, and is lowered once

    def rewritten(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(rewritten, part))
        if not isinstance(part, Jaxpr | ClosedJaxpr):
            return part
        if id(part) not in done:
            if isinstance(part, Jaxpr):
                done[id(part)] = part.replace(eqns=[visit(equation) for equation in part.eqns])
            else:
                done[id(part)] = part.replace(jaxpr=rewritten(part.jaxpr))
        return done[id(part)]

    def visit(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in _CALLS:
            return _unrolled(equation)
        return equation.replace(params={k: rewritten(v) for k, v in equation.params.items()})

    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(rewritten(traced))())


def _unrolled(equation: JaxprEqn) -> JaxprEqn:
    """A call that does the same as the equation, if that is a short reduction."""
    name, params = equation.primitive.name, equation.params
    function: Callable[..., Any]
    if name in _OPERATIONS:
        axes, function = params["axes"], functools.partial(_simple, _OPERATIONS[name])
    elif name == "argmax":
        axes, function = params["axes"], functools.partial(_argmax, params["index_dtype"])
    elif name == "reduce":
        axes, function = params["dimensions"], functools.partial(_general, params["jaxpr"])
    else:
        return equation
    types: list[Any] = [variable.aval for variable in equation.invars]
    if not all(0 < types[0].shape[axis] <= _LONGEST for axis in axes):
        return equation
    (call,) = jax.make_jaxpr(functools.partial(function, tuple(axes)))(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _fold(
    combine: Callable[..., Sequence[Array]], axes: tuple[int, ...], arrays: Sequence[Array]
) -> list[Array]:
    """`combine` takes the results so far and then the next terms, one for each array."""
    for axis in axes:
        terms = (
            [lax.slice_in_dim(array, k, k + 1, axis=axis) for array in arrays]
            for k in range(arrays[0].shape[axis])
        )
        arrays = functools.reduce(lambda so_far, term: list(combine(*so_far, *term)), terms)
    # Without the barrier, XLA would compute the result again for each of its uses.
    return lax.optimization_barrier([lax.squeeze(array, axes) for array in arrays])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _simple(operation: Callable[..., Array], axes: tuple[int, ...], array: Array) -> Array:
    return _fold(lambda a, b: [operation(a, b)], axes, [array])[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _argmax(dtype: np.dtype, axes: tuple[int], array: Array) -> Array:
    def larger(best: Array, at: Array, value: Array, index: Array) -> tuple[Array, Array]:
        wins = (value > best) | ((value != value) & (best == best))  # the first NaN wins
        return lax.select(wins, value, best), lax.select(wins, index, at)

    return _fold(larger, axes, [array, lax.broadcasted_iota(dtype, array.shape, *axes)])[1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _general(body: ClosedJaxpr, axes: tuple[int, ...], *arguments: Array) -> Sequence[Array]:
    """`lax.reduce`, whose arguments are the arrays and then their initial values."""
    arrays, initial = arguments[: len(arguments) // 2], arguments[len(arguments) // 2 :]

    def combine(*terms: Array) -> list[Array]:
        results = jax.vmap(jaxpr_as_fun(body))(*(term.reshape(-1) for term in terms))
        return [result.reshape(terms[0].shape) for result in results]

    found = _fold(combine, axes, arrays)
    return combine(*(lax.broadcast(value, found[0].shape) for value in initial), *found)
