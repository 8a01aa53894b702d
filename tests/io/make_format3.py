"""Write the samples in tests/data/format3, which hold what format 3 added to format 2.

It was run once, as ``python -m tests.io.make_format3``. It replaces no file, since the samples are
there to show that files written in the past still open.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.basis.basis import basis_record
from tests.surrogate import warped
from tests.surrogate.dense import MIXED

FOLDER = Path(__file__).parents[1] / "data" / "format3"
EXPECTED = FOLDER / "expected.npz"


def fit_a_table():
    """Return a fit with labels, a discrete law, a missing value, gradients and a known noise."""
    metal = jl.Categories(["tin", "zinc", "brass"], probabilities=[0.5, 0.3, 0.2])
    plan = jl.plan(jl.Inputs({"metal": metal, "bolts": stats.binom(3, 0.5), "t": (0, 1)}), 24)
    metals, bolts, t = plan.points().T
    strengths = np.array([5.0, 1.0, 3.0])[metals.astype(int)]
    values = np.column_stack([strengths * t + bolts, t**2])
    values[0, 1] = np.nan
    gradients = {"t": np.column_stack([strengths, 2 * t])}
    return jl.fit(plan, values, gradients=gradients, noise=np.linspace(1e-4, 2e-4, 24))


def fit_a_growth():
    """Return a fit whose output warp is folded into its terms, so that it has node terms."""
    plan = jl.plan(jl.Box([0, 0], [1, 1]), 24)
    x = plan.points()
    s = jl.fit(plan, np.exp(4 * x[:, 0] + 2 * np.sin(2 * x[:, 1])))
    assert basis_record(s.basis).terms.node_terms is not None
    return s


def measure(s):
    """Return what a file must go on giving."""
    x = jl.plan(s.domain, 8, key=jax.random.key(1)).points()
    return {
        "predictions": s(x),
        "total": s.sobol().total,
        "held_out": s.posterior().leave_one_out().mean,  # which needs the kept samples
    }


def plan_irregularly(inputs):
    """Return points that depend on the gaps of a law, and on the transform that plans follow."""
    return jl.plan(inputs, 256).points()


def main():
    jax.config.update("jax_enable_x64", True)
    basis = jl.basis(MIXED, 12)
    parts = warped.draw(basis)
    leaves = warped.build(basis, *parts)
    members = [warped.build(basis, *(part[..., i] for part in parts)) for i in range(3)]
    two_bins = stats.rv_histogram(([1, 0, 1], np.arange(4.0)), density=False)
    samples = {
        "static": warped.build(basis, *parts[:2]),
        "leaves": leaves,
        "basis": leaves.basis,
        "stack": jax.tree.map(lambda *arrays: jnp.stack(arrays), *members),
        "table": fit_a_table(),
        "growth": fit_a_growth(),
        "irregular": jl.Inputs([stats.gamma(0.05), two_bins]),
    }
    FOLDER.mkdir(exist_ok=True)
    for name, obj in samples.items():
        path = FOLDER / f"{name}.jaxlat"
        if not path.exists():
            jl.save(path, obj)
    if not EXPECTED.exists():
        expected = {"irregular": plan_irregularly(samples["irregular"])}
        for name in "table", "growth":
            expected |= {f"{name} {key}": array for key, array in measure(samples[name]).items()}
        np.savez_compressed(EXPECTED, **expected)


if __name__ == "__main__":
    main()
