"""Print the error of `approximate` and of its peers from the same number of samples.

python -m benchmarks.accuracy [jaxlat] [fastgps] [smolyax] [openturns]
"""

import functools
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxlat as jl
from benchmarks import problems
from benchmarks.measure import hardware, markdown, timed

TEST_POINTS = 2**15
TIME_LIMIT = 240  # seconds for one OpenTURNS fit


class Case(NamedTuple):
    f: Callable[[np.ndarray], Any]
    domain: jl.Box
    budget: int

    def test_points(self, count: int = TEST_POINTS) -> np.ndarray:
        shape = count, self.domain.dim
        return np.random.default_rng(1).uniform(self.domain.lower, self.domain.upper, shape)

    def error(self, predict: Callable[[np.ndarray], Any], count: int = TEST_POINTS) -> float:
        x = self.test_points(count)
        return float(np.sqrt(np.mean((np.ravel(predict(x)) - np.asarray(self.f(x))) ** 2)))


def _on_torus(problem: problems.Problem, change: str = "") -> Case:
    dim, random = problem.space.dim, np.random.default_rng(2)
    order = random.permutation(dim) if change == "shuffled" else np.arange(dim)
    shift = random.random(dim) * (change == "shifted")
    return Case(lambda x: problem.f(x[:, order] + shift), jl.Torus(dim), 4096)


def _on_box(name: str) -> Case:
    """Unbounded inputs are cut at their 0.1% quantiles, and f is scaled to unit deviation."""
    import uqtestfuns

    f = getattr(uqtestfuns, name)()
    bounds = [
        marginal.parameters
        if marginal.distribution == "uniform"
        else marginal.icdf(np.array([1e-3, 1 - 1e-3]))
        for marginal in f.prob_input.marginals
    ]
    case = Case(f, jl.Box(*np.transpose(bounds)), 1024)
    deviation = f(case.test_points()).std()
    return case._replace(f=lambda x: f(x) / deviation)


TORUS = {
    "kink d=2": problems.kink(2),
    "kink d=5": problems.kink(5),
    "reciprocal d=100, q=6": problems.reciprocal(6, 2),
    "reciprocal d=100, q=2.5": problems.reciprocal(2.5, 2),
}
BOXES = ["Borehole", "Piston", "WingWeight", "OTLCircuit", "Ishigami"]
CASES = {name: functools.partial(_on_torus, problem) for name, problem in TORUS.items()}
for _name, _problem in TORUS.items():
    for _change in ["shifted"] + ["shuffled"] * ("reciprocal" in _name):
        CASES[f"{_name}, {_change}"] = functools.partial(_on_torus, _problem, _change)
CASES |= {name: functools.partial(_on_box, name) for name in BOXES}


def jaxlat(name: str) -> str:
    """The median error of three keys, the range of estimate over error, and the longest fit."""
    case, errors, ratios, times = CASES[name](), [], [], []
    for seed in range(1 if "shifted" in name else 3):
        key = jax.random.key(seed)
        seconds, surrogate = timed(functools.partial(jl.approximate, *case, key=key))
        errors.append(case.error(surrogate))
        ratios.append(float(surrogate.error_estimate) / errors[-1])
        times.append(seconds)
    return f"{np.median(errors):.1e} ({min(ratios):.1f} to {max(ratios):.1f}; {max(times):.0f} s)"


def fastgps(name: str) -> str:
    """Its default lattice and optimiser, at the best alpha. It predicts slowly at d=100."""
    if name not in TORUS:
        return ""
    import qmcpy
    import torch
    from fastgps import FastGPLattice

    torch.set_default_dtype(torch.float64)
    case, errors = CASES[name](), []
    dim = case.domain.dim
    for alpha in (1, 2, 3):
        kernel = qmcpy.KernelShiftInvar(dim, alpha=alpha, torchify=True)
        model = FastGPLattice(kernel, seqs=qmcpy.Lattice(dim, seed=0))
        model.add_y_next(torch.tensor(np.array(case.f(model.get_x_next(case.budget).numpy()))))
        model.fit(iterations=500, verbose=0)

        def predict(x: np.ndarray, model: Any = model) -> np.ndarray:
            return torch.cat([model.post_mean(part) for part in torch.tensor(x).split(32)]).numpy()

        errors.append(case.error(predict, 4096 if dim < 10 else 256))
    return f"{np.nanmin(errors):.1e}"


def smolyax(name: str) -> str:
    """The largest sparse grid of Leja nodes within the budget, with no anisotropy given."""
    if name not in BOXES:
        return ""
    from smolyax import indices, interpolation, nodes

    case = CASES[name]()
    # Slightly unequal weights let the grid grow a few nodes at a time, up to the budget.
    k = np.linspace(1, 1.05, case.domain.dim)
    t = indices.find_approximate_threshold(k, case.budget, nested=True)
    leja = nodes.Leja(domains=np.column_stack([case.domain.lower, case.domain.upper]))
    model = interpolation.SmolyakBarycentricInterpolator(
        node_gen=leja, k=k, t=t, d_out=1, f=lambda x: case.f(np.atleast_2d(x))
    )
    return f"{case.error(model, 4096):.1e} ({model.n_f_evals} samples)"


def _sparse_chaos(name: str, terms: int) -> float:
    import openturns as ot

    case = CASES[name]()
    ot.RandomGenerator.SetSeed(0)
    marginals = [
        ot.Uniform(a, b) for a, b in zip(case.domain.lower, case.domain.upper, strict=True)
    ]
    distribution = ot.JointDistribution(marginals)
    x = np.array(
        ot.LowDiscrepancyExperiment(ot.SobolSequence(), distribution, case.budget).generate()
    )
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * case.domain.dim)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, terms), ot.LeastSquaresStrategy(selection)
    algorithm = ot.FunctionalChaosAlgorithm(x, case.f(x)[:, None], distribution, *strategies)
    algorithm.run()
    return case.error(algorithm.getResult().getMetaModel(), 4096)


def openturns(name: str) -> str:
    """LARS on Sobol' points, with the most candidate terms that finish within the time limit."""
    if name not in BOXES:
        return ""
    for terms in (700, 300):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                error = pool.apply_async(_sparse_chaos, (name, terms)).get(TIME_LIMIT)
                return f"{error:.1e} ({terms} terms)"
            except multiprocessing.TimeoutError:
                continue
    return "timed out"


def main(words: list[str]) -> None:
    contenders = [
        c for c in (jaxlat, fastgps, smolyax, openturns) if c.__name__ in words or not words
    ]

    def cell(contender: Callable[[str], str], name: str) -> str:
        try:
            return contender(name)
        except ModuleNotFoundError as error:
            return f"absent: {error.name} is not installed"

    print(hardware(), "\n")
    print(markdown(["Function", *(contender.__name__ for contender in contenders)], []))
    for name in CASES:
        print("|", " | ".join([name, *(cell(c, name) for c in contenders)]), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
