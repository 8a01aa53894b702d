"""Print how often `tol=` keeps its word, and what a plan loses by growing.

python -m benchmarks.surrogate.growing [problems]
"""

import sys
import warnings

import jax
import numpy as np

import jaxlat as jl
from benchmarks.accuracy.problems import Problem, problems
from benchmarks.measure import hardware
from jaxlat._sampling.stages import stage_sizes

GROUPS = "simulators", "dense", "uqtestfuns", "distributions"
CAP = 256
TOLERANCES = 3e-2, 3e-3  # times the standard deviation


class Counted:
    def __init__(self, problem: Problem) -> None:
        self.f, self.count = problem.f, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.count += len(x)
        return self.f(x)


def grown(problem: Problem, tol: float, key: jax.Array) -> tuple[int, float, bool]:
    """The samples that a run took, its true error, and whether it claimed to meet `tol`."""
    f = Counted(problem)
    s = jl.approximate(f, problem.domain, CAP, tol=tol * problem.scale, key=key)
    return f.count, problem.error(s), bool(s.error_estimate <= tol * problem.scale)


def main(count: int = 20) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # of the cap, which the table shows
    every = problems(*GROUPS)
    chosen = np.unique(np.linspace(0, len(every) - 1, count).round().astype(int))
    kept, capped, ratios = [], 0, []
    print(hardware(), "", "| Problem | tol | Samples | Error / tol | Grown / fresh |", sep="\n")
    print("|---|---|---|---|---|")
    for place in chosen:
        problem, key, fresh = every[place], jax.random.key(place), {}
        for tol in TOLERANCES:
            samples, error, met = grown(problem, tol, key)
            first = next(stage_sizes(problem.dim, 0, CAP, None))
            if samples > first and samples not in fresh:  # or else nothing has grown
                fresh[samples] = problem.error(
                    jl.approximate(problem.f, problem.domain, samples, key=key)
                )
                ratios.append(error / fresh[samples])
            kept += [error < 2 * tol] * met
            capped += not met
            ratio = f"{error / fresh[samples]:.2f}" if samples in fresh else ""
            size = f"{samples}{'' if met else ', the cap'}"
            print(
                f"| {problem.name} | {tol:g} | {size} | {error / tol:.2g} | {ratio} |", flush=True
            )
    print(f"\n{sum(kept)} of the {len(kept)} runs that met tol had a true error under twice tol.")
    print(f"{capped} more reached the cap of {CAP} first, and warned.")
    print(f"Grown over fresh error: a median of {np.median(ratios):.2f} in {len(ratios)} pairs.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
