"""Sums over the points of a subsampled lattice, for any number of terms, from one FFT."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse

from jaxlat._learn.terms import coordinate_of, is_sine, level_of, order_of


class LatticePoints(NamedTuple):
    """The distinct points (k z + offsets + 1/4) / n for k in `indices`.

    The quarter keeps t and -t, which are one point of a box, from both being on the lattice.
    """

    n: int
    z: np.ndarray
    offsets: np.ndarray
    indices: np.ndarray

    def turns(self) -> np.ndarray:
        return ((self.indices[:, None] * self.z + self.offsets) % self.n + 0.25) / self.n

    def spectrum(self, columns: np.ndarray) -> np.ndarray:
        scattered = np.zeros((columns.shape[1], self.n))
        scattered[:, self.indices] = columns.T
        return np.ascontiguousarray(scipy.fft.rfft(scattered, workers=-1).T)

    def correlate(self, terms: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """The sum over the points of each term times each column that gave `spectrum`."""
        return (self._waves(terms) @ spectrum).real

    def synthesise(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        spectrum = (self._waves(terms).T @ (coefficients / 2)).T
        np.conj(spectrum, out=spectrum)
        spectrum[:, [0, -1] if self.n % 2 == 0 else 0] *= 2
        values = scipy.fft.irfft(spectrum, self.n, norm="forward", workers=-1)
        return values[:, self.indices].T

    def _waves(self, terms: np.ndarray) -> scipy.sparse.csr_array:
        """W with term i = Re sum_m W[i, m] exp(-2 pi i k m / n), over 0 <= m <= n / 2."""
        n, orders = self.n, order_of(terms)
        factors, places = np.unique(terms, return_inverse=True)
        places = places.reshape(terms.shape)
        levels, coordinates = level_of(factors), coordinate_of(factors)
        steps = levels * self.z[coordinates] % n
        turns = levels * (4 * self.offsets[coordinates] + 1) % (4 * n) / (4 * n)
        phases = np.exp(-2j * np.pi * (turns - is_sine(factors) / 4))

        ends = np.append(0, np.cumsum(2 ** np.maximum(orders - 1, 0)))
        residues, weights = np.zeros(ends[-1], np.int64), np.ones(ends[-1], complex)
        for order in np.unique(orders[orders > 0]):
            rows = np.flatnonzero(orders == order)
            first, *others = places[rows, :order].T[:, :, None]
            m, w = steps[first], 2 ** (1 - order / 2) * phases[first]
            for other in others:  # a product of two cosines is a sum of two
                m = np.hstack([m + steps[other], m - steps[other]])
                w = np.hstack([w * phases[other], w * phases[other].conj()])
            targets = ends[rows, None] + np.arange(m.shape[1])
            residues[targets], weights[targets] = m % n, w
        np.conj(weights, out=weights, where=residues > n // 2)
        columns = np.minimum(residues, n - residues)
        return scipy.sparse.csr_array((weights, columns, ends), shape=(len(terms), n // 2 + 1))
