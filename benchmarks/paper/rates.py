"""Repeat the paper's experiments, and print the fitted rates beside the paper's.

    python -m benchmarks.paper.rates [--cases WORD ...] [--results FILE] [--figures FOLDER]

Each finished size is appended to the results file, so a rerun goes on where it stopped.
"""

import argparse
import functools
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlat as jl
from benchmarks.lattice import baselines
from benchmarks.measure import cg_iterations, timed
from benchmarks.paper import problems, report

EXPONENTS = {
    "kink d=2": range(13, 23),
    "kink d=5": range(14, 24),
    "reciprocal q=6 alpha=1": range(11, 21),
    "reciprocal q=6 alpha=2": range(7, 21),
    "reciprocal q=2.5 alpha=2": range(11, 21),
}
TIMED_CASE = report.TIMED_CASE


def _iterations(space: jl.Korobov, design: jl.Subsample, freqs: jl.Frequencies, y: Any) -> Any:
    tol = baselines.TOLERANCE
    forward = jax.tree_util.Partial(jl.lfft, design, freqs)
    adjoint = jax.tree_util.Partial(jl.lfft_adjoint, design, freqs)
    fit = functools.partial(jl.fit_kernel, space, design, y, tol=tol)
    return {
        "LSQR": int(jl.lsqr(forward, adjoint, y, tol=tol)[1].iterations),
        "plain CG": cg_iterations(lambda: fit(precondition=False)),
        "preconditioned CG": cg_iterations(fit),
    }


def experiment(case: str, exponent: int) -> dict[str, Any]:
    jax.clear_caches()  # no two sizes share a program
    space, f = problems.PAPER[case]()
    n, key = jl.next_prime(2**exponent), jax.random.key(exponent)
    lattice = jl.cbc(space, n)
    design = jl.subsample(key, lattice)
    with warnings.catch_warnings(action="ignore"):  # empty sets are recorded as such
        set_a, set_b = jl.classical_set(space, lattice), jl.reconstructing_set(space, lattice)
    full = f(lattice.points())
    few = full[design.indices]
    fits = {
        "kernel": lambda: jl.fit_kernel(space, lattice, full),
        "kernel_subsampled": lambda: jl.fit_kernel(space, design, few),
    }
    if len(set_a):
        fits["classical"] = lambda: jl.fit_classical(lattice, set_a, full)
    if len(set_b):
        fits["least_squares"] = lambda: jl.fit_least_squares(lattice, set_b, full)
    if 0 < len(set_b) <= design.size:
        fits["least_squares_subsampled"] = lambda: jl.fit_least_squares(design, set_b, few)

    # The paper takes 50 shifts. A large lattice is as accurate with fewer.
    shifts = int(np.clip(2**21 // 2**exponent, 3, 50))
    models = {name: fit() for name, fit in fits.items()}
    errors = {name: jl.l2_error(key, model, f, shifts=shifts) for name, model in models.items()}
    row = {
        "case": case,
        "exponent": exponent,
        "n": n,
        "size_J": design.size,
        "size_B": len(set_b),
        "S_n": (2 * jl.bounds.reconstruction_radius(space, lattice)) ** -2,
        "l2": {name: float(error.value) for name, error in errors.items()},
        "spread": max(float(error.standard_error / error.value) for error in errors.values()),
        "converged": all(bool(model.info.converged) for model in models.values()),
    }
    if case == TIMED_CASE:
        construction = timed(lambda: jl.cbc(space, n))[0]
        search = timed(lambda: jl.classical_set(space, lattice))[0]
        row["seconds"] = {
            name: construction + search * ("kernel" not in name) + timed(fit)[0]
            for name, fit in fits.items()
        }
        row["iterations"] = _iterations(space, design, set_b, few)
    return row


def parsed_options(description: str, results: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", nargs="*", default=[""], help="run cases that contain a word")
    parser.add_argument("--results", type=Path, default=Path("benchmarks/results", results))
    parser.add_argument("--figures", type=Path, default=Path("docs/figures"))
    return parser.parse_args()


def recorded(
    run: Callable[[str, int], dict[str, Any]],
    sizes: Mapping[str, Iterable[int]],
    field: str,
    options: argparse.Namespace,
) -> report.Rows:
    """The rows of the results file, after running what it lacks. `field` holds a row's size."""
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    # What follows the last newline was cut off while being written.
    lines = options.results.read_text().split("\n")[:-1]
    options.results.write_text("".join(line + "\n" for line in lines))
    rows = [json.loads(line) for line in lines]
    done = {(row["case"], row[field]) for row in rows}
    for case in sizes:
        for size in sizes[case]:
            if (case, size) not in done and any(word in case for word in options.cases):
                seconds, row = timed(functools.partial(run, case, size))
                with options.results.open("a") as file:
                    file.write(json.dumps(row) + "\n")
                rows.append(row)
                print(f"{case}, {field} {size}: {seconds:.0f} s", flush=True)
    return rows


def main() -> None:
    options = parsed_options(__doc__, "paper.jsonl")
    report.report(recorded(experiment, EXPONENTS, "exponent", options), options.figures)


if __name__ == "__main__":
    main()
