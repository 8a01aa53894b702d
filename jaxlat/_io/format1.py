"""Files of format 1, translated into the trees that `schema` reads.

An object of format 1 is ``{"class": ..., "fields": {...}}``, with the names that the class and its
attributes had then. The numbers here describe those files, and must not follow later changes.
"""

from typing import Any

import numpy as np

from jaxlat._io import schema
from jaxlat._io.schema import Fields
from jaxlat._surrogate.plans.plan import plan_from_lattices

_KINDS = {
    "Box": "box",
    "Torus": "torus",
    "ProductWeights": "product weights",
    "PODWeights": "pod weights",
    "SPODWeights": "spod weights",
    "Korobov": "korobov space",
    "Lattice": "lattice",
    "Subsample": "subsample",
    "Frequencies": "frequencies",
    "FourierModel": "fourier model",
    "KernelModel": "kernel model",
    "SolveInfo": "solve info",
    "SobolIndices": "sobol indices",
}

# A factor was packed as coordinate * 2^16 + degree * 2 + (1 for a sine).
_COORDINATE_SHIFT = 16
# The noise of a surrogate is taken to be its squared relative error over this.
_SQUARED_ERROR_PER_NOISE = 4


def upgrade(node: Any) -> Any:
    """Translate a tree of format 1, whose arrays are in place, into one of format 2."""
    if not isinstance(node, dict):
        return node
    fields = {}
    for attribute, value in node["fields"].items():
        name = attribute.removeprefix("_").replace("freqs", "frequencies")
        fields[name] = upgrade(value)
    if node["class"] == "Plan":
        return _upgrade_plan(fields)
    if node["class"] == "Surrogate":
        return _upgrade_surrogate(fields)
    if node["class"] in ("Box", "Torus"):
        fields["lower"] = fields["lower"].astype(np.float64)
        fields["upper"] = fields["upper"].astype(np.float64)
    if node["class"] == "SobolIndices":
        fields |= {"pair_shares": None, "pairs": None, "ranks": None}
    return {"kind": _KINDS[node["class"]]} | fields


def _upgrade_plan(fields: Fields) -> Fields:
    """Compute the points of a plan, as format 1 held only how they were drawn."""
    # A plan that had passed through jit may have been stored in 32 bits.
    plan = plan_from_lattices(
        domain=schema.restore(fields["domain"], rounded=[]),
        n=fields["n"],
        z=fields["z"].astype(np.int64),
        eighths=fields["eighths"].astype(np.int64),
        indices=fields["indices"].astype(np.int64),
        other_turns=fields["held_out"].astype(np.float64),
    )
    description = schema.describe(plan, store=lambda array, _: {"array": array})
    return schema.insert_arrays(description, read=lambda entry: entry["array"])


def _upgrade_surrogate(fields: Fields) -> Fields:
    """Give a surrogate the basis that format 1 lacked.

    With each output's standard deviation s and error estimate e, and means over the outputs,

        variance of term t = mean |c_t / s|^2,    noise = mean (e / s)^2 / 4.
    """
    # Format 2 sorts each term's factors downwards, and the terms by their number of factors.
    factors = fields["factors"].astype(np.int64)[fields["places"]].T
    factors = -np.sort(-factors, axis=1)
    by_order = np.argsort(np.count_nonzero(factors, axis=1), kind="stable")
    factors = factors[by_order]
    coefficients = fields["coefficients"][by_order]
    degrees = (factors & (2**_COORDINATE_SHIFT - 1)) >> 1
    is_sine = (factors & 1) == 1

    error = fields["error_estimate"]
    deviation = np.where(fields["deviation"] > 0, fields["deviation"], np.inf)
    squares = np.abs(coefficients[1:] / deviation) ** 2
    variances = squares.reshape(len(factors) - 1, deviation.size).mean(axis=1)
    noise = np.mean((error / deviation) ** 2) / _SQUARED_ERROR_PER_NOISE
    basis = {
        "kind": "basis",
        "domain": fields["domain"],
        "terms": {
            "kind": "terms",
            "coordinates": factors >> _COORDINATE_SHIFT,
            "degrees": np.where(is_sine, -degrees, degrees),
            "bends": None,
        },
        "variances": np.append(1, variances).astype(error.dtype),
        "noise_share": np.array(noise, error.dtype),
        "optimism": np.ones((), error.dtype),
        "scale": None,
        "method": fields["method"],
    }
    return {
        "kind": "surrogate",
        "basis": basis,
        "coefficients": coefficients,
        "error": error,
        "residual": np.zeros((), error.dtype),
        "outputs": None,
    }
