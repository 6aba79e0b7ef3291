"""Choosing a program by the platform that it is lowered for, which need not be the host's.

`lax.platform_dependent` traces every version, and each transformation then goes through them all.
So that the first call does not pay for that, the version that this host does not need is opaque.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from cfilt._base.control_flow import ACCELERATOR
from cfilt._base.opaque import call_opaque, flattened
from cfilt._base.times import Times, is_traced

T = TypeVar("T")


def by_platform(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, with `on_accelerator()` true unless it is lowered for a CPU.

    Call it under `jit`. `function` may not close over a traced value itself.
    """
    if ACCELERATOR.value is not None:
        return function(*arguments)
    arrays, call = flattened(function, arguments)
    if _is_sharded(arrays):  # at the CPU's branches the devices would wait for each other
        with ACCELERATOR(True):
            return function(*arguments)

    # The host's backend decides only which version is traced at once.
    on_cpu = jax.default_backend() == "cpu"

    @jax.jit
    def for_host() -> list[Array]:
        with ACCELERATOR(not on_cpu):
            return call.flatten(function(*arguments))

    def for_other(*arrays: Array) -> list[Array]:
        with ACCELERATOR(on_cpu):
            return call(*arrays)

    def deferred() -> list[Array]:
        traced, known = jax.make_jaxpr(for_host)(), set(map(id, arrays))
        # A traced value that `flattened` did not find would be gone by the time of lowering.
        if traced.effects or is_traced([x for x in traced.consts if id(x) not in known]):
            return for_other(*arrays)
        return call_opaque(for_other, traced.out_avals, np.zeros((), bool), *arrays)

    cpu, default = (for_host, deferred) if on_cpu else (deferred, for_host)
    result = call.unflatten(lax.platform_dependent(cpu=cpu, default=default))
    if not any(map(_is_times, jax.tree.leaves(result, is_leaf=_is_times))):
        return result
    # All of the primitive's results are batched and have derivatives, which timestamps must not.
    # JAX drops the rest of this second call.
    again = call.unflatten(for_host())
    return jax.tree.map(lambda a, b: b if _is_times(b) else a, result, again, is_leaf=_is_times)


def _is_sharded(arrays: list[Array]) -> bool:
    """Whether the compiler divides the work on it among several devices."""
    meshes = (jax.typeof(x).sharding.mesh for x in arrays)
    return any(
        size > 1 and name not in mesh.manual_axes
        for mesh in (*meshes, jax.sharding.get_abstract_mesh())
        for name, size in mesh.shape.items()
    )


def _is_times(node: object) -> bool:
    return isinstance(node, Times)
