"""Fixed-lag smoothing for any estimator: for each row, a backward pass from its horizon.

The values are computed one row at a time. Derivatives taken that way would cost the square of the
record's length, since each read of an epoch has a cotangent as long as the record. So for them a
few large groups of rows step back together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from cfilt._base.control_flow import (
    bounded_fori_loop,
    cond_if_any,
    map_entries,
    on_accelerator,
    with_deferred_derivative,
    without_values,
)
from cfilt._base.linalg import dynamic_index
from cfilt._base.native_loop import native_scan
from cfilt._timeline.events import take

Filtered = TypeVar("Filtered")
Carry = TypeVar("Carry")
Entry = TypeVar("Entry")
Row = TypeVar("Row")

_WIDTH = 16  # of each of the nested loops over a window
_FEWEST_GROUPS = 4


class _Windows(NamedTuple):
    terminal: Callable[[Any], Any]
    step_back: Callable[[Any, Any], Any]
    result: Callable[[Any], Any]
    filtered: PyTree
    entries: PyTree
    epochs: Int[Array, " rows"]
    horizons: Int[Array, " rows"]


def smooth_windows(
    terminal: Callable[[Filtered], Carry],
    step_back: Callable[[Carry, Entry], Carry],
    result: Callable[[Carry], Row],
    filtered: Filtered,
    entries: Entry,
    epochs: Int[Array, " rows"],
    horizons: Int[Array, " rows"],
) -> Row:
    """`filtered` and `entries` have a leading axis over the epochs."""
    last, entry = jax.tree.map(lambda x: x[-1], (filtered, entries))
    carry = terminal(last)
    functions = _lifted(terminal, last), _lifted(step_back, carry, entry), _lifted(result, carry)
    windows = _Windows(*functions, filtered, entries, epochs, horizons)
    return with_deferred_derivative(_by_rows(lax.stop_gradient(windows)), _by_groups, windows)


def _lifted(function: Callable[..., Row], *arguments: PyTree) -> Callable[..., Row]:
    """`function` as a pytree, whose leaves are the arrays that it closes over.

    `closure_converted` also has its program as a leaf, which a primitive cannot take.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program, structure = without_values(traced.jaxpr), jax.tree.structure(shapes)

    def call(closed_over: list[Array], *arguments: PyTree) -> Row:
        results = jax.core.eval_jaxpr(program, closed_over, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return jax.tree_util.Partial(call, traced.consts)


def _by_rows(windows: _Windows) -> PyTree:
    terminal, step_back, result, filtered, entries, epochs, horizons = windows

    def at(tree: PyTree, epoch: Int[Array, ""]) -> PyTree:
        return jax.tree.map(lambda x: dynamic_index(x, epoch), tree)

    def smooth_row(row: tuple[Array, Array]) -> PyTree:
        epoch, horizon = row

        def body(k: Int[Array, ""], carry: PyTree) -> PyTree:
            return step_back(carry, at(entries, horizon - k))

        start = terminal(at(filtered, horizon))
        return result(lax.fori_loop(jnp.zeros_like(epoch), horizon - epoch, body, start))

    return _for_each(smooth_row, (epochs, horizons))


def _by_groups(windows: _Windows) -> PyTree:
    terminal, step_back, result, filtered, entries, epochs, horizons = windows
    count, widths = len(jax.tree.leaves(filtered)[0]), [_WIDTH]
    while (left := math.ceil(count / math.prod(widths))) > 1:
        widths.insert(0, min(left, _WIDTH))

    def at(tree: PyTree, positions: Int[Array, " group"]) -> PyTree:
        return jax.tree.map(lambda x: take(x, positions), tree)

    def step_if_needed(row: tuple[Array, PyTree, PyTree]) -> PyTree:
        is_needed, carry, entry = row
        return cond_if_any(is_needed, lambda: step_back(carry, entry), carry)

    def smooth_group(group: tuple[Array, Array]) -> PyTree:
        epochs, horizons = group

        def body(k: Int[Array, ""], carries: PyTree) -> PyTree:
            later = at(entries, jnp.maximum(horizons - k, epochs))
            return _for_each(step_if_needed, (horizons - k > epochs, carries, later))

        start = _for_each(terminal, at(filtered, horizons))
        end = bounded_fori_loop(body, start, (horizons - epochs).max(), tuple(widths))
        return _for_each(result, end)

    # A large carry needs more groups, to keep the memory in proportion to what is stored.
    carries = jax.eval_shape(jax.vmap(terminal), filtered)
    groups = _FEWEST_GROUPS * math.ceil(_size(carries) / _size((filtered, entries)))
    size = math.ceil(len(epochs) / groups)
    padded = (jnp.pad(x, (0, -len(x) % size), "edge") for x in (epochs, horizons))
    rows = lax.map(smooth_group, tuple(x.reshape(-1, size) for x in padded))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(epochs)], rows)


def _for_each(function: Callable[[Entry], Row], entries: Entry) -> Row:
    """`map_entries`, in a native loop."""
    if on_accelerator():
        return map_entries(function, entries)
    return native_scan(lambda _, entry: (None, function(entry)), None, entries)[1]


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
