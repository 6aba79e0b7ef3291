"""Reading the loops of a program that is lowered for a GPU."""

from typing import NamedTuple

import jax


class Loop(NamedTuple):
    length: int | None  # None if only the running program knows it
    waits: int  # the branches, and the loops of unknown length, anywhere inside it


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))


def loops_of(function, *arguments, platform="cuda"):
    module = lowered(function, *arguments, platform=platform).compiler_ir("stablehlo")
    functions = {op.attributes["sym_name"].value: op.operation for op in module.body}
    loops, waits_in = [], {}

    def waits(operation):
        if operation.name == "func.call":
            name = operation.attributes["callee"].value
            if name not in waits_in:
                waits_in[name] = waits(functions[name])
            return waits_in[name]
        inner = (op.operation for region in operation.regions for block in region for op in block)
        count = sum(map(waits, inner))
        if operation.name == "stablehlo.while":
            loops.append(Loop(_length(operation), count))
            return count + (loops[-1].length is None)
        is_branch = operation.name in ("stablehlo.case", "stablehlo.if")
        return count + (is_branch and len(operation.regions) > 1)

    waits(functions["main"])
    return loops


def _length(loop):
    """A scan's condition compares its counter with a constant, and does nothing else."""
    operations = [op.operation for op in loop.regions[0].blocks[0]]
    compares = [op for op in operations if op.name == "stablehlo.compare"]
    others = {op.name for op in operations} - {"stablehlo.constant", "stablehlo.return"}
    if others != {"stablehlo.compare"} or len(compares) != 1:
        return None
    limit = compares[0].operands[1].owner
    if getattr(limit, "name", None) != "stablehlo.constant":
        return None
    return int(limit.attributes["value"].get_splat_value().value)
