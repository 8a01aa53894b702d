"""Write the samples in tests/data/format3, which hold what format 3 added to format 2.

It was run once, as ``python -m tests.io.make_format3``. It replaces no file, since the samples are
there to show that files written in the past still open.
"""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxlat as jl
from tests.surrogate import warped
from tests.surrogate.dense import MIXED

FOLDER = Path(__file__).parents[1] / "data" / "format3"


def main():
    jax.config.update("jax_enable_x64", True)
    basis = jl.basis(MIXED, 12)
    parts = warped.draw(basis)
    leaves = warped.build(basis, *parts)
    members = [warped.build(basis, *(part[..., i] for part in parts)) for i in range(3)]
    samples = {
        "static": warped.build(basis, *parts[:2]),
        "leaves": leaves,
        "basis": leaves.basis,
        "stack": jax.tree.map(lambda *arrays: jnp.stack(arrays), *members),
    }
    FOLDER.mkdir(exist_ok=True)
    for name, obj in samples.items():
        path = FOLDER / f"{name}.jaxlat"
        if not path.exists():
            jl.save(path, obj)


if __name__ == "__main__":
    main()
