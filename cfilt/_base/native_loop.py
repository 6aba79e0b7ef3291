"""A scan that XLA compiles into one native loop on a CPU, in JAX 0.10 too.

Later versions do that for any small loop without library calls. JAX 0.10 does it only for the
tiniest, and runs the others one operation at a time, ten times more slowly. But it honors the mark
that XLA itself puts on such a loop. That mark is internal, so it is set for this version alone.

A marked loop with a library call fails to compile, and `vmap` or `grad` may add one. So the mark is
set last, when the program is lowered and its operations are known. Until then an identity primitive
stands on the loop's results, and on its operands, which are the results of its transpose.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import ad, batching, mlir

_NEEDS_MARK = jax.__version_info__ < (0, 11)
_LIBRARY_SIZE = 4096  # XLA hands a sum of this many terms to a library
_SHORTEST = 32  # steps; a shorter loop gains too little
_NAME = "cfilt_native_loop"
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_NATIVE = frozenset(
    """abs add and atan2 bitcast_convert broadcast_in_dim call case clamp compare concatenate
    constant convert cosine count_leading_zeros divide dynamic_slice dynamic_update_slice
    exponential exponential_minus_one floor func gather get_tuple_element if
    iota is_finite log log_plus_one maximum minimum
    multiply negate not optimization_barrier or pad power reduce reduce_precision remainder reshape
    return reverse round_nearest_afz round_nearest_even rsqrt select shift_left
    shift_right_arithmetic shift_right_logical sign sine slice sqrt square subtract tan tanh
    transpose tuple while xor""".split()  # noqa: SIM905
)


def native_scan(
    body: Callable[..., Any],
    start: Any,
    entries: Any,
    length: int | None = None,
    reverse: bool = False,
) -> Any:
    """`lax.scan`."""

    def scan() -> Any:
        return lax.scan(body, start, entries, length, reverse)

    steps = length or len(next(iter(jax.tree.leaves(entries)), ()))
    if not _NEEDS_MARK or steps < _SHORTEST or jax.config.values["jax_disable_jit"]:
        return scan()
    traced, shapes = jax.make_jaxpr(scan, return_shape=True)()

    def loop(operands: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, operands)

    loop.__name__ = _NAME
    results = _with_marker(jax.jit(loop)(_with_marker(traced.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_marker(arrays: list[Any]) -> list[Any]:
    return [_marker.bind(x) if isinstance(x, jax.core.Tracer) else x for x in arrays]


def _mark_if_native(context: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    call: Any = value.owner
    module = context.module_context
    # On several devices XLA may put collectives into the loop.
    devices = getattr(module.axis_context, "num_devices", None)
    if isinstance(call, ir.Block) or devices != 1 or tuple(module.platforms) != ("cpu",):
        return [value]
    call = call.operation
    is_ours = call.name == "func.call" and call.attributes["callee"].value.startswith(_NAME)
    if is_ours and len(call.operands):
        fits = _is_native(call, module.symbol_table, set())
        call.attributes["callee"] = _wrapped(call, module, _MARK if fits else {})
    return [value]


def _wrapped(call: Any, module: mlir.ModuleContext, mark: dict[str, str]) -> ir.Attribute:
    """A function that does what `call` does, through a call with this mark.

    That one takes its operands as a tuple, since XLA aborts if a marked function ignores one.
    """
    inputs, outputs = ([value.type for value in each] for each in (call.operands, call.results))

    def define(types: list[ir.Type], body: Callable[..., Any]) -> ir.FlatSymbolRefAttr:
        with ir.InsertionPoint(module.module.body):
            function: Any = func.FuncOp("loop", (types, outputs))
        function.attributes["sym_visibility"] = ir.StringAttr.get("private")
        name = module.symbol_table.insert(function)
        with ir.InsertionPoint(block := function.add_entry_block()):
            func.ReturnOp(body(*block.arguments).results)
        return ir.FlatSymbolRefAttr.get(name.value)

    def unpacking(packed: ir.Value) -> Any:
        operands = [stablehlo.get_tuple_element(packed, k) for k in range(len(inputs))]
        return func.CallOp(outputs, call.attributes["callee"], operands)

    def packing(*operands: ir.Value) -> Any:
        marked = func.CallOp(outputs, inner, [stablehlo.tuple(operands)])
        attributes: Any = {name: ir.StringAttr.get(text) for name, text in mark.items()}
        marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
        return marked

    inner = define([ir.TupleType.get_tuple(inputs)], unpacking)
    return define(inputs, packing)


def _is_native(operation: Any, functions: ir.SymbolTable, seen: set[str]) -> bool:
    kind = operation.name.partition(".")[2]
    if kind not in _NATIVE:
        return False
    if kind == "reduce" and math.prod(operation.operands[0].type.shape) >= _LIBRARY_SIZE:
        return False
    if kind == "call" and (name := operation.attributes["callee"].value) not in seen:
        seen.add(name)
        return _is_native(functions[name].operation, functions, seen)
    inner = (each.operation for region in operation.regions for block in region for each in block)
    return all(_is_native(each, functions, seen) for each in inner)


_marker = Primitive("cfilt_native_loop_marker")
_marker.def_impl(lambda x: x)
_marker.def_abstract_eval(lambda x: x)
batching.defvectorized(_marker)
ad.deflinear2(_marker, lambda cotangent, _: [_marker.bind(cotangent)])
mlir.register_lowering(_marker, _mark_if_native, cacheable=False)
