"""Values whose derivative would be wrong, so that asking for it raises."""

from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


def underived(tree: T, message: str) -> T:
    """`tree`, unless a derivative is taken with respect to something that it depends on."""
    return jax.tree.map(lambda x: _same(message, x) if eqx.is_inexact_array(x) else x, tree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _same(message: str, value: Any) -> Any:
    return value


@_same.defjvp
def _(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)
