"""Print the errors of `fit` on tables of real runs, beside those of a tuned Gaussian process.

python -m benchmarks.tables FOLDER [--seeds 0 1]

FOLDER holds clones of the repositories that `data` names. A seed chooses the rows that are fitted.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxlat as jl
from benchmarks.measure import hardware, markdown
from benchmarks.tables import gaussian_process
from benchmarks.tables.data import Table, read_tables

CAP = 10  # on each ratio in the geometric mean, so that no single output decides it


class Outcome(NamedTuple):
    """One output's errors over its spread, the seconds of `fit`, and whether it was called poor."""

    table: str
    process: float
    alone: float
    together: float
    seconds: float
    called_poor: bool


def measure(table: Table) -> list[Outcome]:
    """Fit each output alone by both methods, and all outputs together by `fit`."""
    plan = jl.Plan.from_points(jl.Box(table.lower, table.upper), table.points)
    together = None
    if table.values.shape[1] > 1:
        together = table.errors(jl.fit(plan, table.values)(table.test_points))
    outcomes = []
    for output in range(table.values.shape[1]):
        one = table.only(output)
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            surrogate = jl.fit(plan, one.values[:, 0])
        seconds = time.perf_counter() - start
        alone = one.errors(surrogate(table.test_points)).item()
        outcome = Outcome(
            table=table.name,
            process=one.errors(gaussian_process.predict(one).mean).item(),
            alone=alone,
            together=alone if together is None else together[output],
            seconds=seconds,
            called_poor=any("explains little" in str(warning.message) for warning in caught),
        )
        outcomes.append(outcome)
    return outcomes


def summarise(name: str, outcomes: list[Outcome]) -> list[object]:
    """Return one row of the report."""
    ratios = np.array([outcome.process / outcome.alone for outcome in outcomes])
    return [
        name,
        len(outcomes),
        f"{np.median([outcome.alone for outcome in outcomes]):.2g}",
        f"{np.exp(np.log(np.minimum(ratios, CAP)).mean()):.2f}",
        f"{ratios.min():.2f}",
        f"{np.median([outcome.together / outcome.alone for outcome in outcomes]):.2f}",
        f"{np.median([outcome.seconds for outcome in outcomes]):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)

    tables = [table for seed in arguments.seeds for table in read_tables(arguments.folder, seed)]
    outcomes = [outcome for table in tables for outcome in measure(table)]
    names = dict.fromkeys(outcome.table for outcome in outcomes)
    rows = [summarise(name, [o for o in outcomes if o.table == name]) for name in names]
    header = [
        "Table",
        "Fits",
        "Median error of `fit`",
        "Process over `fit`",
        "Least of those ratios",
        "All outputs over each alone",
        "Seconds for an output",
    ]
    print(hardware())
    print(markdown(header, [*rows, summarise("All", outcomes)]))
    wrongly_poor = sum(outcome.called_poor and outcome.alone**2 < 0.5 for outcome in outcomes)
    print(f"\nFits that explain half the variance and were called poor: {wrongly_poor}")


if __name__ == "__main__":
    main()
