"""A scan that XLA compiles into one native loop on a CPU, in the versions of JAX that would not.

A loop that runs one operation at a time is ten times slower. JAX 0.10 compiles only the tiniest
natively, but it honors the mark that XLA itself puts on such a loop. JAX 0.12.2 ignores that mark
if the body could run two kernels at once and has a large array. A body that is itself one marked
call has only one kernel. The mark is internal, so it is set for these versions alone.

A marked loop with a library call fails to compile, and `vmap` or `grad` may add one. So the mark is
set last, when the program is lowered and its operations are known. Until then an identity primitive
stands on the loop's results, and on its operands, which are the results of its transpose.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import ad, batching, mlir

_MARKS_LOOP, _MARKS_BODY = jax.__version_info__ < (0, 11), jax.__version_info__ >= (0, 12, 2)
_LARGE_ARRAY = 2**13  # entries
_LIBRARY_SIZE = 4096  # XLA may hand a sum or a product of this many terms to a library
_SHORTEST = 32  # steps; a shorter loop gains too little
_NAME = "cfilt_native_loop"
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_NATIVE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert broadcast_in_dim call
    case cbrt ceil clamp compare concatenate constant convert cosh cosine count_leading_zeros
    digamma divide dynamic_slice dynamic_update_slice erf erf_inv erfc exponential
    exponential_minus_one floor func gather get_tuple_element if iota is_finite lgamma log
    log_plus_one logistic maximum minimum multiply negate next_after not optimization_barrier or
    pad power reduce_precision remainder reshape return reverse round_nearest_afz
    round_nearest_even rsqrt select shift_left shift_right_arithmetic shift_right_logical sign
    sine sinh slice sqrt square subtract tan tanh transpose tuple while xor""".split()  # noqa: SIM905
)


def native_scan(
    body: Callable[..., Any],
    start: Any,
    entries: Any,
    length: int | None = None,
    reverse: bool = False,
    *,
    shortest: int = _SHORTEST,
) -> Any:
    """`lax.scan`. With fewer steps than `shortest` it is left as it is."""

    def scan() -> Any:
        return lax.scan(body, start, entries, length, reverse)

    steps = length or len(next(iter(jax.tree.leaves(entries)), ()))
    if not (_MARKS_LOOP or _MARKS_BODY) or steps < shortest or jax.config.values["jax_disable_jit"]:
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
        if fits and _MARKS_BODY:
            bodies = list(_bodies(call, module.symbol_table, set()))
            _drop_unused_carries(bodies, module.symbol_table)
            for block in bodies:
                _mark_body(block, module)
        # Each of its results has a marker. With a new name, the call is handled only once.
        rename = _marked if fits and _MARKS_LOOP else _forwarded
        call.attributes["callee"] = rename(call, module)
    return [value]


def _bodies(operation: Any, functions: ir.SymbolTable, seen: set[str]) -> Iterator[Any]:
    """Those of all the loops and branches within, the innermost first."""
    if operation.name == "func.call" and (name := operation.attributes["callee"].value) not in seen:
        seen.add(name)
        yield from _bodies(functions[name].operation, functions, seen)
    for child in _children(operation):
        yield from _bodies(child, functions, seen)
    if operation.name in ("stablehlo.while", "stablehlo.case"):
        yield from (block for region in operation.regions for block in region)


def _drop_unused_carries(bodies: list[Any], functions: ir.SymbolTable) -> None:
    """Leave a carry unchanged if no result depends on it, such as one that only derivatives read.

    XLA would do so itself, but it does not look into a marked call.
    """

    @functools.cache
    def needed_for(name: str, results: tuple[int, ...] | None) -> set[ir.Value]:
        returned = _returned(functions[name].regions[0])
        found, pending = set(), [returned[k] for k in results or range(len(returned))]
        while pending:
            if (value := pending.pop()) not in found:
                found.add(value)
                pending += sources(value)
        return found

    def sources(value: Any) -> list[ir.Value]:
        if isinstance(value.owner, ir.Block):
            parent = value.owner.owner.operation
            is_carry = parent.name == "stablehlo.while"
            return [parent.results[ir.BlockArgument(value).arg_number]] if is_carry else []
        operation, k = value.owner.operation, ir.OpResult(value).result_number
        kind, operands, regions = operation.name, operation.operands, operation.regions
        if kind == "stablehlo.while":
            return [operands[k], *_returned(regions[0]), _returned(regions[1])[k]]
        if kind == "stablehlo.case":
            return [*operands, *(_returned(region)[k] for region in regions)]
        if kind == "func.call":
            name = operation.attributes["callee"].value
            read, arguments = needed_for(name, (k,)), functions[name].regions[0].blocks[0].arguments
            return [x for x, argument in zip(operands, arguments, strict=True) if argument in read]
        return [*operands, *(x for region in regions for x in _returned(region))]

    for block in bodies:
        loop = function = block.owner.operation
        if loop.name != "stablehlo.while" or block != loop.regions[1].blocks[0]:
            continue
        while function.name != "func.func":
            function = function.parent
        needed = needed_for(function.attributes["sym_name"].value, None)
        unused = [k for k, result in enumerate(loop.results) if result not in needed]
        if len(unused) < len(loop.results):  # or its counter would stop, and it might never end
            for k in unused:
                _returned(loop.regions[1])[k] = block.arguments[k]


def _returned(region: Any) -> Any:
    operations = region.blocks[0].operations
    return operations[len(operations) - 1].operands


def _mark_body(block: Any, module: mlir.ModuleContext) -> None:
    """Move a body that reads a large array into a marked call."""
    *operations, end = (each.operation for each in block)
    if len(operations) < 2:  # it is one kernel already, or has been moved for a loop within
        return
    inner = [each for operation in operations for each in _with_nested(operation)]
    defined = {value for each in inner for value in _defined_by(each)}
    read = list(dict.fromkeys(x for each in inner for x in each.operands if x not in defined))
    changed = [k for k, value in enumerate(end.operands) if value in defined]
    if not changed or all(math.prod(value.type.shape) < _LARGE_ARRAY for value in read):
        return

    def moved(*arguments: ir.Value) -> list[ir.Value]:
        replacements = dict(zip(read, arguments, strict=True))
        for operation in operations:
            ir.InsertionPoint.current.block.append(operation)
        for each in inner:
            for k, operand in enumerate(list(each.operands)):
                each.operands[k] = replacements.get(operand, operand)
        return [end.operands[k] for k in changed]

    results = [end.operands[k].type for k in changed]
    name = _define(module, [value.type for value in read], results, moved)
    with ir.InsertionPoint(end):
        call = func.CallOp(results, name, read)
    call.attributes["callee"] = _marked(call, module)
    for k, result in zip(changed, call.results, strict=True):
        end.operands[k] = result


def _children(operation: Any) -> Iterator[Any]:
    return (each.operation for region in operation.regions for block in region for each in block)


def _with_nested(operation: Any) -> Iterator[Any]:
    yield operation
    for child in _children(operation):
        yield from _with_nested(child)


def _defined_by(operation: Any) -> list[ir.Value]:
    blocks = (block for region in operation.regions for block in region)
    return [*operation.results, *(argument for block in blocks for argument in block.arguments)]


def _define(
    module: mlir.ModuleContext, inputs: list[ir.Type], outputs: list[ir.Type], body: Callable
) -> ir.FlatSymbolRefAttr:
    with ir.InsertionPoint(module.module.body):
        function: Any = func.FuncOp("loop", (inputs, outputs))
    function.attributes["sym_visibility"] = ir.StringAttr.get("private")
    name = module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        func.ReturnOp(body(*block.arguments))
    return ir.FlatSymbolRefAttr.get(name.value)


def _forwarded(call: Any, module: mlir.ModuleContext) -> ir.Attribute:
    """A function that does what `call` does."""
    inputs, outputs = ([value.type for value in each] for each in (call.operands, call.results))
    callee = call.attributes["callee"]
    return _define(
        module, inputs, outputs, lambda *xs: func.CallOp(outputs, callee, list(xs)).results
    )


def _marked(call: Any, module: mlir.ModuleContext) -> ir.Attribute:
    """A function that does what `call` does, through a marked call.

    That one takes its operands as a tuple, since XLA aborts if a marked function ignores one.
    """
    inputs, outputs = ([value.type for value in each] for each in (call.operands, call.results))

    def unpacking(packed: ir.Value) -> Any:
        operands = [stablehlo.get_tuple_element(packed, k) for k in range(len(inputs))]
        return func.CallOp(outputs, call.attributes["callee"], operands).results

    def packing(*operands: ir.Value) -> Any:
        marked = func.CallOp(outputs, inner, [stablehlo.tuple(operands)])
        attributes: Any = {name: ir.StringAttr.get(text) for name, text in _MARK.items()}
        marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
        return marked.results

    inner = _define(module, [ir.TupleType.get_tuple(inputs)], outputs, unpacking)
    return _define(module, inputs, outputs, packing)


def _is_library_call(kind: str, operation: Any) -> bool:
    """XLA inlines a small sum, a small product with a vector, and a scatter at one index."""
    if kind not in ("scatter", "dot_general", "reduce"):
        return kind not in _NATIVE
    first, second = (operation.operands[k].type for k in (0, 1))
    if kind == "scatter":  # diffrax saves its solution with one
        return len(operation.operands) > 3 or second.shape != [1]
    is_small = max(math.prod(first.shape), math.prod(second.shape)) < _LIBRARY_SIZE
    if kind == "reduce":
        return not is_small
    return not is_small or min(first.rank, second.rank) > 1


def _is_native(operation: Any, functions: ir.SymbolTable, seen: set[str]) -> bool:
    kind = operation.name.partition(".")[2]
    if _is_library_call(kind, operation):
        return False
    if kind == "call" and (name := operation.attributes["callee"].value) not in seen:
        seen.add(name)
        return _is_native(functions[name].operation, functions, seen)
    return all(_is_native(each, functions, seen) for each in _children(operation))


_marker = Primitive("cfilt_native_loop_marker")
_marker.def_impl(lambda x: x)
_marker.def_abstract_eval(lambda x: x)
batching.defvectorized(_marker)
ad.deflinear2(_marker, lambda cotangent, _: [_marker.bind(cotangent)])
mlir.register_lowering(_marker, _mark_if_native, cacheable=False)
