"""Derivatives from a formula that is traced only if something is differentiated.

`with_derivative_of` traces and lowers its formula in every program. A `custom_jvp` would not, but
JAX drops one from a scan in reverse mode. So this is a primitive, as that function's is.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from cfilt._base.control_flow import with_derivative_of

T = TypeVar("T")


def with_deferred_derivative(value: T, formula: Callable[..., T], *arguments: PyTree) -> T:
    """`with_derivative_of(value, formula(*arguments))`. `formula` must close over no array."""
    leaves, structure = jax.tree.flatten((value, arguments))
    values, own = jax.tree.flatten(value)
    results = _deferred.bind(*leaves, formula=_Formula(formula, structure, len(values)))
    return jax.tree.unflatten(own, results)


@dataclasses.dataclass(frozen=True, repr=False)
class _Formula:
    function: Callable[..., PyTree]
    structure: Any  # of the value and the arguments
    results: int  # the number of leaves in the value

    def __repr__(self) -> str:
        return self.function.__name__

    def expand(self, *leaves: Array) -> list[Array]:
        value, arguments = jax.tree.unflatten(self.structure, leaves)
        return jax.tree.leaves(with_derivative_of(value, self.function(*arguments)))


def _values(*leaves: Any, formula: _Formula) -> Sequence[Any]:
    return leaves[: formula.results]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, formula: _Formula) -> Any:
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def expand(moved: dict[int, Array]) -> list[Array]:
        return formula.expand(*(moved.get(k, leaf) for k, leaf in enumerate(primals)))

    return jax.jvp(expand, ({k: primals[k] for k in moving},), (moving,))


def _batch(leaves: Sequence[Array], axes: Sequence[int | None], *, formula: _Formula) -> Any:
    return jax.vmap(formula.expand, tuple(axes))(*leaves), [0] * formula.results


_deferred = Primitive("cfilt_deferred_derivative")
_deferred.multiple_results = True
_deferred.def_impl(_values)
_deferred.def_abstract_eval(_values)
mlir.register_lowering(_deferred, lambda _, *leaves, formula: _values(*leaves, formula=formula))
ad.primitive_jvps[_deferred] = _jvp
batching.primitive_batchers[_deferred] = _batch
