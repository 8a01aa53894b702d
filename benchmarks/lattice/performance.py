"""Print jaxlat's speed and memory beside baselines and peers, all measured in this run.

python -m benchmarks.lattice.performance [words that select rows]
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxlat as jl
from benchmarks.lattice import contenders as work
from benchmarks.measure import Work, cg_iterations, hardware, markdown, measure


class Row(NamedTuple):
    name: str
    beside: str
    prepare: Callable[..., Work]
    other: str
    arguments: tuple[Any, ...] = ()
    agreement: float | None = None  # how closely the two answers must agree
    ours: str = "jaxlat"


def _rows() -> list[Row]:
    rows, squares = [], work.least_squares
    for m in (20, 22):
        name = f"Subsampled least squares, kink, n ≈ 2^{m}"
        rows += [
            Row(name, "SciPy LSQR, FFTs", squares, "scipy", (m,), 1e-6),
            Row(name, "SciPy LSQR, stored matrix", squares, "matrix", (m,), 1e-6),
            Row(name, "one `jnp.fft.fft`", squares, "fft", (m,)),
        ]
    for how, label in (("axis", "trailing axis"), ("vmap", "`jax.vmap`")):
        name = f"256 functions by {label}, n ≈ 2^20"
        rows.append(Row(name, "jaxlat, one function", squares, "jaxlat", (20,), ours=how))
    name = "Subsampled kernel, reciprocal, n ≈ 2^18"
    rows += [
        Row(name, "SciPy CG, FFTs", work.subsampled_kernel, "scipy", (), 1e-3),
        Row(name, "dense Cholesky", work.subsampled_kernel, "dense", (), 1e-3),
    ]
    for d in (2, 100):
        name = f"Fourier model, 2000 frequencies, 16384 points, d={d}"
        rows.append(Row(name, "tiled NumPy", work.fourier_model, "numpy", (d,), 1e-10))
    # The last n - 1 is twice a prime, the worst case for the FFT.
    for n in (jl.next_prime(2**18), jl.next_prime(2**20), 1048703):
        rows.append(Row(f"`cbc`, POD, d=100, n={n}", "300 real FFTs", work.cbc, "fft", (n,)))
    rows.append(Row("Full kernel fit, d=10, n=2^20", "QMCPy", work.full_kernel, "qmcpy"))
    for d in (2, 100):
        name = f"Kernel prediction, n=4096, d={d}"
        rows.append(Row(name, "fastgps", work.kernel_prediction, "fastgps", (d,), 1e-6))
    return rows + [
        Row("Weight tuning, 20 steps, d=20, n=2^16", "fastgps", work.tuning, "fastgps"),
        Row(
            "Surrogate prediction, d=100, 2000 terms",
            "smolyax",
            work.surrogate_prediction,
            "smolyax",
        ),
        Row("`l2_error`, kink, n=2^18", "NumPy loop", work.l2_error, "numpy", (), 1e-8),
    ]


_measured = functools.cache(measure)


def _compare(row: Row) -> list[str]:
    ours = _measured(row.prepare, row.ours, *row.arguments)
    cells = [row.name, f"{ours.warm:.3g}", f"{ours.first:.2g}", f"{ours.megabytes:.0f}", row.beside]
    try:
        other = _measured(row.prepare, row.other, *row.arguments)
    except ModuleNotFoundError as error:
        return cells + [f"absent: {error.name} is not installed", "", ""]
    if row.agreement is not None:
        gap = np.linalg.norm(ours.answer - other.answer) / np.linalg.norm(other.answer)
        if not gap < row.agreement:
            raise AssertionError(f"{row.name}: the answer is {gap:.1e} from that of {row.beside}")
    ratio = other.warm / ours.warm
    return cells + [
        f"**{ratio:.3g}**",
        f"{other.first / ours.first:.2g}",
        f"{other.megabytes:.0f}",
    ]


def main(words: list[str]) -> None:
    header = ["Work", "Warm, s", "First, s", "Peak, MB", "Beside", "Speed-up", "On first call"]
    print(hardware(), "\n")
    print(markdown(header + ["Its peak, MB"], []))
    rows = [row for row in _rows() if not words or any(word in row.name for word in words)]
    for row in rows:
        print("|", " | ".join(_compare(row)), "|", flush=True)
    if any(row.prepare is work.subsampled_kernel for row in rows):
        print(
            "\nCG iterations, subsampled kernel:", cg_iterations(work.subsampled_kernel("jaxlat"))
        )


if __name__ == "__main__":
    main(sys.argv[1:])
