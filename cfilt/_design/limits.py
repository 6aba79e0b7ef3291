"""The limits that all the designs share: on their memory, and on results that are not finite."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cfilt._base.status import Checks

MAX_WORKSPACE = 24 * 2**30  # in bytes


def require_workspace(numbers: float, dtype: np.dtype, what: str, remedy: str) -> None:
    """Refuse a call that must hold about this many numbers at once, before it is compiled."""
    if (needed := numbers * np.dtype(dtype).itemsize) > MAX_WORKSPACE:
        raise ValueError(
            f"{what} is too large: it would take about {np.ceil(needed / 2**30):,.0f} GiB in "
            f"{np.dtype(dtype)}, and the limit is {MAX_WORKSPACE // 2**30} GiB. {remedy}"
        )


def lyapunov_workspace(modes: int, n: int, copies: int) -> int:
    """The numbers in `copies` of the coupled equations' matrix, and in the making of one block."""
    return (copies * modes**2 + 5) * (n * (n + 1) // 2) ** 2


def check_finite(results: PyTree, checks: Checks) -> None:
    """The last of a call's checks. The caller masks the entries that need not be finite."""
    leaves = jax.tree.leaves(results)
    checks.fail_if(
        lambda _, finite: ~finite,
        jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all(),
        message=f"The result is not finite: it has overflowed {leaves[0].dtype}. Choose units in "
        "which the model's numbers are nearer to one, or compute in a higher precision.",
        exception=RuntimeError,
    )
