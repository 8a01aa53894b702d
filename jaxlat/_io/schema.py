"""What is stored of each class in format 3: plain data under names that are the format's own.

An object is ``{"kind": ..., name: value, ...}``, where a value is a number, a string, None, an
array, a list or another object. The kinds and names here never change, whatever becomes of the
classes. A new field goes into its kind's `added`, with its value for the files that lack it. If an
earlier release would misread a file by ignoring that field, the version must rise too, as it must
for any other change.

Format 2 differs only in that it lacks the fields in `added`, and "bends" has no axes of outputs.
"""

import collections
import functools
from collections.abc import Callable, Iterable, Mapping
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
from jaxlat._surrogate.basis.basis import Basis, BasisRecord, Terms, Warps, basis_record, make_basis
from jaxlat._surrogate.basis.terms import coordinate_of, factor, signed_degree_of
from jaxlat._surrogate.domain.domains import Box, Domain, Inputs, Torus, input_laws
from jaxlat._surrogate.domain.laws import Law
from jaxlat._surrogate.model.kept_samples import KeptSamples
from jaxlat._surrogate.model.outputs import Outputs
from jaxlat._surrogate.model.statistics import SobolIndices
from jaxlat._surrogate.model.surrogate import (
    Surrogate,
    SurrogateRecord,
    make_surrogate,
    surrogate_record,
)
from jaxlat._surrogate.plans.plan import Plan, assemble_plan, plan_record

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
    """How the objects of one class are stored.

    Attributes:
        type: The class.
        write: It returns an object's stored fields.
        read: It builds the object from those fields.
        on_host: Whether its arrays, and those of the objects within it, stay in NumPy when read.
        added: The fields that earlier files lack, with the values that stand in for them.
    """

    type: type
    write: Callable[[Any], Fields]
    read: Callable[[Fields], Any]
    on_host: bool = False
    added: Mapping[str, Any] = {}


def _attributes(cls: Any, *, on_host: bool = False, **stored: str) -> _Kind:
    """Describe a class whose stored fields are its attributes, as stored_name="attribute"."""

    def write(obj: Any) -> Fields:
        return {name: getattr(obj, attribute) for name, attribute in stored.items()}

    def read(fields: Fields) -> Any:
        attributes = {attribute: fields[name] for name, attribute in stored.items()}
        build = getattr(cls, "_unchecked", cls)  # a named tuple has only its constructor
        return build(**attributes)

    return _Kind(cls, write, read, on_host)


def _write_inputs(inputs: Inputs) -> Fields:
    return {
        "names": inputs.names,
        "lower": inputs.lower,
        "upper": inputs.upper,
        "laws": input_laws(inputs),
    }


def _read_inputs(fields: Fields) -> Inputs:
    marginals = Frozen((fields["lower"], fields["upper"], fields["laws"]))
    return Inputs._unchecked(names=fields["names"], _marginals=marginals)


def _write_plan(plan: Plan) -> Fields:
    record = plan_record(plan)
    return {
        "domain": record.domain,
        "points": record.points,
        "lattices": record.lattices,
        "indices": record.indices,
    }


def _read_plan(fields: Fields) -> Plan:
    return assemble_plan(fields["domain"], fields["points"], fields["lattices"], fields["indices"])


def _write_terms(terms: Terms) -> Fields:
    """Store the coordinates and the degrees of term t in row t. A sine's degree is negative."""
    return {
        "coordinates": coordinate_of(terms.value).astype(np.int32),
        "degrees": signed_degree_of(terms.value).astype(np.int32),
        "bends": terms.input_warp,
        "nodes": None if terms.node_terms is None else Terms(terms.node_terms),
    }


def _read_terms(fields: Fields) -> Terms:
    coordinates = fields["coordinates"].astype(np.int64)
    signed_degrees = fields["degrees"].astype(np.int64)
    rows = factor(coordinates, np.abs(signed_degrees), signed_degrees < 0)
    node_terms = None if fields["nodes"] is None else fields["nodes"].value
    return Terms(rows, fields["bends"], node_terms)


def _write_basis(basis: Basis) -> Fields:
    record = basis_record(basis)
    make_basis(record)  # a basis that would be refused when it is read is not written
    return {
        "domain": record.domain,
        "terms": record.terms,
        "variances": record.variances,
        "noise_share": record.noise_fraction,
        "optimism": record.optimism,
        "scale": record.output_warp,
        "method": record.method,
        "warps": record.warps,
    }


def _read_basis(fields: Fields) -> Basis:
    record = BasisRecord(
        domain=fields["domain"],
        terms=fields["terms"],
        variances=fields["variances"],
        noise_fraction=fields["noise_share"],
        optimism=fields["optimism"],
        output_warp=fields["scale"],
        method=fields["method"],
        warps=fields["warps"],
    )
    return make_basis(record)


def _write_surrogate(surrogate: Surrogate) -> Fields:
    record = surrogate_record(surrogate)
    make_surrogate(record)  # a surrogate that would be refused when it is read is not written
    return {
        "basis": record.basis,
        "coefficients": record.coefficients,
        "error": record.error,
        "residual": record.residual,
        "outputs": record.outputs,
        "samples": record.samples,
    }


def _read_surrogate(fields: Fields) -> Surrogate:
    record = SurrogateRecord(
        coefficients=fields["coefficients"],
        basis=fields["basis"],
        error=fields["error"],
        residual=fields["residual"],
        outputs=fields["outputs"],
        samples=fields["samples"],
    )
    return make_surrogate(record)


class _Container(NamedTuple):
    """One node of a pytree of outputs. The names of these fields are stored.

    Attributes:
        keys: The keys of a dict or the fields of a named tuple, and else empty.
        values: The children.
        container: "dict", "ordered dict", "list", "tuple", or "named tuple " and its class's name.
    """

    keys: tuple[Any, ...]
    values: tuple[Any, ...]
    container: str


_NAMED_TUPLE = "named tuple "
_DICT_NAMES: dict[type, str] = {dict: "dict", collections.OrderedDict: "ordered dict"}
_SEQUENCE_NAMES: dict[type, str] = {list: "list", tuple: "tuple"}


def _write_tree(tree: PyTree) -> PyTree:
    """Turn a pytree of outputs into nested `_Container`s, or raise if it has other containers."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree
    cls = type(tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return _Container(tree._fields, _write_trees(tree), _NAMED_TUPLE + cls.__name__)
    if cls in _SEQUENCE_NAMES:
        return _Container((), _write_trees(tree), _SEQUENCE_NAMES[cls])
    if cls in _DICT_NAMES and all(isinstance(key, str | int | float) for key in tree):
        return _Container(tuple(tree), _write_trees(tree.values()), _DICT_NAMES[cls])
    raise TypeError(
        f"outputs in a {cls.__name__} cannot be stored without pickle: have f return "
        "dicts with strings as keys, lists, tuples or named tuples"
    )


def _write_trees(children: Iterable[PyTree]) -> tuple[PyTree, ...]:
    return tuple(_write_tree(child) for child in children)


def _read_tree(fields: Fields) -> PyTree:
    """Build one node of a pytree of outputs, whose children have been built already."""
    container = fields["container"]
    keys = fields["keys"]
    values = fields["values"]
    if container.startswith(_NAMED_TUPLE):
        cls = _make_named_tuple(container.removeprefix(_NAMED_TUPLE), keys)
        return cls(*values)
    if container == "dict":
        return dict(zip(keys, values, strict=True))
    if container == "ordered dict":
        return collections.OrderedDict(zip(keys, values, strict=True))
    if container == "list":
        return list(values)
    return values


@functools.cache
def _make_named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """Make the class only once, so that two loaded surrogates have the same structure."""
    return collections.namedtuple(name, fields)


def _write_outputs(outputs: Outputs) -> Fields:
    """Store the structure as a tree whose leaves are their own numbers."""
    tree = jax.tree.unflatten(outputs.structure, range(len(outputs.shapes)))
    return {"tree": _write_tree(tree), "shapes": outputs.shapes, "complex": outputs.complex}


def _read_outputs(fields: Fields) -> Outputs:
    return Outputs(jax.tree.structure(fields["tree"]), fields["shapes"], fields["complex"])


def _write_indices(indices: SobolIndices) -> Fields:
    """Store Sobol indices. "ranks" has the number of output axes of each leaf."""
    fields = {
        "first": _write_tree(indices.first),
        "total": _write_tree(indices.total),
        "pair_shares": _write_tree(indices._shares),
    }
    if indices._pairs is None:
        return fields | {"pairs": None, "ranks": None}
    pairs, output_ndims = indices._pairs.value
    return fields | {"pairs": pairs.tolist(), "ranks": output_ndims}


def _read_indices(fields: Fields) -> SobolIndices:
    pairs = None
    if fields["pairs"] is not None:
        coordinates = np.array(fields["pairs"], np.int32).reshape(-1, 2)
        pairs = Frozen((coordinates, list(fields["ranks"])))
    return SobolIndices(fields["first"], fields["total"], fields["pair_shares"], pairs)


# The kinds that `save` takes.
_PUBLIC = {
    "box": _attributes(Box, on_host=True, lower="lower", upper="upper", periodic="periodic"),
    "torus": _attributes(Torus, on_host=True, lower="lower", upper="upper", periodic="periodic"),
    "inputs": _Kind(Inputs, _write_inputs, _read_inputs, on_host=True),
    "plan": _Kind(Plan, _write_plan, _read_plan, on_host=True),
    "product weights": _attributes(ProductWeights, gamma="gamma"),
    "pod weights": _attributes(PODWeights, gamma="gamma", order_ratios="order_ratios"),
    "spod weights": _attributes(SPODWeights, gamma="gamma", order_ratios="order_ratios"),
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
    "basis": _Kind(Basis, _write_basis, _read_basis, added={"warps": None}),
    "surrogate": _Kind(Surrogate, _write_surrogate, _read_surrogate, added={"samples": None}),
    "sobol indices": _Kind(SobolIndices, _write_indices, _read_indices),
}
# With those that occur only within another object.
_KINDS = _PUBLIC | {
    "law": _attributes(
        Law,
        on_host=True,
        description="description",
        lower="lower",
        upper="upper",
        warp="transform",
        origin="origin",
        width="width",
        gain="gain",
        offset="offset",
        nodes="nodes",
        centres="centres",
        couplings="couplings",
        own_nodes="own_nodes",
        own_masses="own_masses",
        gaps="gaps",
        values="values",
        labels="labels",
        planned_as="planned_as",
    )._replace(added=Law._field_defaults),
    "terms": _Kind(Terms, _write_terms, _read_terms, on_host=True, added={"nodes": None}),
    "warps": _attributes(Warps, inputs="inputs", values="values"),
    "samples": _attributes(
        KeptSamples,
        on_host=True,
        reference="reference",
        values="values",
        gradients="gradients",
        noise="noise",
    ),
    "outputs": _Kind(Outputs, _write_outputs, _read_outputs),
    "container": _Kind(_Container, _Container._asdict, _read_tree),
}
_NAMES = {kind.type: name for name, kind in _KINDS.items()}


def require_storable(obj: object) -> None:
    """Raise a TypeError unless `save` takes objects of this class."""
    if _NAMES.get(type(obj)) not in _PUBLIC:
        names = ", ".join(kind.type.__name__ for kind in _PUBLIC.values())
        raise TypeError(f"obj must be one of {names}; not {type(obj).__name__}")


def describe(node: object, store: Callable[[np.ndarray, str], Fields], path: str = "obj") -> Any:
    """Turn an object into plain data for JSON.

    Args:
        node: The object, or one of its fields.
        store: It takes an array and its path, and returns the ``{"array": ...}`` that replaces it.
        path: The dotted name of the node within the object.
    """
    if type(node) in _NAMES:
        kind_name = _NAMES[type(node)]
        description = {"kind": kind_name}
        for name, value in _KINDS[kind_name].write(node).items():
            description[name] = describe(value, store, f"{path}.{name}")
        return description
    if isinstance(node, list | tuple):
        return [describe(item, store, f"{path}.{i}") for i, item in enumerate(node)]
    if node is None or isinstance(node, int | float | str):
        return node
    array = np.asarray(jax.device_get(node))
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{path} has the dtype {array.dtype}, which cannot be stored")
    return store(array, path)


def insert_arrays(node: Any, read: Callable[[Fields], np.ndarray]) -> Any:
    """Replace each ``{"array": ...}`` in the JSON of any format, and each list by a tuple."""
    if isinstance(node, list):
        return tuple(insert_arrays(item, read) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return read(node)
    return {name: insert_arrays(value, read) for name, value in node.items()}


def restore(node: Any, rounded: list[np.ndarray], on_host: bool = False) -> Any:
    """Build the object from the result of `insert_arrays`.

    Args:
        node: The description of the object, or of one of its fields.
        rounded: Arrays that lose digits, because x64 is off, are appended to this list.
        on_host: Whether arrays stay in NumPy, with all their digits.
    """
    if isinstance(node, dict):
        kind = _KINDS[node["kind"]]
        on_host = on_host or kind.on_host
        fields = {name: restore(value, rounded, on_host) for name, value in node.items()}
        return kind.read({**kind.added, **fields})
    if isinstance(node, tuple):
        return tuple(restore(item, rounded, on_host) for item in node)
    if on_host or not isinstance(node, np.ndarray):
        return node
    dtype = jax.dtypes.canonicalize_dtype(node.dtype.newbyteorder("="))
    with np.errstate(over="ignore"):
        narrowed = node.astype(dtype)
    if not np.array_equal(narrowed, node, equal_nan=True):
        rounded.append(node)
    return to_device(narrowed)
