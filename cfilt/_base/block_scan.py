"""A scan that takes its entries in blocks, and runs a block by a shortcut where it has one.

The choice is made once for each block, so the loops over a block's entries hold no branch for it.
Unlike a `while_loop`, this has derivatives in reverse mode, and JAX drops its unused outputs.
"""

import abc
import math
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from cfilt._base.control_flow import with_derivative_of
from cfilt._base.native_loop import native_scan
from cfilt._base.pytrees import tree_where

Carry = TypeVar("Carry")
Entry = TypeVar("Entry")
Row = TypeVar("Row")
# A step that is not active must leave the state as it is. None means that all are.
Active = Bool[Array, "*block"] | None


def if_active(active: Active, new: Carry, old: Carry) -> Carry:
    return new if active is None else tree_where(active, new, old)


class BlockScan(abc.ABC, Generic[Carry, Entry, Row]):
    """Under `vmap`, a block takes the shortcut only if all members have it."""

    size: ClassVar[int]  # of a block
    reverse: ClassVar[bool] = False
    # Otherwise `grad` stores what the usual steps would need, for the shortcut's blocks too.
    remats: bool = False

    @abc.abstractmethod
    def has_shortcut(self, carry: Carry, block: Entry) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def shortcut(self, carry: Carry, block: Entry, active: Active) -> tuple[Carry, Row]: ...

    @abc.abstractmethod
    def general(self, carry: Carry, block: Entry, active: Active) -> tuple[Carry, Row]: ...

    def run(
        self, carry: Carry, entries: Entry, row: Row, donated: Array | None = None
    ) -> tuple[Carry, Row]:
        """`row` has the shapes of one step's output. There must be entries for a whole block.

        `donated` is a leaf of `entries` that nothing reads after the scan. An output of its type is
        written over it, which saves the memory and the page faults of a new array.

        If the blocks do not divide the entries, the last one overlaps the one before, and
        overwrites its surplus rows. Padding would need a copy of the whole result.
        """
        size, count = self.size, len(jax.tree.leaves(entries)[0])
        overlap, blocks = -count % size, math.ceil(count / size)
        is_own = np.arange(size)[:: -1 if self.reverse else 1] < size - overlap
        shapes, structure = jax.tree.flatten(row)
        rows = [jnp.zeros((count, *x.shape), x.dtype) for x in shapes]
        reused = _index_of_same_type(rows, donated)
        if reused is not None and donated is not None:
            rows[reused] = lax.stop_gradient(donated)

        def in_blocks(x: Array) -> Array | None:
            if not eqx.is_inexact_array(x):
                return None
            cut = size if self.reverse else count - size + overlap
            joined = jnp.concatenate([x[:cut], x[cut - overlap :]])
            return joined.reshape(blocks, size, *x.shape[1:])

        def run_block(so_far: tuple[Carry, list, Array], copies: Entry) -> tuple[PyTree, None]:
            carry, rows, done = so_far
            start = jnp.minimum(done * size, count - size)
            start = count - size - start if self.reverse else start
            active = (done != blocks - 2) | is_own if overlap else None

            def sliced(x: Array, copy: Array | None) -> Array:
                source = rows[reused] if reused is not None and x is donated else x
                return self._slice(source, start, copy)

            def block() -> Entry:  # each branch slices only what it reads
                return jax.tree.map(sliced, entries, copies)

            def either() -> tuple[Carry, Row]:
                return lax.cond(
                    unvmap_all(self.has_shortcut(carry, block())),
                    lambda: self.shortcut(carry, block(), active),
                    lambda: self.general(carry, block(), active),
                )

            carry, own = (jax.checkpoint(either, prevent_cse=False) if self.remats else either)()
            own = jax.tree.leaves(own)
            if reused is not None and active is not None:  # the last block still reads the overlap
                unread = self._slice(rows[reused], start, None)
                own[reused] = jax.vmap(jnp.where)(active, own[reused], unread)
            written = [_with_block(x, start, new, active) for x, new in zip(rows, own, strict=True)]
            return (carry, written, done + 1), None

        initial, copies = (carry, rows, jnp.int32(0)), jax.tree.map(in_blocks, entries)
        (carry, rows, _), _ = native_scan(run_block, initial, copies, blocks, self.reverse)
        return carry, jax.tree.unflatten(structure, rows)

    def _slice(self, array: Array, start: Int[Array, ""], copy: Array | None) -> Array:
        """Derivatives go through the `copy`. That of a slice would be as long as the array."""
        array = lax.stop_gradient(array)
        own = lax.dynamic_slice_in_dim(array, start, self.size, allow_negative_indices=False)
        return own if copy is None else with_derivative_of(own, copy)


def _index_of_same_type(arrays: list[Array], wanted: Array | None) -> int | None:
    types = [(x.shape, x.dtype) for x in arrays]
    own = None if wanted is None else (wanted.shape, wanted.dtype)
    return types.index(own) if own in types else None


@jax.custom_jvp
def _with_block(array: Array, start: Int[Array, ""], block: Array, active: Active) -> Array:
    """Write a block. Each row must have no derivative yet, and be `active` in only one block."""
    return lax.dynamic_update_slice_in_dim(array, block, start, 0, allow_negative_indices=False)


@_with_block.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """It adds the block. The transpose of overwriting would copy the whole array for each block."""
    (_, start, _, active), (array, _, block, _) = primals, tangents
    if eqx.is_inexact_array(array):
        block = block if active is None else jax.vmap(jnp.where, (0, 0, None))(active, block, 0)
        window = lax.ScatterDimensionNumbers(tuple(range(block.ndim)), (), (0,))
        array = lax.scatter_add(array, start[None], block, window, mode="promise_in_bounds")
    return _with_block(*primals), array
