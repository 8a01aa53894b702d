"""A JAX function together with its derivatives.

f is differentiated at one point, and that is mapped over a batch. So f is traced twice whatever the
batches are: for one point, and for a few to see that its results have a row for each.
"""

import functools
import itertools
import secrets
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxlat._sampling.executors import Target
from jaxlat._sampling.shapes import Shape, misshapen
from jaxlat._surrogate.model.outputs import Leaves, guide_from, labels_of, leaves_of

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerIntegerConversionError,
)
_MEND = (
    "If f is written in NumPy or calls another program, get its derivatives another way and pass "
    "them to jaxlat.fit(plan, values, gradients=...)"
)

Arrays = list[Array]


class NotDifferentiable(TypeError):
    """JAX cannot differentiate f, whatever the size of the batch."""


class Differentiated(NamedTuple):
    values: Leaves
    gradients: list[np.ndarray]  # of shape (m, d, *out) for each leaf


class _Layout(NamedTuple):
    structure: Any
    shapes: list[Shape]  # for one point


def _jacobian(f: Callable[[Array], Arrays], forward: bool, point: Array) -> tuple[Arrays, Arrays]:
    """The values at a point, and their derivatives (d, *out), from one evaluation."""

    def real_parts(point: Array) -> tuple[list[Arrays], Arrays]:
        values = f(point)
        parts = [[y.real, y.imag] if jnp.iscomplexobj(y) else [y] for y in values]
        return jax.tree.map(lambda part: part.astype(point.dtype), parts), values

    parts, values = (jax.jacfwd if forward else jax.jacrev)(real_parts, has_aux=True)(point)
    slopes = [part[0] if len(part) == 1 else jax.lax.complex(*part) for part in parts]
    return values, [jnp.moveaxis(slope, -1, 0) for slope in slopes]


def _unlike(result: PyTree, dim: int) -> int:
    """A batch size that no axis of this result matches, and no length of a list or tuple in it."""
    lengths = {1, dim}

    def note(node: Any) -> bool:
        lengths.update(
            [len(node)] if isinstance(node, list | tuple) else getattr(node, "shape", ())
        )
        return False

    jax.tree.leaves(result, is_leaf=note)
    return next(size for size in itertools.count(2) if size not in lengths)


def _causes(error: BaseException | None) -> list[BaseException]:
    return [] if error is None else [error, *_causes(error.__cause__ or error.__context__)]


class WithGradients:
    """Calls f, and gives its values and derivatives. It can be pickled if f can."""

    def __init__(self, f: Target, token: str | None = None) -> None:
        self._f: Callable[[Any], object] = f  # it gets tracers in place of NumPy arrays
        self._token, self._lock = token or secrets.token_hex(16), threading.Lock()
        self._jitted = jax.jit(lambda x: f(x))  # shares the traces, and f need not be hashable
        self._traceable = True
        self._layout: _Layout | None = None
        self._modes: list[bool] = []  # whether forward, in the order to try
        self._compiled: dict[int, Callable[[Array], tuple[Arrays, Arrays]]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return _in_worker, (self._token, self._f)

    def __call__(self, points: np.ndarray) -> Differentiated:
        x = jnp.asarray(points)
        try:
            with self._lock:  # or every thread would compile
                run = self._prepared(x)
            values, gradients = jax.device_get(run(x))
        except NotDifferentiable:
            raise
        except Exception as error:
            if any(
                isinstance(e, (jax.errors.JAXTypeError, *_NEEDS_VALUES)) for e in _causes(error)
            ):
                raise NotDifferentiable(
                    f"gradients=True needs an f that JAX can differentiate, but f turns its points "
                    f"into NumPy arrays or Python numbers. Write it with jax.numpy. {_MEND}"
                ) from error
            if not self._compiled:
                error.add_note(f"With gradients=True, f gets traced JAX arrays. {_MEND}")
            raise
        assert self._layout is not None
        return Differentiated(Leaves(values, self._layout.structure), gradients)

    def _prepared(self, x: Array) -> Callable[[Array], tuple[Arrays, Arrays]]:
        if self._layout is None and self._traceable:
            try:
                self._inspect(x)
            except _NEEDS_VALUES:  # Python branches on the values, which only `jit` forbids
                self._traceable, self._modes = False, [x.shape[1] == 1, x.shape[1] > 1]
        if not self._traceable:
            return self._one_by_one

        def compiled(forward: bool) -> Any:
            jacobian = functools.partial(_jacobian, self._at_point, forward)
            return jax.jit(jax.vmap(jacobian)).lower(x).compile()

        if len(x) not in self._compiled:
            self._compiled[len(x)] = self._in_either_mode(compiled)
        return self._compiled[len(x)]

    def _inspect(self, x: Array) -> None:
        def traced(m: int) -> Any:
            return self._jitted.eval_shape(jax.ShapeDtypeStruct((m, x.shape[1]), x.dtype))

        m = _unlike(traced(1), x.shape[1])
        leaves, structure = leaves_of(traced(m), m)
        self._adopt(
            Leaves([jax.eval_shape(jnp.asarray, y) for y in leaves], structure), m, x.shape[1]
        )

    def _adopt(self, leaves: Leaves, m: int, dim: int) -> None:
        """Forward mode costs a pass for each input, and reverse mode one for each output."""
        for label, array in zip(labels_of(leaves.structure), leaves.arrays, strict=True):
            if array.shape[:1] != (m,):
                raise misshapen(label, array.shape, m)
        count = sum(y.size // m * (1 + (y.dtype.kind == "c")) for y in leaves.arrays)
        self._modes = [dim <= count, dim > count]
        self._layout = _Layout(leaves.structure, [y.shape[1:] for y in leaves.arrays])

    def _at_point(self, point: Array) -> Arrays:
        result = (self._jitted if self._traceable else self._f)(point[None])
        if self._layout is None:
            leaves, structure = leaves_of(result, 1)
            self._adopt(Leaves(list(map(jnp.asarray, leaves)), structure), 1, len(point))
        assert self._layout is not None
        leaves, _ = leaves_of(result, 1, guide_from(labels_of(self._layout.structure)))
        return [jnp.asarray(y).reshape(s) for y, s in zip(leaves, self._layout.shapes, strict=True)]

    def _one_by_one(self, x: Array) -> tuple[Arrays, Arrays]:
        found = [
            self._in_either_mode(functools.partial(_jacobian, self._at_point, point=point))
            for point in x
        ]
        return jax.tree.map(lambda *rows: jnp.stack(rows), *found)

    def _in_either_mode(self, attempt: Callable[[bool], Any]) -> Any:
        """A custom VJP has no forward mode, and a while loop no reverse mode."""
        errors = {}
        for forward in self._modes:
            try:
                result = attempt(forward)
            except (TypeError, ValueError, NotImplementedError) as error:
                errors["forward" if forward else "reverse"] = error
            else:
                if errors:
                    self._modes = [forward, not forward]
                return result
        if not self._traceable:  # f ran on numbers, so the error may be its own
            raise errors["reverse"]
        reasons = " ".join(f"In {mode} mode: {error!r}." for mode, error in errors.items())
        raise NotDifferentiable(
            f"gradients=True needs an f that JAX can differentiate. {reasons} {_MEND}"
        ) from errors["reverse"]


@functools.lru_cache(maxsize=2)
def _slot(token: str) -> list[WithGradients]:
    return []


def _in_worker(token: str, f: Target) -> WithGradients:
    """Every task brings its own copy of f. A worker keeps the first, so that it compiles once."""
    if not (slot := _slot(token)):
        slot.append(WithGradients(f, token))
    return slot[0]
