"""Counting the steps that a program's loops take one after another, from its lowering.

On an accelerator each step launches kernels, however little work it holds.
"""

import re

import jax

_COUNTED_CONDITION = ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]


def sequential_steps(function, *arguments, platform="cuda"):
    """Count the steps of ``function(*arguments)``, lowered for a platform that need not be here.

    A loop whose length depends on the data counts once, and a branch counts as its longest arm.
    """
    traced = jax.jit(lambda *given: function(*given)).trace(*arguments)
    module = traced.lower(lowering_platforms=(platform,)).compiler_ir("stablehlo")
    functions = {
        op.attributes["sym_name"].value: op
        for op in module.body
        if op.operation.name == "func.func"
    }

    def count_region(region):
        return sum(count_operation(op.operation) for block in region for op in block)

    def count_operation(op):
        if op.name == "func.call":
            return count_region(functions[op.attributes["callee"].value].regions[0])
        if op.name == "stablehlo.while":
            condition, body = op.regions
            return _trip_count(condition) * max(1, count_region(body))
        return max(map(count_region, op.regions), default=0)

    return count_region(functions["main"].regions[0])


def _trip_count(condition):
    """Return the constant with which a loop compares its counter, or 1 if it has none."""
    operations = [op.operation for op in condition.blocks[0]]
    if [op.name for op in operations] != _COUNTED_CONDITION:
        return 1
    bound = re.match(r"dense<(\d+)>", str(operations[0].attributes["value"]))
    return int(bound[1]) if bound else 1
