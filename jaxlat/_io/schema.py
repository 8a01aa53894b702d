"""What is stored of each class in format 2: plain data under names that are the format's own.

An object is ``{"kind": ..., name: value, ...}``, where a value is a number, a string, None, an
array, a list or another object. The kinds and names here never change, whatever becomes of the
classes. A new field needs a default for the files that lack it; any other change needs a new
version.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxlat._core.linalg.iterative import SolveInfo
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing.modes import to_device
from jaxlat._lattice.designs.frequencies import Frequencies
from jaxlat._lattice.designs.lattice import Lattice, Subsample
from jaxlat._lattice.fit.fourier_model import FourierModel
from jaxlat._lattice.fit.kernel import KernelModel
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights, SPODWeights, Weights
from jaxlat._surrogate.basis.basis import Basis, Terms
from jaxlat._surrogate.basis.terms import coordinate_of, factor, signed_degree_of
from jaxlat._surrogate.domain.domains import Box, Domain, Inputs, Torus
from jaxlat._surrogate.domain.laws import Law
from jaxlat._surrogate.model.outputs import Outputs
from jaxlat._surrogate.model.statistics import SobolIndices
from jaxlat._surrogate.model.surrogate import Surrogate
from jaxlat._surrogate.plans.plan import Plan, assembled

Fields = dict[str, Any]
Storable = (
    Weights
    | Korobov
    | Lattice
    | Subsample
    | Frequencies
    | FourierModel
    | KernelModel
    | SolveInfo
    | Domain
    | Plan
    | Basis
    | Surrogate
    | SobolIndices
)


class _Kind(NamedTuple):
    """`write` gives an object's stored fields, and `read` makes it from those."""

    type: type
    write: Callable[[Any], Fields]
    read: Callable[[Fields], Any]
    on_host: bool = False  # whether its arrays, and those within it, stay in NumPy


def _attributes(kind: Any, on_host: bool = False, **stored: str) -> _Kind:
    """For a class whose stored fields are attributes, given as stored_name="attribute"."""

    def write(obj: Any) -> Fields:
        return {name: getattr(obj, attribute) for name, attribute in stored.items()}

    def read(fields: Fields) -> Any:
        return getattr(kind, "_unchecked", kind)(
            **{attribute: fields[name] for name, attribute in stored.items()}
        )

    return _Kind(kind, write, read, on_host)


def _write_inputs(inputs: Inputs) -> Fields:
    return {
        "names": inputs.names,
        "lower": inputs.lower,
        "upper": inputs.upper,
        "laws": inputs._laws,
    }


def _read_inputs(fields: Fields) -> Inputs:
    return Inputs._unchecked(
        names=fields["names"], _marginals=Frozen((fields["lower"], fields["upper"], fields["laws"]))
    )


def _write_plan(plan: Plan) -> Fields:
    return {
        "domain": plan.domain,
        "points": plan._points,
        "lattices": plan._lattices,
        "indices": plan._indices,
    }


def _read_plan(fields: Fields) -> Plan:
    return assembled(fields["domain"], fields["points"], fields["lattices"], fields["indices"])


def _write_terms(terms: Terms) -> Fields:
    """Row t has the coordinates of term t and its degrees there, where a sine's is negative."""
    return {
        "coordinates": coordinate_of(terms.value).astype(np.int32),
        "degrees": signed_degree_of(terms.value).astype(np.int32),
        "bends": terms.input_warp,
    }


def _read_terms(fields: Fields) -> Terms:
    degrees = fields["degrees"].astype(np.int64)
    rows = factor(fields["coordinates"].astype(np.int64), np.abs(degrees), degrees < 0)
    return Terms(rows, fields["bends"])


class _Container(NamedTuple):
    keys: tuple[Any, ...]
    values: tuple[Any, ...]
    container: str  # "dict", "ordered dict", "list", "tuple", or "named tuple " and its name


def _write_tree(tree: PyTree) -> PyTree:
    """A pytree of outputs as nested `_Container`s."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree
    names: dict[type, str] = {
        dict: "dict",
        collections.OrderedDict: "ordered dict",
        list: "list",
        tuple: "tuple",
    }
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        container, keys = f"named tuple {type(tree).__name__}", tree._fields
    elif type(tree) in names and all(
        isinstance(key, str | int | float) for key in (tree if isinstance(tree, dict) else ())
    ):
        container, keys = names[type(tree)], tuple(tree) if isinstance(tree, dict) else ()
    else:
        raise TypeError(
            f"outputs in a {type(tree).__name__} cannot be stored without pickle: have f return "
            "dicts with strings as keys, lists, tuples or named tuples"
        )
    return _Container(
        keys, tuple(map(_write_tree, tree.values() if isinstance(tree, dict) else tree)), container
    )


def _read_tree(fields: Fields) -> PyTree:
    container, keys, values = fields["container"], fields["keys"], fields["values"]
    if container.startswith("named tuple "):
        return _named_tuple(container.removeprefix("named tuple "), keys)(*values)
    if container.endswith("dict"):
        return (dict if container == "dict" else collections.OrderedDict)(
            zip(keys, values, strict=True)
        )
    return list(values) if container == "list" else values


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """One class for each, so that two loaded surrogates have the same structure."""
    return collections.namedtuple(name, fields)  # type: ignore[misc]


def _write_outputs(outputs: Outputs) -> Fields:
    tree = jax.tree.unflatten(outputs.structure, range(len(outputs.shapes)))
    return {"tree": _write_tree(tree), "shapes": outputs.shapes, "complex": outputs.complex}


def _read_outputs(fields: Fields) -> Outputs:
    return Outputs(jax.tree.structure(fields["tree"]), fields["shapes"], fields["complex"])


def _write_indices(indices: SobolIndices) -> Fields:
    pairs, ranks = (None, None) if indices._pairs is None else indices._pairs.value
    trees = {"first": indices.first, "total": indices.total, "pair_shares": indices._shares}
    listed = None if pairs is None else pairs.tolist()
    return {name: _write_tree(tree) for name, tree in trees.items()} | {
        "pairs": listed,
        "ranks": ranks,
    }


def _read_indices(fields: Fields) -> SobolIndices:
    pairs = None
    if fields["pairs"] is not None:
        pairs = Frozen((np.array(fields["pairs"], np.int32).reshape(-1, 2), list(fields["ranks"])))
    return SobolIndices(fields["first"], fields["total"], fields["pair_shares"], pairs)


_BOUNDS = {"lower": "lower", "upper": "upper", "periodic": "periodic"}
_ORDERS = {"gamma": "gamma", "order_ratios": "order_ratios"}
_PUBLIC = {
    "box": _attributes(Box, True, **_BOUNDS),
    "torus": _attributes(Torus, True, **_BOUNDS),
    "inputs": _Kind(Inputs, _write_inputs, _read_inputs, True),
    "plan": _Kind(Plan, _write_plan, _read_plan, True),
    "product weights": _attributes(ProductWeights, gamma="gamma"),
    "pod weights": _attributes(PODWeights, False, **_ORDERS),
    "spod weights": _attributes(SPODWeights, False, **_ORDERS),
    "korobov space": _attributes(Korobov, alpha="alpha", weights="weights"),
    "lattice": _attributes(Lattice, n="n", z="z", shift="shift"),
    "subsample": _attributes(Subsample, lattice="lattice", indices="indices"),
    "frequencies": _attributes(
        Frequencies, dim="dim", coordinates="_coordinates", entries="_entries", pairs="_pairs"
    ),
    "fourier model": _attributes(
        FourierModel,
        lattice="lattice",
        frequencies="freqs",
        coefficients="coefficients",
        info="info",
        real="_real",
    ),
    "kernel model": _attributes(
        KernelModel,
        space="space",
        design="design",
        coefficients="coefficients",
        noise="noise",
        amplitude="amplitude",
        info="info",
    ),
    "solve info": _attributes(SolveInfo, converged="converged", residual="residual"),
    "basis": _attributes(
        Basis,
        domain="domain",
        terms="_terms",
        variances="variances",
        noise_share="_noise_share",
        optimism="_optimism",
        scale="_output_warp",
        method="_method",
    ),
    "surrogate": _attributes(
        Surrogate,
        basis="basis",
        coefficients="coefficients",
        error="_error",
        residual="_residual",
        outputs="_outputs",
    ),
    "sobol indices": _Kind(SobolIndices, _write_indices, _read_indices),
}
_KINDS = _PUBLIC | {
    "law": _attributes(
        Law,
        True,
        description="description",
        lower="lower",
        upper="upper",
        warp="warp",
        origin="origin",
        width="width",
        gain="gain",
        offset="offset",
        nodes="nodes",
        centres="centres",
        couplings="couplings",
    ),
    "terms": _Kind(Terms, _write_terms, _read_terms, True),
    "outputs": _Kind(Outputs, _write_outputs, _read_outputs),
    "container": _Kind(_Container, _Container._asdict, _read_tree),
}
_NAMES = {kind.type: name for name, kind in _KINDS.items()}


def require_storable(obj: object) -> None:
    if _NAMES.get(type(obj)) not in _PUBLIC:
        names = ", ".join(kind.type.__name__ for kind in _PUBLIC.values())
        raise TypeError(f"obj must be one of {names}; not {type(obj).__name__}")


def described(node: object, filed: Callable[[np.ndarray, str], Fields], path: str = "obj") -> Any:
    """The object as JSON. ``filed(array, path)`` stores an array, and gives ``{"array": ...}``."""
    if type(node) in _NAMES:
        fields = _KINDS[_NAMES[type(node)]].write(node)
        return {"kind": _NAMES[type(node)]} | {
            name: described(x, filed, f"{path}.{name}") for name, x in fields.items()
        }
    if isinstance(node, list | tuple):
        return [described(item, filed, f"{path}.{i}") for i, item in enumerate(node)]
    if node is None or isinstance(node, int | float | str):
        return node
    array = np.asarray(jax.device_get(node))
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{path} has the dtype {array.dtype}, which cannot be stored")
    return filed(array, path)


def with_arrays(node: Any, read: Callable[[Fields], np.ndarray]) -> Any:
    """The JSON of either format with its arrays in place, and tuples for lists."""
    if isinstance(node, list):
        return tuple(with_arrays(item, read) for item in node)
    if not isinstance(node, dict):
        return node
    return (
        read(node) if "array" in node else {name: with_arrays(x, read) for name, x in node.items()}
    )


def restored(node: Any, rounded: list[np.ndarray], on_host: bool = False) -> Any:
    """The object. Arrays that lose digits, because x64 is off, are added to `rounded`."""
    if isinstance(node, dict):
        kind = _KINDS[node["kind"]]
        return kind.read(
            {name: restored(x, rounded, on_host or kind.on_host) for name, x in node.items()}
        )
    if isinstance(node, tuple):
        return tuple(restored(item, rounded, on_host) for item in node)
    if on_host or not isinstance(node, np.ndarray):
        return node
    with np.errstate(over="ignore"):
        narrow = node.astype(jax.dtypes.canonicalize_dtype(node.dtype.newbyteorder("=")))
    if not np.array_equal(narrow, node, equal_nan=True):
        rounded.append(node)
    return to_device(narrow)
