"""One record or many, grouped so that the filter is compiled once for each shape."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cfilt._math.times import is_traced
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank
from cfilt._model.memory import Memory
from cfilt._model.model import Model
from cfilt._model.series import Series

Data = Mapping[str, Series]


class Recording(NamedTuple):
    data: dict[str, Series]
    inputs: Any


class Batch(eqx.Module):
    """Recordings of one shape, on a leading axis, for which the filter is compiled once."""

    stacked: Recording
    count: int = eqx.field(static=True)


class _Pinned:
    """An array that `jit` takes as a constant, so that it stays concrete."""

    def __init__(self, array: Any):
        self.array = np.asarray(array)
        self._key = (self.array.shape, self.array.dtype, self.array.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and self._key == other._key


def as_recordings(data: Data | Sequence[Data], inputs: Any) -> list[Recording]:
    wanted = "a dict from sensor names to Series"
    records: Any = (_unstacked(data) or [data]) if isinstance(data, Mapping) else data
    inputs = _unstacked(inputs) or inputs
    require_kind(records, list | tuple, "data", f"{wanted}, or a list of such dicts")
    if not records:
        raise ValueError("data is an empty list: there is nothing to fit to.")
    for number, record in enumerate(records):
        require_kind(record, Mapping, f"data[{number}]", wanted)
    each = inputs if isinstance(inputs, list | tuple) else [inputs] * len(records)
    if len(each) != len(records):
        raise ValueError(f"inputs has {len(each)} entries, but data has {len(records)} records.")
    return [Recording(dict(record), u) for record, u in zip(records, each, strict=True)]


def _unstacked(given: Any) -> list[Any]:
    """The records that `batch` has stacked; none if it is anything else."""
    each = list(given.values()) if isinstance(given, Mapping) else [given]
    if not each or not all(isinstance(s, Series) and len(s._times.shape) == 2 for s in each):
        return []
    return [jax.tree.map(operator.itemgetter(k), given) for k in range(len(each[0]._times))]


def batches_of(recordings: list[Recording], model: Model | Bank) -> list[Batch]:
    if _counts_stamps(model):
        recordings = jax.tree.map(_pin, recordings, is_leaf=lambda node: isinstance(node, Series))
    groups: dict[Any, list[Recording]] = {}
    for recording in recordings:
        leaves, structure = jax.tree.flatten(recording)
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        groups.setdefault((structure, kinds), []).append(recording)

    def stack(*leaves: Any) -> Any:
        if len(leaves) == 1 or not eqx.is_array(leaves[0]):
            return leaves[0]
        return (jnp if is_traced(leaves) else np).stack(leaves)

    return [Batch(jax.tree.map(stack, *group), len(group)) for group in groups.values()]


def unpinned(recording: Recording) -> Recording:
    return jax.tree.map(lambda x: x.array if isinstance(x, _Pinned) else x, recording)


def _counts_stamps(model: Model | Bank) -> bool:
    """Does the size of the state depend on the stamps' values?"""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Memory))
    return any(isinstance(m, Memory) and m.lag is not None and m.capacity is None for m in nodes)


def _pin(node: Any) -> Any:
    """All of a series but its values."""
    if not isinstance(node, Series):
        return node
    return jax.tree.map(lambda x: x if x is node.values or is_traced(x) else _Pinned(x), node)
