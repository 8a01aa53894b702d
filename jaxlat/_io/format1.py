"""Files of format 1, which named classes and their fields, as trees of the current `schema`."""

from typing import Any

import numpy as np

from jaxlat._io import schema
from jaxlat._io.schema import Fields
from jaxlat._surrogate.plans.plan import from_lattices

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


def upgraded(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    fields = {
        name.removeprefix("_").replace("freqs", "frequencies"): upgraded(x)
        for name, x in node["fields"].items()
    }
    if node["class"] == "Plan":
        return _plan(fields)
    if node["class"] == "Surrogate":
        return _surrogate(fields)
    if node["class"] in ("Box", "Torus"):
        fields |= {end: fields[end].astype(np.float64) for end in ("lower", "upper")}
    if node["class"] == "SobolIndices":
        fields |= {"pair_shares": None, "pairs": None, "ranks": None}
    return {"kind": _KINDS[node["class"]]} | fields


def _plan(fields: Fields) -> Any:
    # A plan that had passed through jit may have been stored in 32 bits.
    integers = (fields[name].astype(np.int64) for name in ("z", "eighths", "indices"))
    plan = from_lattices(
        schema.restored(fields["domain"], []),
        fields["n"],
        *integers,
        fields["held_out"].astype(np.float64),
    )  # type: ignore[call-arg]
    return schema.with_arrays(
        schema.described(plan, lambda array, _: {"array": array}), lambda entry: entry["array"]
    )


def _surrogate(fields: Fields) -> Fields:
    """Format 1 had no variances. A term's is taken to be its squared coefficient."""
    # A factor was packed as coordinate * 2^16 + level * 2 + (1 for a sine).
    factors = -np.sort(-fields["factors"].astype(np.int64)[fields["places"]].T, axis=1)
    ranking = np.argsort(np.count_nonzero(factors, axis=1), kind="stable")
    factors, coefficients = factors[ranking], fields["coefficients"][ranking]
    levels, real = (factors & 0xFFFF) >> 1, fields["error_estimate"].dtype

    deviation = np.where(fields["deviation"] > 0, fields["deviation"], np.inf)
    variances = (
        (np.abs(coefficients[1:] / deviation) ** 2)
        .reshape(len(factors) - 1, deviation.size)
        .mean(axis=1)
    )
    noise = np.mean((fields["error_estimate"] / deviation) ** 2) / 4
    basis = {
        "kind": "basis",
        "domain": fields["domain"],
        "terms": {
            "kind": "terms",
            "coordinates": factors >> 16,
            "degrees": np.where(factors & 1, -levels, levels),
            "bends": None,
        },
        "variances": np.append(1, variances).astype(real),
        "noise_share": np.array(noise, real),
        "optimism": np.ones((), real),
        "scale": None,
        "method": fields["method"],
    }
    return {
        "kind": "surrogate",
        "basis": basis,
        "coefficients": coefficients,
        "error": fields["error_estimate"],
        "residual": np.zeros((), real),
        "outputs": None,
    }
