"""Approximation of functions of many variables on full and subsampled rank-1 lattices.

"The paper" in the docstrings is Bartel, Gilbert, Kuo and Sloan, arXiv:2506.07729.
"""

import importlib
from typing import TYPE_CHECKING

from jaxlat._core.numerics.primes import next_prime
from jaxlat._lattice.construct.cbc import cbc
from jaxlat._lattice.construct.cross import classical_set, hyperbolic_cross, reconstructing_set
from jaxlat._lattice.construct.greedy.subsample import greedy_subsample
from jaxlat._lattice.construct.reconstructing import is_reconstructing, reconstructing_lattice
from jaxlat._lattice.construct.s_n import s_n
from jaxlat._lattice.designs.frequencies import Frequencies
from jaxlat._lattice.designs.lattice import Lattice, Subsample, subsample
from jaxlat._lattice.fit.error import l2_error
from jaxlat._lattice.fit.fourier_model import FourierModel
from jaxlat._lattice.fit.kernel import KernelModel, fit_kernel
from jaxlat._lattice.fit.least_squares import fit_classical, fit_least_squares
from jaxlat._lattice.operators.lfft import lfft, lfft_adjoint
from jaxlat._lattice.operators.lsqr import lsqr
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights, SPODWeights

# Imported at their first use, so that the paper's methods start without them.
_SUBMODULES = "bounds", "plot", "testfunctions"
_HOMES = {
    "Basis": "_surrogate.basis.basis",
    "basis": "_surrogate.basis.basis",
    "Box": "_surrogate.domain.domains",
    "Categories": "_surrogate.domain.discrete",
    "Inputs": "_surrogate.domain.domains",
    "Torus": "_surrogate.domain.domains",
    "load": "_io.storage",
    "save": "_io.storage",
    "read_lattice": "_io.vectors",
    "write_lattice": "_io.vectors",
    "approximate": "_sampling.approximate",
    "fit": "_surrogate.fit",
    "fit_surrogate": "_surrogate.fit_surrogate",
    "Plan": "_surrogate.plans.plan",
    "plan": "_surrogate.plans.plan",
    "Posterior": "_surrogate.model.posterior",
    "Surrogate": "_surrogate.model.surrogate",
    "likelihood_loss": "_tuning.losses",
    "loo_loss": "_tuning.losses",
    "tune_weights": "_tuning.tuning",
}

if TYPE_CHECKING:
    from jaxlat import bounds as bounds
    from jaxlat import plot as plot
    from jaxlat import testfunctions as testfunctions
    from jaxlat._io.storage import load, save
    from jaxlat._io.vectors import read_lattice, write_lattice
    from jaxlat._sampling.approximate import approximate
    from jaxlat._surrogate.basis.basis import Basis, basis
    from jaxlat._surrogate.domain.discrete import Categories
    from jaxlat._surrogate.domain.domains import Box, Inputs, Torus
    from jaxlat._surrogate.fit import fit
    from jaxlat._surrogate.fit_surrogate import fit_surrogate
    from jaxlat._surrogate.model.posterior import Posterior
    from jaxlat._surrogate.model.surrogate import Surrogate
    from jaxlat._surrogate.plans.plan import Plan, plan
    from jaxlat._tuning.losses import likelihood_loss, loo_loss
    from jaxlat._tuning.tuning import tune_weights
else:

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"jaxlat.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxlat' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"jaxlat.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        private = (name for name in globals() if name.startswith("_"))
        return sorted({*__all__, *_SUBMODULES, *private})


__version__ = "0.3.0"

__all__ = [
    "Basis",
    "Box",
    "Categories",
    "FourierModel",
    "Frequencies",
    "Inputs",
    "KernelModel",
    "Korobov",
    "Lattice",
    "PODWeights",
    "Plan",
    "Posterior",
    "ProductWeights",
    "SPODWeights",
    "Subsample",
    "Surrogate",
    "Torus",
    "approximate",
    "basis",
    "cbc",
    "classical_set",
    "fit",
    "fit_classical",
    "fit_kernel",
    "fit_least_squares",
    "fit_surrogate",
    "greedy_subsample",
    "hyperbolic_cross",
    "is_reconstructing",
    "l2_error",
    "lfft",
    "lfft_adjoint",
    "likelihood_loss",
    "load",
    "loo_loss",
    "lsqr",
    "next_prime",
    "plan",
    "read_lattice",
    "reconstructing_lattice",
    "reconstructing_set",
    "s_n",
    "save",
    "subsample",
    "tune_weights",
    "write_lattice",
]
