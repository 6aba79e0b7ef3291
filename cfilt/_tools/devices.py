"""Dividing the runs of a study, or the records of a fit, among devices.

Under `shard_map` each device runs its own program, and they meet only to add up their results.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from cfilt._base.batching import is_under_vmap
from cfilt._base.opaque import OwnMesh, flattened
from cfilt._base.pytrees import pytree, static
from cfilt._base.times import is_traced

T = TypeVar("T")


@pytree
class Devices(OwnMesh):
    mesh: Mesh | AbstractMesh = static()

    @staticmethod
    def of(devices: Sequence[jax.Device] | None) -> "Devices | None":
        """The `devices`, or else those of `jax.set_mesh`, unless the caller divides the work."""
        ambient = jax.sharding.get_abstract_mesh()
        if devices is None:
            is_free = not ambient.empty and not ambient.manual_axes and not is_under_vmap()
            return Devices(ambient) if is_free else None
        is_list = isinstance(devices, Sequence | np.ndarray) and len(devices)
        if not is_list or not all(isinstance(device, jax.Device) for device in devices):
            raise ValueError(
                f"devices must list devices, as jax.devices() does, but is {devices!r}."
            )
        if ambient.manual_axes or not (ambient.empty or ambient.size == len(devices)):
            raise ValueError(
                "devices is not supported with shard_map, or with a jax.set_mesh of other devices. "
                "Leave it out."
            )
        return Devices(Mesh(np.array(devices), ("devices",)) if ambient.empty else ambient)

    @property
    def count(self) -> int:
        return self.mesh.size

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.mesh.axis_names)

    def placed(self, tree: T) -> T:
        """With the leading axis of each array divided among the devices, if it is concrete."""
        if not isinstance(self.mesh, Mesh) or is_traced(tree):
            return tree
        arrays, others = eqx.partition(tree, eqx.is_array)
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes))
        return eqx.combine(jax.device_put(arrays, sharding), others)

    def run(self, function: Callable[[PyTree, PyTree], T], common: PyTree, divided: PyTree) -> T:
        """`function(common, its part of divided)` on each device. All must return the same."""
        arrays, call = flattened(lambda own, common: function(common, own), (divided, common))
        count = len(jax.tree.leaves(eqx.filter(divided, eqx.is_array)))
        specs = [PartitionSpec(self.axes)] * count + [PartitionSpec()] * (len(arrays) - count)
        if self.mesh.explicit_axes:
            arrays = jax.sharding.reshard(arrays, specs)
        options: dict[str, Any] = {"in_specs": tuple(specs), "out_specs": PartitionSpec()}
        mapped = jax.shard_map(call, mesh=self.mesh, check_vma=False, **options)
        return call.unflatten(mapped(*arrays))
