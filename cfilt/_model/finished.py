"""For what reads one result on the host."""

from typing import Any

import numpy as np

from cfilt._math.times import is_traced


def require_finished(result: Any, reader: str, *, may_have_failed: bool = False) -> None:
    """`result` has a `status`."""
    kind = type(result).__name__
    if is_traced(result):
        raise ValueError(
            f"{reader} clashes with jit, vmap and grad: it runs on the host. Return the {kind}, "
            "and pass it outside."
        )
    code = np.asarray(result.status._code)
    if code.ndim:
        raise ValueError(
            f"{reader} clashes with a batched {kind}, here of shape {code.shape}. "
            "Take one member with jax.tree.map(lambda x: x[k], batch)."
        )
    if code and not may_have_failed:
        raise ValueError(f"{reader} clashes with a failed {kind}: {result.status.message}")
