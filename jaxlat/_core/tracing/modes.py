"""The two ways in which code runs: compiled ("pure") and on the host in float64."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxlat._core.tracing import platform
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._core.tracing.sharding import call_on_shards

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# The 64-bit dtype for each of NumPy's kinds of dtype.
_WIDE_DTYPES = {"f": np.float64, "c": np.complex128, "i": np.int64, "u": np.int64, "b": np.bool_}


@contextlib.contextmanager
def numerical_settings() -> Iterator[None]:
    """Apply the settings under which the library is traced, whatever the caller's are.

    Without the first, float32 matrix products run in bfloat16 on TPU and in TF32 on GPU.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def compiled(*static_argnames: str, **options: Any) -> Callable[[Function], Function]:
    """Return a decorator like ``jax.jit`` that traces under `numerical_settings`.

    Under ``vmap`` over a sharded axis, the compiled function also keeps each shard on its device.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def traced(*args: object, **kwargs: object) -> PyTree:
            with numerical_settings():
                return function(*args, **kwargs)

        jitted = jax.jit(traced, static_argnames=static_argnames, **options)

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> PyTree:
            # Beside sharded values, the lattice, weights and tolerances must reach every device.
            with jax.transfer_guard_device_to_device("allow"):
                return call_on_shards(jitted, args, kwargs)

        return cast(Function, call)

    return decorate


@contextlib.contextmanager
def host_precision() -> Iterator[None]:
    """Run JAX code at once, in float64 on the CPU. Only this thread is affected.

    Such code passes NumPy arrays to JAX and back, so the caller's transfer guard does not apply.
    """
    with (
        jax.core.eval_context(),
        _without_mesh(),
        platform.grown_by(None),
        jax.transfer_guard("allow"),
        jax.enable_x64(True),
        jax.default_device(_host_device()),
        numerical_settings(),
    ):
        yield


def _without_mesh() -> contextlib.AbstractContextManager[object]:
    """Return a context without the mesh of ``jax.set_mesh``, which overrides the default device."""
    if not jax.sharding.get_abstract_mesh().empty:
        # JAX refuses this inside a shard_map, or a vmap with a named axis.
        with contextlib.suppress(ValueError):
            return jax.set_mesh(None)
    return contextlib.nullcontext()


def _host_device() -> jax.Device:
    """Return a CPU, or without one the first device, if that has float64."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = jax.local_devices()[0]
    if device.platform == "tpu":
        raise RuntimeError(
            "jaxlat does its host work in float64 and complex128, which a TPU lacks, and "
            "JAX_PLATFORMS leaves the CPU out: set JAX_PLATFORMS=tpu,cpu"
        )
    return device


def is_concrete(*trees: PyTree) -> bool:
    """Tell whether no leaf of these trees is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_readable(tree: PyTree) -> bool:
    """Tell whether this process can read the values: none is traced, or held by another process."""
    leaves = jax.tree.leaves(tree)
    return is_concrete(leaves) and all(getattr(x, "is_fully_addressable", True) for x in leaves)


def all_finite(*arrays: jax.Array) -> bool:
    """Tell whether concrete arrays are finite throughout. It works under any transfer guard."""
    return all(np.isfinite(array).all() for array in jax.device_get(arrays))


def to_host(tree: Tree, caller: str = "this function") -> Tree:
    """Copy a tree to 64-bit NumPy leaves. The error for a traced tree names `caller`."""
    if not is_concrete(tree):
        raise TypeError(
            f"{caller} runs on the host and was given a traced value: call it outside "
            "jit, vmap and grad, and pass its result in"
        )

    def widen(leaf: object) -> np.ndarray:
        kind = np.asarray(leaf).dtype.kind
        return np.asarray(leaf, _WIDE_DTYPES[kind])

    return jax.tree.map(widen, jax.device_get(tree))


def to_device(tree: PyTree) -> PyTree:
    """Copy a tree to concrete JAX leaves, which are narrowed to 32 bits if x64 is off."""
    with jax.core.eval_context():
        return jax.device_put(tree)


def cast_floats(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give the real floating-point leaves of a tree this dtype."""
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def default_float() -> np.dtype:
    """Return float64 if x64 is on, and else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    """Return int64 if x64 is on, and else int32."""
    return jax.dtypes.canonicalize_dtype(np.int64)


def epsilon(dtype: DTypeLike) -> float:
    """Return the spacing of the numbers of a real or complex dtype at 1."""
    return float(np.finfo(dtype).eps)


def as_argument(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a callable as a pytree, so that it can be passed to a compiled function."""
    if isinstance(function, jax.tree_util.Partial | Pytree):
        return function
    try:
        hash(function)
    except TypeError:  # it becomes part of the compilation key, and a lambda can be hashed
        return jax.tree_util.Partial(lambda *args: function(*args))
    return jax.tree_util.Partial(function)
