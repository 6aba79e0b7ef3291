"""Many runs, a chunk at a time and across devices. Only their averages are kept."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from cfilt._experiment.studies.trial import Trial
from cfilt._math.averages import Average
from cfilt._math.loops import recomputed
from cfilt._math.times import Times
from cfilt._model.status import Status


class Totals(NamedTuple):
    scores: Any  # `Scores`, with an `Average` for each array
    reduced: PyTree
    failed: Int[Array, ""]
    status: Status  # of the first run that failed
    times: Times

    def joined(self, other: "Totals") -> "Totals":
        averages = jax.tree.map(Average.joined, self[:2], other[:2], is_leaf=is_average)
        status = jax.tree.map(
            lambda ours, theirs: jnp.where(self.failed > 0, ours, theirs), self.status, other.status
        )
        return Totals(averages[0], averages[1], self.failed + other.failed, status, other.times)


def is_average(node: Any) -> bool:
    return isinstance(node, Average)


def mesh_of(devices: Sequence[Any] | None) -> Mesh | None:
    if devices is None:
        return None
    if not len(devices) or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must list devices, as jax.devices() does, but is {devices!r}.")
    return Mesh(np.array(devices), ("runs",))


@eqx.filter_jit
def run_chunks(
    trial: Trial,
    key: PRNGKeyArray,
    first: Any,
    runs: Any,
    chunks: int,
    size: int,
    mesh: Mesh | None,
) -> Totals:
    """The runs from `first` on. Each draws from its own number, whatever chunk it falls in."""

    def placed(tree: Any, *axes: str) -> Any:
        if mesh is None:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))

    @jax.jit
    def chunk(start: Int[Array, ""]) -> Totals:
        numbers = placed(start + jnp.arange(size, dtype=jnp.int32), "runs")
        # Past the end, the last run stands in: a new one might fail, and spoil a gradient.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.minimum(numbers, runs - 1))
        scores, reduced, truth, status = jax.vmap(trial)(keys)
        failed, counted = (numbers < runs) & ~status.ok, (numbers < runs) & status.ok
        return Totals(
            jax.tree.map(lambda values: _average(values, counted, skip_nan=True), scores),
            jax.tree.map(lambda values: _average(values, counted, skip_nan=False), reduced),
            failed.sum(dtype=jnp.int32),
            jax.tree.map(lambda part: part[failed.argmax()], status),
            jax.tree.map(lambda word: word[0], truth._times),
        )

    def add(totals: Totals, start: Int[Array, ""]) -> tuple[Totals, None]:
        return lax.cond(start < runs, lambda: totals.joined(chunk(start)), lambda: totals), None

    starts = first + size * jnp.arange(chunks, dtype=jnp.int32)
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), chunk.eval_shape(first))
    return placed(lax.scan(recomputed(add), nothing, starts)[0])


def _average(values: Array, counted: Bool[Array, " runs"], *, skip_nan: bool) -> Average:
    values = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    # Flat, since XLA is slow over a short last axis.
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    counted = counted[:, None] & (~jnp.isnan(flat) | (not skip_nan))
    return jax.tree.map(lambda part: part.reshape(values.shape[1:]), Average.of(flat, counted))
