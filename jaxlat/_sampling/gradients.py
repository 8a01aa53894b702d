"""A JAX function together with its derivatives.

f is differentiated at one point, and that is mapped over a batch. So f is traced twice whatever the
batches are: for one point, and for a few to see that its results have a row for each. An f that
branches in Python on its values cannot be traced so, and runs one point at a time, uncompiled.
"""

import functools
import secrets
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxlat._sampling.batching import Call, Shape, find_telling_size, make_shape_error
from jaxlat._sampling.executors import Target
from jaxlat._surrogate.model.outputs import Leaves, guide_from, labels_of, leaves_of

# JAX raises these when Python code needs a tracer's value. `jit` forbids that, and `grad` does not.
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerIntegerConversionError,
)
_MISUSED_TRACER = (jax.errors.JAXTypeError, *_NEEDS_VALUES)
_REMEDY = (
    "If f is written in NumPy or calls another program, get its derivatives another way and pass "
    "them to jaxlat.fit(plan, values, gradients=...)"
)
# A worker process keeps the compiled programs of so many runs.
_RUNS_PER_WORKER = 2

Arrays = list[Array]  # one for each leaf of f's result
Mode = Literal["forward", "reverse"]
T = TypeVar("T")
# Maps points (m, d) to their values and their gradients.
_BatchJacobian = Callable[[Array], tuple[Arrays, Arrays]]


class NotDifferentiable(TypeError):
    """JAX cannot differentiate f, whatever the size of the batch."""


class Differentiated(NamedTuple):
    """The result of `WithGradients` for a batch."""

    values: Leaves
    gradients: list[np.ndarray]  # of shape (m, d, *out) for each leaf


class _Layout(NamedTuple):
    """The tree of f's result, and the shape of each leaf for one point."""

    structure: Any
    shapes: list[Shape]


class WithGradients:
    """Calls f, and gives its values and derivatives. It can be pickled if f can.

    All the copies that are pickled from one of these share its `token`.
    """

    def __init__(self, f: Target, token: str | None = None) -> None:
        self._f: Callable[[Any], object] = f  # it gets tracers in place of NumPy arrays
        self._token = token or secrets.token_hex(16)
        self._lock = threading.Lock()
        self._jitted = jax.jit(lambda x: f(x))  # shares the traces, and f need not be hashable
        self._traceable = True
        self._layout: _Layout | None = None
        self._modes: list[Mode] = []  # in the order to try
        self._compiled: dict[int, _BatchJacobian] = {}  # by batch size

    def __reduce__(self) -> tuple[object, ...]:
        return _restore_in_worker, (self._token, self._f)

    def __call__(self, points: np.ndarray) -> Differentiated:
        """Evaluate and differentiate f at points of shape (m, d)."""
        x = jnp.asarray(points)
        try:
            with self._lock:  # or every thread would compile
                differentiate = self._prepare(x)
            values, gradients = jax.device_get(differentiate(x))
        except NotDifferentiable:
            raise
        except Exception as error:
            if _comes_from_misused_tracer(error):
                raise NotDifferentiable(
                    "gradients=True needs an f that JAX can differentiate, but f turns its points "
                    f"into NumPy arrays or Python numbers. Write it with jax.numpy. {_REMEDY}"
                ) from error
            if not self._compiled:
                error.add_note(f"With gradients=True, f gets traced JAX arrays. {_REMEDY}")
            raise
        assert self._layout is not None
        return Differentiated(Leaves(values, self._layout.structure), gradients)

    def _prepare(self, x: Array) -> _BatchJacobian:
        """Return the function that differentiates batches like x, and compile it if need be."""
        size, dim = x.shape
        if self._layout is None and self._traceable:
            try:
                self._trace_layout(dim, x.dtype)
            except _NEEDS_VALUES:
                self._traceable = False
                self._modes = _order_modes(dim, output_count=1)  # until a result shows the count
        if not self._traceable:
            return self._differentiate_one_by_one

        def compile_in(mode: Mode) -> _BatchJacobian:
            jacobian = functools.partial(_jacobian, self._evaluate_at, mode)
            return jax.jit(jax.vmap(jacobian)).lower(x).compile()

        if size not in self._compiled:
            self._compiled[size] = self._try_modes(compile_in)
        return self._compiled[size]

    def _trace_layout(self, dim: int, dtype: np.dtype) -> None:
        """Learn the layout by tracing f, at a batch size that no axis can match by chance."""

        def trace(size: int) -> PyTree:
            return self._jitted.eval_shape(jax.ShapeDtypeStruct((size, dim), dtype))

        size = find_telling_size(1, {dim} | _collect_lengths(trace(1)))
        leaves = leaves_of(trace(size), size)
        arrays = [jax.eval_shape(jnp.asarray, leaf) for leaf in leaves.arrays]
        self._adopt_layout(Leaves(arrays, leaves.structure), size, dim)

    def _adopt_layout(self, leaves: Leaves, size: int, dim: int) -> None:
        """Take the layout and the order of the modes from f's result for `size` points."""
        output_count = 0
        for label, array in zip(labels_of(leaves.structure), leaves.arrays, strict=True):
            call = Call(size, array.shape)
            if not call.has_rows:
                raise make_shape_error(label, call)
            real_parts = 2 if array.dtype.kind == "c" else 1
            output_count += array.size // size * real_parts
        self._modes = _order_modes(dim, output_count)
        self._layout = _Layout(leaves.structure, [array.shape[1:] for array in leaves.arrays])

    def _evaluate_at(self, point: Array) -> Arrays:
        """Evaluate f on a batch of one point, and return its leaves without the batch's axis."""
        f = self._jitted if self._traceable else self._f
        result = f(point[None])
        if self._layout is None:  # f could not be traced, and this is its first result
            first = leaves_of(result, 1)
            arrays = [jnp.asarray(leaf) for leaf in first.arrays]
            self._adopt_layout(Leaves(arrays, first.structure), 1, len(point))
        assert self._layout is not None
        leaves = leaves_of(result, 1, guide_from(labels_of(self._layout.structure)))
        return [
            jnp.asarray(leaf).reshape(shape)
            for leaf, shape in zip(leaves.arrays, self._layout.shapes, strict=True)
        ]

    def _differentiate_one_by_one(self, x: Array) -> tuple[Arrays, Arrays]:
        """Differentiate f at each point in turn, uncompiled, and stack the results."""
        results = [
            self._try_modes(functools.partial(_jacobian, self._evaluate_at, point=point))
            for point in x
        ]
        return jax.tree.map(lambda *rows: jnp.stack(rows), *results)

    def _try_modes(self, attempt: Callable[[Mode], T]) -> T:
        """Return the attempt's result in the first mode that works, which is tried first from now.

        A custom VJP has no forward mode, and a while loop no reverse mode.
        """
        errors: dict[Mode, Exception] = {}
        for mode in self._modes:
            try:
                result = attempt(mode)
            except (TypeError, ValueError, NotImplementedError) as error:
                errors[mode] = error
                continue
            if errors:
                self._modes = [mode, *errors]
            return result
        if not self._traceable:  # f ran on numbers, so the error may be its own
            raise errors["reverse"]
        reasons = " ".join(f"In {mode} mode: {error!r}." for mode, error in errors.items())
        raise NotDifferentiable(
            f"gradients=True needs an f that JAX can differentiate. {reasons} {_REMEDY}"
        ) from errors["reverse"]


def _order_modes(dim: int, output_count: int) -> list[Mode]:
    """Put the cheaper mode first. Forward costs a pass for each input, and reverse each output."""
    if dim <= output_count:
        return ["forward", "reverse"]
    return ["reverse", "forward"]


def _jacobian(f: Callable[[Array], Arrays], mode: Mode, point: Array) -> tuple[Arrays, Arrays]:
    """Return the values at a point, and their derivatives (d, *out), from one evaluation.

    A complex output is differentiated as its real and imaginary parts, as both modes allow that.
    """

    def real_parts(point: Array) -> tuple[list[Arrays], Arrays]:
        values = f(point)
        parts = [[y.real, y.imag] if jnp.iscomplexobj(y) else [y] for y in values]
        return jax.tree.map(lambda part: part.astype(point.dtype), parts), values

    def join(parts: Arrays) -> Array:
        if len(parts) == 1:
            return parts[0]
        real, imaginary = parts
        return jax.lax.complex(real, imaginary)

    differentiate = jax.jacfwd if mode == "forward" else jax.jacrev
    derivatives_of_parts, values = differentiate(real_parts, has_aux=True)(point)
    derivatives = [join(parts) for parts in derivatives_of_parts]
    return values, [jnp.moveaxis(derivative, -1, 0) for derivative in derivatives]


def _collect_lengths(result: PyTree) -> set[int]:
    """Collect the lengths of all the axes, lists and tuples in a result."""
    lengths: set[int] = set()

    def visit(node: Any) -> bool:
        if isinstance(node, list | tuple):
            lengths.add(len(node))
        else:
            lengths.update(getattr(node, "shape", ()))
        return False

    jax.tree.leaves(result, is_leaf=visit)  # `is_leaf` is shown every node, and not just leaves
    return lengths


def _comes_from_misused_tracer(error: BaseException | None) -> bool:
    """Tell whether the error, or one that led to it, is JAX's about a tracer used as a number."""
    if error is None:
        return False
    if isinstance(error, _MISUSED_TRACER):
        return True
    return _comes_from_misused_tracer(error.__cause__ or error.__context__)


@functools.lru_cache(maxsize=_RUNS_PER_WORKER)
def _get_slot(token: str) -> list[WithGradients]:
    """Return the list, empty at first, in which this process keeps the copy for a token."""
    return []


def _restore_in_worker(token: str, f: Target) -> WithGradients:
    """Unpickle to the first copy that this process got, so that a worker compiles only once."""
    slot = _get_slot(token)
    if not slot:
        slot.append(WithGradients(f, token))
    return slot[0]
