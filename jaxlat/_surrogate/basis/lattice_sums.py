"""Sums over the points of a subsample for any number of terms, from one FFT of its lattice.

A subsample's points are turns t. On a range u = cos(2 pi t), so there too a factor is a cosine,
and a term of several factors is a sum of waves exp(2 pi i <h, t>).
"""

import numpy as np

from jaxlat._core.numerics import fft
from jaxlat._lattice.designs.lattice import Subsample
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, is_sine


def lattice_sums(design: Subsample, indexed: IndexedTerms, columns: np.ndarray) -> np.ndarray:
    """The sum over the points of each term times each column, on the host."""
    n, z, shift = design.lattice.n, np.asarray(design.lattice.z), np.asarray(design.lattice.shift)
    scattered = np.zeros((n, columns.shape[1]))
    scattered[design.indices] = columns
    spectrum = fft.half_spectrum(scattered)

    levels, coordinates = (
        degree_of(indexed.factors).astype(np.int64),
        coordinate_of(indexed.factors),
    )
    steps = levels * z[coordinates] % n
    phases = np.exp(-2j * np.pi * (levels * shift[coordinates] % 1 - is_sine(indexed.factors) / 4))
    orders, sums = (
        np.count_nonzero(indexed.factor_indices, axis=0),
        np.zeros((len(indexed), columns.shape[1])),
    )
    sums[orders == 0] = spectrum[0].real
    for order in np.unique(orders[orders > 0]):
        members = np.flatnonzero(orders == order)
        first, *others = indexed.factor_indices[:order, None, members]
        m, weights = steps[first], 2 ** (1 - order / 2) * phases[first]
        for other in others:  # a product of two cosines is a sum of two
            m = np.vstack([m + steps[other], m - steps[other]])
            weights = np.vstack([weights * phases[other], weights * phases[other].conj()])
        m %= n
        np.conj(weights, out=weights, where=m > n // 2)
        entries = np.take(spectrum, np.minimum(m, n - m), axis=0)
        sums[members] = np.einsum("wt,wtc->tc", weights, entries).real
    return sums
