"""The outputs, inputs and terms of a surrogate, between their indices and a user's names."""

import reprlib
from typing import Any

import jax
import numpy as np

from jaxlat._core.arguments.checks import as_count, require_type
from jaxlat._core.tracing.modes import to_host
from jaxlat._surrogate.basis.basis import basis_record, input_warp_of
from jaxlat._surrogate.basis.output_warp import OutputWarp
from jaxlat._surrogate.basis.terms import coordinate_of, signed_degree_of
from jaxlat._surrogate.domain.domains import input_labels, input_laws
from jaxlat._surrogate.model.effects import OneOutput
from jaxlat._surrogate.model.outputs import output_name, unpack_outputs
from jaxlat._surrogate.model.surrogate import Surrogate, surrogate_record

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def select_outputs(s: Surrogate, output: Any) -> np.ndarray:
    """Return the indices, among the flattened outputs, of those that `output` picks.

    It is a key, an index or a slice into one prediction, or a tuple of them. None picks all.
    """
    require_type(s, Surrogate, "s", "a Surrogate")
    record = surrogate_record(s)
    if record.residual.ndim:
        raise ValueError(
            "s is a stack of surrogates: pick one with jax.tree.map(lambda a: a[i], s)"
        )
    keys: tuple[Any, ...]
    if output is None:
        keys = ()
    elif isinstance(output, tuple):
        keys = output
    else:
        keys = (output,)
    # This has the structure of a prediction, and each output's index as its value.
    indices = np.arange(record.error.size).reshape(record.error.shape)
    tree = unpack_outputs(record.outputs, indices)
    try:
        leaves = jax.tree.leaves(_look_up(tree, keys))
        return np.concatenate([np.ravel(leaf) for leaf in leaves])
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, s.error_estimate)
        raise ValueError(
            f"s has no output {output!r}: its outputs have the shapes {shapes}"
        ) from error


def _look_up(tree: Any, keys: tuple[Any, ...]) -> Any:
    """Follow the keys into a pytree. Those that are left at an array index it together."""
    for position, key in enumerate(keys):
        if isinstance(tree, np.ndarray | np.generic):
            return np.asarray(tree)[keys[position:]]
        if isinstance(key, str) and not isinstance(tree, dict):
            tree = getattr(tree, key)
        else:
            tree = tree[key]
    return tree


def select_inputs(inputs: Any, names: tuple[str, ...]) -> np.ndarray:
    """Return the coordinates that a name or a number, or an iterable of them, stands for."""

    def find_coordinate(item: Any) -> int:
        if not isinstance(item, str):
            return as_count(item, "inputs", 0, len(names) - 1)
        if item not in names:
            raise ValueError(f"s has no input {item!r}: its inputs are {reprlib.repr(names)}")
        return names.index(item)

    is_several = np.iterable(inputs) and not isinstance(inputs, str)
    items = list(inputs) if is_several else [inputs]
    as_count(len(items), "the number of inputs")
    return np.array([find_coordinate(item) for item in items])


def pick_output(array: Any, leading_axes: int, index: int) -> np.ndarray:
    """Copy one flattened output's part of an array to the host, or the part that all share."""
    array = np.asarray(to_host(array, "jaxlat.plot"))
    if array.ndim == leading_axes:
        return array
    return array.reshape(*array.shape[:leading_axes], -1)[..., index]


def real_output(s: Surrogate, index: int) -> OneOutput:
    """Return the real part of one of the flattened outputs, with its own warps."""
    record = basis_record(s.basis)
    input_warp = input_warp_of(record)
    if input_warp is not None:
        input_warp = pick_output(input_warp, 2, index)
    output_warp = None
    if record.warps is not None:
        stored = OutputWarp.from_array(pick_output(record.warps.values, 1, index))
        output_warp = stored if stored.exists else None
    coefficients = pick_output(s.coefficients, 1, index).real
    return OneOutput(record.terms.value, coefficients, input_warp, output_warp)


def name_output(s: Surrogate, index: int) -> str:
    """Name one of the flattened outputs, such as ``output ['stress'][3]``."""
    record = surrogate_record(s)
    return output_name(record.outputs, record.error.shape, index)


def name_term(s: Surrogate, index: int) -> str:
    """Name a term, such as ``load² · sin(3 angle)``. A power stands for a polynomial's degree."""
    factors = basis_record(s.basis).terms.value[index]
    factors = factors[factors != 0][::-1]
    laws = input_laws(s.domain)
    words = []
    for j, signed_degree in zip(coordinate_of(factors), signed_degree_of(factors), strict=True):
        name = input_labels(s.domain)[j]
        law = laws[j]
        degree = abs(int(signed_degree))
        if s.domain.periodic[j]:
            wave = "sin" if signed_degree < 0 else "cos"
            argument = f"{degree} {name}" if degree > 1 else name
            words.append(f"{wave}({argument})")
        elif law is not None and law.labels is not None and len(law.labels) > 2:
            words.append(f"{name} (contrast {degree})")
        elif degree > 1:
            words.append(name + str(degree).translate(_SUPERSCRIPTS))
        else:
            words.append(name)
    return " · ".join(words)
