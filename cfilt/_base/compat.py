"""Names that have moved between the versions of JAX that cfilt supports."""

import importlib
from typing import Any

import jax
from jax import lax
from jaxtyping import Array


def _find(name: str, *modules: str) -> Any:
    """From the first module that has it. The newest place comes first."""
    found = (getattr(importlib.import_module(module), name, None) for module in modules)
    return next(each for each in found if each is not None)


enable_x64 = _find("enable_x64", "jax", "jax.experimental")
get_opaque_trace_state = _find("get_opaque_trace_state", "jax.extend.core", "jax.core")
take_current_trace = _find("take_current_trace", "jax.extend.core", "jax.core")


def varying_axes(x: Array) -> frozenset:
    """The axes of a `shard_map` along which `x` differs between devices."""
    own = jax.typeof(x)
    return own.manual_axis_type.varying if hasattr(own, "manual_axis_type") else own.vma


def varying(x: Any, axes: frozenset) -> Array:
    """`x`, with a type that varies along these axes too."""
    lacking = tuple(axes - varying_axes(x))
    if not lacking:
        return x
    if hasattr(lax, "pcast"):
        return lax.pcast(x, lacking, to="varying")
    return lax.pvary(x, lacking)  # type: ignore[attr-defined]
