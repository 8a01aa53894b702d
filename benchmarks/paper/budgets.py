"""The paper's five cases at equal numbers of samples: full lattices, random and greedy subsamples.

    python -m benchmarks.paper.budgets [--cases WORD ...] [--results FILE] [--figures FOLDER]

Each finished budget is appended to the results file, so a rerun goes on where it stopped.
"""

import functools
import math
import warnings
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxlat as jl
from benchmarks.measure import markdown
from benchmarks.paper import problems, rates

BUDGETS = (251, 509, 1021)  # primes, as the paper's lattice sizes are
LARGE = jl.next_prime(2**18)
DRAWS = 3  # random subsamples, of which the median counts
STYLES = {
    "kernel, full lattice": {"color": "k"},
    "kernel, random": {"color": "C1", "linestyle": "--", "markerfacecolor": "white"},
    "kernel, greedy": {"color": "C1"},
    "least squares, random": {"color": "C0", "linestyle": "--", "markerfacecolor": "white"},
    "least squares, greedy": {"color": "C0"},
}
GAINS = {
    "Kernel: random over greedy": ("kernel, random", "kernel, greedy"),
    "Full lattice over greedy least squares": ("kernel, full lattice", "least squares, greedy"),
}


@functools.cache
def _large_lattice(case: str) -> jl.Lattice:
    return jl.cbc(problems.PAPER[case]().space, LARGE)


def _size_for(budget: int) -> int:
    """The least prime n for which the paper's sqrt(n) ln n reaches the budget."""
    n = 2
    while math.sqrt(n) * math.log(n) <= budget - 1:
        n = jl.next_prime(n)
    return n


def experiment(case: str, budget: int) -> dict[str, Any]:
    space, f = problems.PAPER[case]()
    large, spreads = _large_lattice(case), []

    def error(model: jl.KernelModel | jl.FourierModel, n: int) -> float:
        if not model.info.converged:
            raise RuntimeError(f"a fit did not converge for {case} with {budget} samples")
        found = jl.l2_error(jax.random.key(0), model, f, shifts=50 if n < LARGE else 2)
        spreads.append(float(found.standard_error / found.value))
        return float(found.value)

    def kernel(design: jl.Lattice | jl.Subsample, n: int = LARGE) -> float:
        return error(jl.fit_kernel(space, design, f(design.points())), n)

    def least_squares(design: jl.Subsample, freqs: jl.Frequencies) -> float:
        return error(jl.fit_least_squares(design, freqs, f(design.points())), design.lattice.n)

    def draws(lattice: jl.Lattice) -> list[jl.Subsample]:
        return [jl.subsample(jax.random.key(seed), lattice, budget) for seed in range(DRAWS)]

    errors = {
        "kernel, full lattice": kernel(jl.cbc(space, budget), budget),
        "kernel, random": np.median([kernel(design) for design in draws(large)]),
        "kernel, greedy": kernel(jl.greedy_subsample(large, space, budget)),
    }
    lattice = jl.cbc(space, _size_for(budget))
    with warnings.catch_warnings(action="ignore"):  # an empty set leaves a gap in the table
        set_b = jl.reconstructing_set(space, lattice)
    if len(set_b):
        found = [least_squares(design, set_b) for design in draws(lattice)]
        errors["least squares, random"] = np.median(found)
    cross = jl.hyperbolic_cross(space, size=4 * budget // 5)
    if jl.is_reconstructing(large, cross):
        design = jl.greedy_subsample(large, cross, budget)
        errors["least squares, greedy"] = least_squares(design, cross)
    return {"case": case, "budget": budget, "l2": errors, "spread": max(spreads)}


def report(rows: list[dict[str, Any]], folder: Path) -> None:
    def cells(errors: dict[str, float]) -> list[str]:
        least = min(errors.values())
        texts = {name: f"**{e:.2e}**" if e == least else f"{e:.2e}" for name, e in errors.items()}
        gains = [f"{errors[a] / errors[b]:.2f}" if b in errors else "–" for a, b in GAINS.values()]
        return [*(texts.get(name, "–") for name in STYLES), *gains]

    rows = sorted(rows, key=lambda row: (list(problems.PAPER).index(row["case"]), row["budget"]))
    header = ["Case", "Samples", *map(str.capitalize, STYLES), *GAINS]
    print(markdown(header, ([row["case"], row["budget"], *cells(row["l2"])] for row in rows)))
    print(f"Largest relative standard error: {max(row['spread'] for row in rows):.1%}")

    figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    for ax, case in zip(axes.flat, problems.PAPER, strict=False):
        for name, style in STYLES.items():
            part = [row for row in rows if row["case"] == case and name in row["l2"]]
            curve = [row["budget"] for row in part], [row["l2"][name] for row in part]
            jl.plot.convergence(*curve, label=name, ax=ax, **style)
        ax.set_title(case)
        ax.set_xticks(BUDGETS, map(str, BUDGETS))
        ax.set_xticks([], minor=True)
        ax.get_legend().remove()
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "budgets.png", dpi=80)


def main() -> None:
    options = rates.parsed_options(__doc__, "paper_budgets.jsonl")
    rows = rates.recorded(experiment, dict.fromkeys(problems.PAPER, BUDGETS), "budget", options)
    report(rows, options.figures)


if __name__ == "__main__":
    main()
