"""Print how often 90% intervals cover new values, on tables of real runs and on formulas.

python -m benchmarks.tables.intervals FOLDER [--seeds 0 1]

FOLDER and the seeds are as for `benchmarks.tables`. On the tables, the intervals are compared with
those of a tuned Gaussian process by the interval score of Gneiting and Raftery (2007).
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxlat as jl
from benchmarks.accuracy.problems import OWN, Problem, problems
from benchmarks.measure import markdown
from benchmarks.tables import gaussian_process
from benchmarks.tables.data import Table, read_tables

LEVEL = 0.9
HONEST = (0.8, 0.97)  # the coverages that count as honest
BUDGETS = (64, 256)
TEST_POINTS = 1000


class Verdict(NamedTuple):
    """The fraction of values that some intervals cover, and their mean score. Less is better."""

    coverage: float
    score: float


def judge(lower: np.ndarray, upper: np.ndarray, values: np.ndarray) -> Verdict:
    """Score each interval by its width, plus 2 / (1 - level) times the distance of a miss."""
    distances = np.maximum(lower - values, 0) + np.maximum(values - upper, 0)
    scores = upper - lower + 2 / (1 - LEVEL) * distances
    return Verdict(float(np.mean(distances == 0)), float(np.mean(scores)))


def compare(table: Table) -> tuple[Verdict, Verdict]:
    """Judge the intervals of `fit` and of the Gaussian process, on a table with one output."""
    plan = jl.Plan.from_points(jl.Box(table.lower, table.upper), table.points)
    posterior = jl.fit(plan, table.values[:, 0]).posterior()
    ours = np.asarray(posterior.interval(table.test_points, LEVEL))
    theirs = stats.norm.interval(LEVEL, *gaussian_process.predict(table))
    values = table.test_values[:, 0]
    return judge(ours[0], ours[1], values), judge(theirs[0], theirs[1], values)


def cover_formula(problem: Problem, budget: int) -> float:
    """Return the coverage of the intervals for the function itself, at points from its law."""
    posterior = jl.approximate(problem.f, problem.domain, budget).posterior()
    x = problem.random_points(TEST_POINTS)
    lower, upper = np.asarray(posterior.interval(x, LEVEL, noise=False))
    return judge(lower, upper, np.asarray(problem.f(x))).coverage


def summarise(name: str, coverages: list[float]) -> list[object]:
    """Return one row of the report."""
    least, most = HONEST
    honest = np.mean([least <= coverage <= most for coverage in coverages])
    figures = (np.median(coverages), min(coverages), honest)
    return [name, len(coverages), *(f"{figure:.0%}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)

    rows = []
    for seed in arguments.seeds:
        pairs = [
            compare(table.only(output))
            for table in read_tables(arguments.folder, seed)
            for output in range(table.values.shape[1])
        ]
        rows.append(summarise(f"Tables, seed {seed}", [ours.coverage for ours, _ in pairs]))
        rows.append(summarise("The Gaussian process", [theirs.coverage for _, theirs in pairs]))
        ratio = np.median([theirs.score / ours.score for ours, theirs in pairs])
        print(f"Seed {seed}: the process's interval score is {ratio:.2f} times ours in the median")
    for budget in BUDGETS:
        coverages = [cover_formula(problem, budget) for problem in problems(*OWN)]
        rows.append(summarise(f"Formulas, {budget} samples", coverages))
    print(markdown(["Problems", "Fits", "Median coverage", "Least", "Within 80 to 97%"], rows))


if __name__ == "__main__":
    main()
