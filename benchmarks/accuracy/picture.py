"""Each peer's error over jaxlat's on the boxes: a dot for each problem, and a bar at the median."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy.problems import Problem
from benchmarks.accuracy.report import BOX_BUDGETS, BOX_PEERS, BOX_SECTIONS, ratios
from benchmarks.accuracy.results import Results

LABELS = ("Gaussian process", "OpenTURNS", "smolyax", "smolyax, told the anisotropy")
LIMITS = 1e-2, 1e4


def draw(problems: list[Problem], results: Results) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    present = {problem.group for problem in problems}
    sections = {name: groups for name, groups in BOX_SECTIONS.items() if present & set(groups)}
    (panels,) = figure.subplots(1, len(sections), sharey=True, squeeze=False)
    for axes, (section, groups) in zip(panels, sections.items(), strict=True):
        own = [problem for problem in problems if problem.group in groups]
        for index, (peer, label) in enumerate(zip(BOX_PEERS, LABELS, strict=True)):
            axes.plot([], [], "o", color=f"C{index}", label=label)
            for place, budget in enumerate(BOX_BUDGETS):
                found = list(ratios(own, results, ("jaxlat", budget), (peer, budget)).values())
                if found:
                    centre = place + 0.2 * (index - 1.5)
                    x = centre + np.linspace(-0.05, 0.05, len(found))
                    axes.scatter(x, np.clip(found, *LIMITS), 16, f"C{index}", alpha=0.6, lw=0)
                    axes.hlines(
                        np.clip(np.median(found), *LIMITS), centre - 0.09, centre + 0.09, "k"
                    )
        axes.axhline(1, color="gray", linewidth=0.8)
        axes.set_xticks(range(len(BOX_BUDGETS)), map(str, BOX_BUDGETS))
        axes.set(title=f"{section}: {len(own)} problems", xlabel="samples", yscale="log")
        axes.set(xlim=(-0.5, len(BOX_BUDGETS) - 0.5), ylim=(LIMITS[0] / 1.3, LIMITS[1] * 1.3))
    panels[0].set_ylabel("peer's error / jaxlat's (above 1, jaxlat wins)")
    figure.legend(
        handles=panels[0].get_legend_handles_labels()[0],
        loc="outside lower center",
        ncols=len(LABELS),
        frameon=False,
        title="Bars are medians. Ratios beyond the axis are drawn at its end.",
    )
    return figure
