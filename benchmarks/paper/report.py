"""The figures and the table that `benchmarks.paper.rates` makes."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jaxlat.plot
from benchmarks.measure import markdown

Rows = list[dict[str, Any]]
TIMED_CASE = "reciprocal q=2.5 alpha=2"
CURVES = {
    "sn_quarter": ("S_n^(1/4)", "k"),
    "classical": ("classical", "C2"),
    "least_squares": ("least squares", "C0"),
    "kernel": ("kernel", "C1"),
    "sn_quarter_subsampled": ("S_n^(1/4), subsampled", "k"),
    "least_squares_subsampled": ("least squares, subsampled", "C0"),
    "kernel_subsampled": ("kernel, subsampled", "C1"),
}
PAPER_RATES = {
    "kink d=2": [0.47, 0.70, 0.70, 1.01, 0.93, 1.37, 1.47],
    "kink d=5": [0.39, 0.52, 0.53, 0.81, 0.77, 1.03, 0.93],
    "reciprocal q=6 alpha=1": [0.47, 0.86, 0.84, 1.41, 0.91, 1.65, 1.89],
    "reciprocal q=6 alpha=2": [0.83, 1.45, 1.50, 1.94, 1.60, 2.79, 2.80],
    "reciprocal q=2.5 alpha=2": [0.39, 0.51, 0.55, 0.89, 0.76, 1.07, 1.02],
}


def _samples(row: dict[str, Any], name: str) -> int:
    return row["size_J" if "subsampled" in name else "n"]


def _curve(rows: Rows, name: str) -> np.ndarray:
    if name.startswith("sn_quarter"):
        return np.array([(_samples(row, name), row["S_n"] ** 0.25) for row in rows]).T
    return np.array([(_samples(row, name), row["l2"][name]) for row in rows if name in row["l2"]]).T


def rate(rows: Rows, name: str) -> float:
    """As in the paper: from the last ten points, and against |J| / ln |J| for subsamples."""
    samples, errors = _curve(rows, name)[:, -10:]
    if "subsampled" in name:
        samples = samples / np.log(samples)
    return -np.polyfit(np.log(samples), np.log(errors), 1)[0]


def _style(name: str) -> dict[str, Any]:
    hollow = {"linestyle": "--", "markerfacecolor": "white"} if "subsampled" in name else {}
    return {"color": CURVES[name][1], "marker": "o", "markersize": 4, **hollow}


def _draw_convergence(cases: dict[str, Rows], path: Path) -> None:
    figure, axes = plt.subplots(3, 2, figsize=(10, 11), layout="constrained")
    for ax, (case, rows) in zip(axes.flat, cases.items(), strict=False):
        for name, (label, _) in CURVES.items():
            jaxlat.plot.convergence(*_curve(rows, name), label=label, ax=ax, **_style(name))
        ax.set_title(case)
        ax.get_legend().remove()
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    figure.savefig(path, dpi=80)


def _draw_cost(rows: Rows, path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    sizes = [row["size_J"] for row in rows]
    for solver in rows[0]["iterations"]:
        axes[0].loglog(sizes, [row["iterations"][solver] for row in rows], "o-", label=solver)
    axes[0].set(xlabel="|J|", ylabel="iterations to 1e-8")
    for ax, price in zip(axes[1:], (0, 0.1), strict=True):
        for name in rows[-1]["seconds"]:
            seconds = [row["seconds"][name] + price * _samples(row, name) for row in rows]
            ax.loglog(seconds, _curve(rows, name)[1], label=CURVES[name][0], **_style(name))
        ax.set(xlabel=f"seconds, with samples at {price} s", ylabel="L2 error")
    axes[0].legend()
    axes[2].legend()
    figure.savefig(path, dpi=80)


def report(rows: Rows, folder: Path) -> None:
    rows = sorted(rows, key=lambda row: row["n"])
    cases = {case: [row for row in rows if row["case"] == case] for case in PAPER_RATES}
    cases = {case: part for case, part in cases.items() if len(part) >= 5}
    folder.mkdir(parents=True, exist_ok=True)
    _draw_convergence(cases, folder / "convergence.png")
    if TIMED_CASE in cases:
        _draw_cost(cases[TIMED_CASE], folder / "cost.png")
        print("Iterations at the largest size:", cases[TIMED_CASE][-1]["iterations"])

    ranges = list(cases.items())
    if (wall := "reciprocal q=6 alpha=2") in cases:  # the paper's curves end near n = 10^5
        ranges.append((wall, [row for row in cases[wall] if row["exponent"] <= 16]))
    table = [
        [case, f"2^{part[-10:][0]['exponent']} to 2^{part[-1]['exponent']}"]
        + [f"{rate(part, c):.2f} ({r:.2f})" for c, r in zip(CURVES, PAPER_RATES[case], strict=True)]
        for case, part in ranges
    ]
    print(markdown(["Case", "n", *(label for label, _ in CURVES.values())], table))
    print(f"Largest relative standard error: {max(row['spread'] for row in rows):.1%}")
    print("Not converged:", [(row["case"], row["n"]) for row in rows if not row["converged"]])
