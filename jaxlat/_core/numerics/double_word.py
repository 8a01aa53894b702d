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

from jaxlat._core.numerics import accurate
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.jaxprs import open_jaxpr

# Split off these bits, and both parts of an int32 are exact in float32.
_LOW_BITS = 0xFFF
# `expm1` halves its argument this often, to below 1/32, where so many terms reach 1e-32.
_EXPM1_HALVINGS = 10
_EXPM1_TERMS = 15
_EXPM1_MAX_ARGUMENT = 32


class Double(NamedTuple):
    """The number high + low, where low is below the rounding error of high."""

    high: Array
    low: Array


def is_double(node: object) -> bool:
    return isinstance(node, Double)


def widen(tree: PyTree) -> PyTree:
    """Turn every float leaf into a `Double`."""
    return jax.tree.map(lambda x: lax.optimization_barrier(Double(x, jnp.zeros_like(x))), tree)


def narrow(tree: PyTree) -> PyTree:
    """Round every `Double` in a tree to one float."""
    return jax.tree.map(lambda x: x.high + x.low, tree, is_leaf=is_double)


def constant(values: Fraction | Sequence[Fraction], dtype: DTypeLike) -> Double:
    """Round exact fractions to a `Double` of two floats of this dtype."""
    exact = np.array(values, dtype=object)
    high = exact.astype(np.float64).astype(dtype)
    remainders = [x - Fraction(float(h)) for x, h in zip(exact.flat, high.flat, strict=True)]
    low = np.array(remainders, dtype=np.float64).astype(dtype).reshape(high.shape)
    return lax.optimization_barrier(Double(jnp.asarray(high), jnp.asarray(low)))


def from_integers(k: Array, dtype: DTypeLike) -> Double:
    """Convert 32-bit integers exactly, also beyond the 24 bits of float32."""
    high = (k & ~_LOW_BITS).astype(dtype)
    low = (k & _LOW_BITS).astype(dtype)
    return _fast_two_sum(high, low)


def _fast_two_sum(large: Array, small: Array) -> Double:
    """Return large + small exactly, provided that |large| >= |small| (Dekker, 1971)."""
    high = large + small
    return Double(high, small - (high - large))


def _split(x: Array) -> tuple[Array, Array]:
    """Split x into two parts of half its digits each, so that their products are exact."""
    info = np.finfo(x.dtype)
    digits = info.nmant + 1  # with the implicit leading bit
    head = lax.reduce_precision(lax.stop_gradient(x), info.nexp, digits // 2 - 1)
    return head, x - head


def add(a: Double, b: Double) -> Double:
    """Add, recovering the rounding error of the high parts' sum by Knuth's two-sum."""
    high = a.high + b.high
    b_rounded = high - a.high
    a_rounded = high - b_rounded
    error = (a.high - a_rounded) + (b.high - b_rounded)
    return _fast_two_sum(high, error + (a.low + b.low))


def negate(a: Double) -> Double:
    return Double(-a.high, -a.low)


def multiply(a: Double, b: Double) -> Double:
    """Multiply, from the exact products of the halves of the high parts (Dekker, 1971)."""
    a_head, a_tail = _split(a.high)
    b_head, b_tail = _split(b.high)
    leading = _fast_two_sum(a_head * b_head, a_head * b_tail + a_tail * b_head)
    error = leading.low + a_tail * b_tail
    cross_terms = a.high * b.low + a.low * b.high
    return _fast_two_sum(leading.high, error + cross_terms)


def total(a: Double, axes: Sequence[int]) -> Double:
    """Sum over the given axes."""
    zero = np.zeros((), a.high.dtype)
    return lax.reduce(a, Double(zero, zero), add, tuple(axes))  # type: ignore[arg-type]


def horner(coefficients: Sequence[Fraction], x: Double) -> Double:
    """Evaluate the polynomial with these coefficients, lowest power first."""
    table = constant(coefficients[::-1], x.high.dtype)
    zero = jax.tree.map(jnp.zeros_like, x)
    return loops.fold(lambda result, c: add(multiply(result, x), c), zero, table)


def expm1(x: Double) -> Double:
    """Compute E(x) = exp(x) - 1 for |x| < 32.

    A Taylor series gives E(x / 2^10), and ten doublings E(2 y) = E(y) (E(y) + 2) follow.
    """
    # The series is in x / 32, which keeps its coefficients within the range of float32.
    ratio = Fraction(_EXPM1_MAX_ARGUMENT, 2**_EXPM1_HALVINGS)
    series = [Fraction(0)] + [ratio**k / math.factorial(k) for k in range(1, _EXPM1_TERMS)]
    two = constant(Fraction(2), x.high.dtype)
    scaled = Double(x.high / _EXPM1_MAX_ARGUMENT, x.low / _EXPM1_MAX_ARGUMENT)

    def double_argument(value: Double, _: Array) -> Double:
        return multiply(value, add(value, two))

    return loops.fold(double_argument, horner(series, scaled), jnp.arange(_EXPM1_HALVINGS))


def log(x: Double) -> Double:
    """Compute the logarithm of 0 < x <= 1, by correcting the rounded logarithm g to second order.

    With e = x exp(-g) - 1, which is of the size of rounding,

        log x = g + log(1 + e) ~ g + e - e^2 / 2.
    """
    guess = widen(accurate.log(x.high))
    x_minus_one = add(x, constant(Fraction(-1), x.high.dtype))
    excess = add(x_minus_one, multiply(x, expm1(negate(guess))))
    correction = Double(excess.high, excess.low - excess.high**2 / 2)
    return add(guess, correction)


# The rules of `lift`, by the name of the JAX primitive.
_ARITHMETIC: dict[str, Callable[..., Double]] = {
    "add": add,
    "add_any": add,
    "mul": multiply,
    "neg": negate,
    "sub": lambda a, b: add(a, negate(b)),
}
# These do no arithmetic, and so apply to the high and the low parts alike.
_REARRANGING = frozenset(
    "broadcast_in_dim concatenate convert_element_type pad pvary reshape slice squeeze "
    "transpose".split()
)


def lift(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of sums, products and rearrangements act on trees of `Double`.

    The weight recursions and their derivatives are thus written once, in plain JAX.
    """

    @functools.wraps(function)
    def on_doubles(*args: PyTree) -> PyTree:
        inputs, structure = jax.tree.flatten(args, is_leaf=is_double)
        highs = jax.tree.unflatten(structure, [x.high for x in inputs])
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*highs)
        outputs = _interpret(closed, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return on_doubles


def _interpret(closed: Any, inputs: Sequence[Double]) -> list[Double]:
    """Evaluate a closed jaxpr in double-word arithmetic, one equation at a time."""
    jaxpr = open_jaxpr(closed)
    known = dict(zip(jaxpr.constvars, widen(list(closed.consts)), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Double:
        if isinstance(variable, Literal):
            value = np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
            return widen(value) if value.any() else Double(value, value)  # type: ignore[arg-type]
        return known[variable]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(variable) for variable in equation.invars]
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
    return [read(variable) for variable in jaxpr.outvars]
