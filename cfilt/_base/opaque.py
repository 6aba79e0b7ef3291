"""A call that stays one primitive until it is lowered, and with it, programs on a mesh of devices.

The primitive's rules for `vmap` and derivatives only compose Python functions, so they cost nothing
in a branch that is never lowered. Reverse mode repeats the forward pass.

It also keeps a mesh out of a program's types. `shard_map` would want each loop's initial values
cast by hand, and explicit axes a sharding for each gather, in diffrax too. Behind the primitive,
each device runs the plain program on its own part of a batch.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from cfilt._base.closures import lift_closures
from cfilt._base.compat import enable_x64, varying, varying_axes

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]  # from arrays to arrays


def flattened(function: Callable[..., T], arguments: tuple) -> tuple[list[Array], "FlatCall"]:
    """The arrays in the arguments and in their closures, and `function` as one of those."""
    arrays, others = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    # A module's static fields are in both of its halves, so it is taken apart as a whole.
    slots = eqx.combine(jax.tree.unflatten(structure, map(_Position, range(len(leaves)))), others)
    closed_over, restore = lift_closures(slots)
    count = len(leaves)

    def call(values: Sequence[Array]) -> T:
        def fill(leaf: Any) -> Any:
            return values[leaf.number] if isinstance(leaf, _Position) else leaf

        return function(*jax.tree.map(fill, restore(values[count:])))

    return [*leaves, *closed_over], FlatCall(call)


@dataclasses.dataclass(frozen=True)
class _Position:
    number: int


class FlatCall:
    """A function from arrays to arrays, which keeps the settings that it was made under."""

    def __init__(self, function: Callable[[Sequence[Array]], PyTree]):
        self._function = function
        self._settings = jax.config.values["jax_enable_x64"], jax.default_matmul_precision.value
        self._first: Any = None  # the structure of its first result, and the leaves but for arrays

    def __call__(self, *arrays: Array) -> list[Array]:
        x64, precision = self._settings
        with enable_x64(x64), jax.default_matmul_precision(precision):
            return self.flatten(self._function(arrays))

    def flatten(self, result: PyTree) -> list[Array]:
        results, others = eqx.partition(result, eqx.is_array)
        leaves, structure = jax.tree.flatten(results)
        self._first = self._first or (structure, others)
        assert structure == self._first[0], "Two versions of a program differ."
        return leaves

    def unflatten(self, leaves: Sequence[Array]) -> PyTree:
        structure, others = self._first
        return eqx.combine(jax.tree.unflatten(structure, leaves), others)


class OwnMesh:
    """An argument of this class shows that a program divides its work among devices itself."""


def on_any_mesh(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, behind the primitive if their types have anything of a mesh."""
    operands, call = flattened(function, arguments)
    ambient = jax.sharding.get_abstract_mesh()
    meshes = ambient, *(jax.typeof(x).sharding.mesh for x in operands)
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    axes = frozenset().union(*map(varying_axes, operands))
    if (explicit is None and not axes) or any(isinstance(x, OwnMesh) for x in arguments):
        return function(*arguments)
    like: Any = np.zeros((), bool)
    if explicit is not None:  # a sharded time axis is gathered, and a batch's axis is not seen here
        like, *operands = jax.sharding.reshard([like, *operands], _sharding(explicit))
    with jax.sharding.use_abstract_mesh(ambient if explicit is None else AbstractMesh((), ())):
        traced = jax.make_jaxpr(call)(*(Result.of(x).as_struct() for x in operands))
    if any(isinstance(each, jax.core.Tracer) for each in traced.consts):
        raise ValueError(
            "A mesh of devices is not supported with a function that reaches a traced value in "
            "this way. Hold the value in a closure, or in a field of an eqx.Module."
        )
    # The transpose of this cast sums a shared parameter's gradient over the devices.
    operands = [varying(x, axes) if eqx.is_inexact_array(x) else x for x in operands]
    return call.unflatten(call_opaque(call, traced.out_avals, varying(like, axes), *operands))


def call_opaque(function: Flat, results: Sequence[Any], like: Any, *operands: Array) -> list[Array]:
    """`function(*operands)`, untraced. The results have the mesh of `like`, and vary as it does."""
    return _Program(function, tuple(map(Result.of, results)))(like, *operands)


class Result(NamedTuple):
    """The type of an array, but for its mesh."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool
    spec: tuple[Any, ...]  # the explicit axes that each dimension is divided over

    @staticmethod
    def of(x: Any) -> "Result":
        own = x if isinstance(x, ShapedArray) else jax.typeof(x)
        return Result(own.shape, own.dtype, own.weak_type, tuple(own.sharding.spec))

    def as_struct(self, mesh: AbstractMesh | None = None) -> jax.ShapeDtypeStruct:
        sharding = None if mesh is None else _sharding(mesh, *self.spec)
        return jax.ShapeDtypeStruct(
            self.shape, self.dtype, weak_type=self.weak_type, sharding=sharding
        )


def _sharding(mesh: AbstractMesh, *spec: Any) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*spec))


def _mesh_of(x: Array) -> AbstractMesh:
    return jax.typeof(x).sharding.mesh


class _Derivative(NamedTuple):
    """Its operands are those of `function`, and then a tangent for each one in `moving`."""

    function: Flat
    moving: list[int]
    floats: list[int]  # the results that have a tangent

    def forward(self, *operands: Array) -> list[Array]:
        count = len(operands) - len(self.moving)
        own = _restricted(self.function, operands[:count], self.moving, self.floats)
        return jax.jvp(own, [operands[k] for k in self.moving], list(operands[count:]))[1]

    def backward(self, operands: list[Any], free: list[int], kept: list[int]) -> Callable:
        """The transpose in the operands at `free`, of the results at `kept`."""
        count = len(operands) - len(self.moving)
        moving, floats = [self.moving[k - count] for k in free], [self.floats[k] for k in kept]
        own = _restricted(self.function, operands[:count], moving, floats)
        return jax.vjp(own, *(operands[k] for k in moving))[1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Program:
    function: Flat
    results: tuple[Result, ...]
    is_local: bool = True  # does `function` take one device's parts of the operands?
    derivative: _Derivative | None = None  # if that is what `function` computes

    def __call__(self, like: Array, *operands: Array) -> list[Array]:
        return _opaque.bind(like, *operands, program=self)

    def __repr__(self) -> str:
        return f"<{len(self.results)} results>"

    def on_whole_arrays(self, mesh: AbstractMesh) -> "_Program":
        if not self.is_local or not mesh.explicit_axes:
            return self

        def whole(*operands: Array) -> Sequence[Array]:
            return jax.shard_map(
                lambda *parts: list(self.function(*parts)),
                mesh=mesh,
                in_specs=tuple(PartitionSpec(*Result.of(x).spec) for x in operands),
                out_specs=[PartitionSpec(*result.spec) for result in self.results],
                axis_names=set(mesh.explicit_axes),
                check_vma=False,
            )(*operands)

        return _Program(whole, self.results, is_local=False)


def _types(like: Any, *_: Any, program: _Program) -> list[Any]:
    return [
        like.update(
            shape=shape, dtype=dtype, weak_type=weak, sharding=_sharding(like.sharding.mesh, *spec)
        )
        for shape, dtype, weak, spec in program.results
    ]


def _expand(like: Array, *operands: Array, program: _Program) -> Sequence[Array]:
    return program.on_whole_arrays(_mesh_of(like)).function(*operands)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, program: _Program) -> Any:
    def plain(types: Sequence[Any]) -> list[Any]:
        return [ShapedArray(x.shape, x.dtype, x.weak_type, sharding=x.sharding) for x in types]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    return mlir.lower_fun(_expand)(context, *operands, program=program)


def _batch(
    given: Sequence[Array], axes: Sequence[int | None], *, program: _Program
) -> tuple[list[Array], list[int]]:
    (like, *operands), axes = given, tuple(axes[1:])
    mapped = {k: (Result.of(operands[k]), axis) for k, axis in enumerate(axes) if axis is not None}
    (size,) = {own.shape[axis] for own, axis in mapped.values()}
    name = next((own.spec[axis] for own, axis in mapped.values() if own.spec[axis]), None)
    for k, (own, axis) in mapped.items():
        if own.spec[axis] != name:
            wanted = _sharding(_mesh_of(like), *own.spec[:axis], name, *own.spec[axis + 1 :])
            operands[k] = jax.sharding.reshard(operands[k], wanted)
    results = (x._replace(shape=(size, *x.shape), spec=(name, *x.spec)) for x in program.results)
    batched = _Program(jax.vmap(program.function, axes), tuple(results), program.is_local)
    return batched(like, *operands), [0] * len(program.results)


def _restricted(
    function: Flat, operands: Sequence[Any], free: Sequence[int], kept: Sequence[int]
) -> Flat:
    """As a function of the operands at `free`, with only the results at `kept`."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(free, values, strict=True))
        found = function(*(given.get(k, operand) for k, operand in enumerate(operands)))
        return [found[k] for k in kept]

    return restricted


def _for_derivatives(program: _Program, like: Array) -> _Program:
    """Once a batch is divided, only `shard_map` knows which gradients to sum over the devices."""
    is_divided = any(name for result in program.results for name in result.spec)
    return program.on_whole_arrays(_mesh_of(like)) if is_divided else program


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, program: _Program
) -> tuple[list[Array], list[Any]]:
    """The tangents come from a call of their own, which reverse mode can then transpose."""
    (like, *operands), tangents, results = primals, tangents[1:], program.results
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    floats = [k for k, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]
    source, values = _for_derivatives(program, like), program(like, *operands)
    own = _Derivative(source.function, moving, floats)
    derivative = _Program(own.forward, tuple(results[k] for k in floats), source.is_local, own)
    changes = derivative(like, *operands, *(tangents[k] for k in moving))
    found = dict(zip(floats, changes, strict=True))
    zeros = (ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values)
    return values, [found.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(
    cotangents: Sequence[Any], like: Array, *operands: Any, program: _Program
) -> list[Array | None]:
    free = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    fixed = [k for k in range(len(operands)) if k not in free]
    kept = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    results, source = [Result.of(operands[k].aval) for k in free], _for_derivatives(program, like)
    shapes = [result.as_struct(None if source.is_local else _mesh_of(like)) for result in results]

    def transposed(*given: Array) -> Sequence[Array]:
        known = dict(zip(fixed, given, strict=False))
        everything = [known.get(k) for k in range(len(free) + len(fixed))]
        if source.derivative is not None:
            backward = source.derivative.backward(everything, free, kept)
        else:
            own = _restricted(source.function, everything, free, kept)
            backward = jax.linear_transpose(own, *shapes)
        return backward(list(given[len(fixed) :]))

    given = *(operands[k] for k in fixed), *(cotangents[k] for k in kept)
    found = _Program(transposed, tuple(results), source.is_local)(like, *given) if kept else []
    by_place = dict(zip(free, found, strict=False))
    return [None, *(by_place.get(k) for k in range(len(operands)))]


_opaque = Primitive("cfilt_opaque")
_opaque.multiple_results = True
_opaque.def_impl(_expand)
_opaque.def_abstract_eval(_types)
mlir.register_lowering(_opaque, _lower, cacheable=False)
batching.primitive_batchers[_opaque] = _batch
ad.primitive_jvps[_opaque] = _jvp
ad.primitive_transposes[_opaque] = _transpose
