"""Print the error from guided points over that from even ones, as a plan grows by half at a time.

python -m benchmarks.surrogate.guided [step]

With a step, only every step-th problem is run.
"""

import sys
import warnings

import jax
import numpy as np

import jaxlat as jl
from benchmarks.accuracy.problems import Problem, problems

GROUPS = "simulators", "dense", "uqtestfuns", "distributions"
SIZES = 32, 48, 72, 108
TEST_POINTS = 2048
CLEARLY = 1.25


def fit_on(problem: Problem, plan: jl.Plan) -> jl.Surrogate:
    return jl.fit(plan, problem.f(plan.points()))


def error_ratio(problem: Problem) -> float:
    """Return the error of the last guided plan over that of an even plan of its size."""
    first = jl.plan(problem.domain, SIZES[0], design="even")
    guided = first
    for size in SIZES[1:]:
        guided = guided.extended(size, guide=fit_on(problem, guided))
    even = first.extended(SIZES[-1])
    errors = [problem.error(fit_on(problem, plan), TEST_POINTS) for plan in (guided, even)]
    return errors[0] / errors[1]


def main(step: int = 1) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    ratios = []
    for problem in problems(*GROUPS)[::step]:
        ratios.append(error_ratio(problem))
        print(f"{problem.name:28} d = {problem.dim:3} {ratios[-1]:8.2f}", flush=True)
    wins = np.count_nonzero(np.array(ratios) < 1 / CLEARLY)
    losses = np.count_nonzero(np.array(ratios) > CLEARLY)
    print(f"median {np.median(ratios):.2f}: {wins} wins and {losses} losses of {len(ratios)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
