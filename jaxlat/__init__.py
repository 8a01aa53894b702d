"""Approximation of functions of many variables on full and subsampled rank-1 lattices."""

from jaxlat import bounds, plot, testfunctions
from jaxlat._construct.cbc import cbc
from jaxlat._construct.cross import classical_set, hyperbolic_cross, reconstructing_set
from jaxlat._construct.reconstructing import is_reconstructing, reconstructing_lattice
from jaxlat._construct.s_n import s_n
from jaxlat._designs.frequencies import Frequencies
from jaxlat._designs.lattice import Lattice, Subsample, subsample
from jaxlat._fit.error import l2_error
from jaxlat._fit.fourier_model import FourierModel
from jaxlat._fit.kernel import KernelModel, fit_kernel
from jaxlat._fit.least_squares import fit_classical, fit_least_squares
from jaxlat._learn.losses import likelihood_loss, loo_loss
from jaxlat._learn.tuning import tune_weights
from jaxlat._numerics.primes import next_prime
from jaxlat._operators.lfft import lfft, lfft_adjoint
from jaxlat._operators.lsqr import lsqr
from jaxlat._spaces.korobov import Korobov
from jaxlat._spaces.weights import PODWeights, ProductWeights, SPODWeights

__version__ = "0.1.0"
