"""Reading traced programs, to estimate the memory that they need without compiling them."""

from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend.core import Jaxpr, Literal


def open_jaxpr(program: Any) -> Jaxpr:
    """Return the jaxpr of a program, which only older versions of JAX wrap with its constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def temporary_bytes(program: Any) -> int:
    """Return the most bytes that a jaxpr holds at once, besides its arguments and results.

    Each array counts from the equation that makes it to the last that reads it. A compiler fuses
    many of them away, so it usually needs less.
    """
    jaxpr = open_jaxpr(program)
    last_reads = {
        variable: position
        for position, equation in enumerate(jaxpr.eqns)
        for variable in _variables(equation.invars)
    }
    results = set(_variables(jaxpr.outvars))
    live: dict[Any, int] = {}
    peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        live.update({new: _bytes(new) for new in equation.outvars if new not in results})
        inner = max(map(temporary_bytes, _inner_programs(equation)), default=0)
        peak = max(peak, sum(live.values()) + inner + _loop_bytes(equation))
        live = {old: size for old, size in live.items() if last_reads.get(old, 0) > position}
    return peak


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _loop_bytes(equation: Any) -> int:
    """Return the size of what one step of a loop gives, which is held beside the loop's results."""
    if equation.primitive.name not in ("scan", "while"):
        return 0
    bodies = [open_jaxpr(body) for body in _inner_programs(equation)]
    return max(sum(map(_bytes, body.outvars)) for body in bodies)


def _inner_programs(equation: Any) -> Iterator[Any]:
    """Yield the jaxprs among an equation's parameters. A shared call traces its own on demand."""
    for parameter in equation.params.values():
        if hasattr(parameter, "to_jaxpr"):
            yield parameter.to_jaxpr([variable.aval for variable in equation.invars])
        else:
            members = parameter if isinstance(parameter, tuple) else [parameter]
            yield from (member for member in members if hasattr(member, "eqns"))
