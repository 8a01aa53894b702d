"""The conditioning of greedy subsamples beside random ones, and their time and memory.

python -m benchmarks.lattice.greedy [conditioning] [cost]

The errors of fits on them are in `paper_budgets`.
"""

import argparse
import math

import jax
import numpy as np

import jaxlat as jl
from benchmarks.measure import Work, hardware, markdown, measure
from benchmarks.paper import problems

DRAWS = 3  # random subsamples, of which the median counts
COSTED = "reciprocal q=2.5 alpha=2"


def _condition(design: jl.Subsample, freqs: jl.Frequencies) -> float:
    """Of the dense matrix L, from its singular values."""
    angles = 2 * np.pi * np.asarray(design.points()) @ np.asarray(freqs.to_array()).T
    return float(np.linalg.cond(np.exp(1j * angles)))


def _random(lattice: jl.Lattice, size: int) -> list[jl.Subsample]:
    return [jl.subsample(jax.random.key(seed), lattice, size) for seed in range(DRAWS)]


def conditioning() -> None:
    rows = []
    for case, build in problems.PAPER.items():
        space = build().space
        lattice = jl.cbc(space, jl.next_prime(2**16))
        freqs = jl.hyperbolic_cross(space, size=405)
        size = math.ceil(1.25 * len(freqs))
        designs = [jl.greedy_subsample(lattice, freqs, size), *_random(lattice, size)]
        greedy, *random = (_condition(design, freqs) for design in designs)
        bounds = [jl.bounds.computed_bound(space, design, freqs) for design in designs]
        conditions = f"{greedy:.1f}", f"{np.median(random):.1f}"
        certified = f"{bounds[0]:.2g}", f"{np.median(bounds[1:]):.2g}"
        rows.append([case, len(freqs), size, *conditions, *certified])
    header = ["Condition, greedy", "Condition, random", "Bound, greedy", "Bound, random"]
    print(markdown(["Case", "Frequencies", "Points", *header], rows))


def _choose(lattice: tuple[int, np.ndarray], frequencies: bool) -> Work:
    space = problems.PAPER[COSTED]().space
    target = jl.hyperbolic_cross(space, size=1600) if frequencies else space

    def work() -> np.ndarray:
        design = jl.greedy_subsample(jl.Lattice(*lattice), target, 2000)
        return np.asarray(design.indices, np.int32).view(np.int64)  # `measure` keeps 1000 numbers

    return work


def cost() -> None:
    space = problems.PAPER[COSTED]().space
    lattice, freqs = jl.cbc(space, jl.next_prime(2**20)), jl.hyperbolic_cross(space, size=1600)
    rows = []
    for name in (f"{len(freqs)} frequencies", "the space"):
        frequencies = name != "the space"
        taken = measure(_choose, (lattice.n, np.asarray(lattice.z)), frequencies, patience=0)
        design = jl.Subsample(lattice, taken.answer.view(np.int32))
        condition = f"{_condition(design, freqs):.2f}" if frequencies else ""
        rows.append([name, f"{taken.first:.1f}", f"{taken.total_megabytes:.0f}", condition])
    print(f"2000 points from n = {lattice.n}, {COSTED}; {hardware()}")
    print(markdown(["Target", "First call, s", "Peak of the process, MB", "Condition"], rows))


def main() -> None:
    parts = {"conditioning": conditioning, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    if not set(options.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for part in options.parts:
        parts[part]()
        print(flush=True)


if __name__ == "__main__":
    main()
