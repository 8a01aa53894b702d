"""Numbers held as the unevaluated sum of two floats, with about twice their precision.

Compilers break the textbook algorithms in two ways. They fuse a rounded product into a later sum,
so only exact partial products are formed here. And they fold ``(x + c) - c`` for a constant c, so
constants go behind an optimisation barrier.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxlat._core.tracing import loops


class Double(NamedTuple):
    high: Array
    low: Array


def is_double(node: object) -> bool:
    return isinstance(node, Double)


def widen(tree: PyTree) -> PyTree:
    """Every float leaf as a `Double`."""
    return jax.tree.map(lambda x: lax.optimization_barrier(Double(x, jnp.zeros_like(x))), tree)


def narrow(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.high + x.low, tree, is_leaf=is_double)


def constant(values: Fraction | Sequence[Fraction], dtype: DTypeLike) -> Double:
    exact = np.array(values, dtype=object)
    high = exact.astype(np.float64).astype(dtype)
    rest = [x - Fraction(float(h)) for x, h in zip(exact.flat, high.flat, strict=True)]
    low = np.array(rest, dtype=np.float64).astype(dtype).reshape(high.shape)
    return lax.optimization_barrier(Double(jnp.asarray(high), jnp.asarray(low)))


def from_integers(k: Array, dtype: DTypeLike) -> Double:
    """Exact also beyond the 24 bits of float32."""
    return _normalised((k & ~0xFFF).astype(dtype), (k & 0xFFF).astype(dtype))


def _normalised(large: Array, small: Array) -> Double:
    high = large + small
    return Double(high, small - (high - large))


def _split(x: Array) -> tuple[Array, Array]:
    info = np.finfo(x.dtype)
    high = lax.reduce_precision(lax.stop_gradient(x), info.nexp, (info.nmant + 1) // 2 - 1)
    return high, x - high


def add(a: Double, b: Double) -> Double:
    high = a.high + b.high
    share = high - a.high
    return _normalised(high, (a.high - (high - share)) + (b.high - share) + (a.low + b.low))


def negate(a: Double) -> Double:
    return Double(-a.high, -a.low)


def multiply(a: Double, b: Double) -> Double:
    (a1, a2), (b1, b2) = _split(a.high), _split(b.high)
    high, low = _normalised(a1 * b1, a1 * b2 + a2 * b1)
    return _normalised(high, (low + a2 * b2) + (a.high * b.low + a.low * b.high))


def total(a: Double, axes: Sequence[int]) -> Double:
    zero = np.zeros((), a.high.dtype)
    return lax.reduce(a, Double(zero, zero), add, tuple(axes))  # type: ignore[arg-type]


def horner(coefficients: Sequence[Fraction], x: Double) -> Double:
    table = constant(coefficients[::-1], x.high.dtype)
    zero = jax.tree.map(jnp.zeros_like, x)
    return loops.fold(lambda result, c: add(multiply(result, x), c), zero, table)


def expm1(x: Double) -> Double:
    """exp(x) - 1 for |x| < 32: a Taylor series at x / 1024, and ten doublings."""
    series = [Fraction(k > 0, math.factorial(k) * 1024**k) for k in range(15)]
    two = constant(Fraction(2), x.high.dtype)
    small = Double(x.high / 32, x.low / 32)  # keeps the coefficients within float32's range
    start = horner([c * 32**k for k, c in enumerate(series)], small)
    return loops.fold(lambda e, _: multiply(e, add(e, two)), start, jnp.arange(10))


def log(x: Double) -> Double:
    """The logarithm of 0 < x <= 1, by correcting the rounded one to second order."""
    guess = widen(jnp.log(x.high))
    excess = add(add(x, constant(Fraction(-1), x.high.dtype)), multiply(x, expm1(negate(guess))))
    return add(guess, Double(excess.high, excess.low - excess.high**2 / 2))


_ARITHMETIC: dict[str, Callable[..., Double]] = {
    "add": add,
    "add_any": add,
    "mul": multiply,
    "neg": negate,
    "sub": lambda a, b: add(a, negate(b)),
}
_REARRANGING = frozenset(
    "broadcast_in_dim concatenate convert_element_type pad pvary reshape slice squeeze "
    "transpose".split()
)


def lifted(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, made of sums, products and rearrangements, on trees of `Double`.

    The weight recursions and their derivatives are thus written once, in plain JAX.
    """

    @functools.wraps(function)
    def on_doubles(*args: PyTree) -> PyTree:
        inputs, structure = jax.tree.flatten(args, is_leaf=is_double)
        highs = jax.tree.unflatten(structure, [x.high for x in inputs])
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*highs)
        return jax.tree.unflatten(jax.tree.structure(shapes), _interpret(closed, inputs))

    return on_doubles


def _interpret(closed: Any, inputs: Sequence[Double]) -> list[Double]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, widen(list(closed.consts)), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Double:
        if isinstance(variable, Literal):
            value = np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
            return widen(value) if value.any() else Double(value, value)  # type: ignore[arg-type]
        return known[variable]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(v) for v in equation.invars]
        if name == "jit":
            results = _interpret(equation.params["jaxpr"], operands)
        elif name == "reduce_sum":
            results = [total(operands[0], equation.params["axes"])]
        elif name in _ARITHMETIC:
            results = [_ARITHMETIC[name](*operands)]
        elif name in _REARRANGING:
            bind = functools.partial(equation.primitive.bind, **equation.params)
            results = [jax.tree.map(bind, *operands)]
        else:
            raise NotImplementedError(f"{name} has no double-word rule")
        known.update(zip(equation.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]
