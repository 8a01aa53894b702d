"""The rows of L at any points of a lattice, and their quadratic forms at all points at once.

L is the matrix of least squares, with a row for each point and a column for each frequency.
"""

import numpy as np

from jaxlat._lattice.designs.frequencies import Frequencies, host_residues, nonzero_entries
from jaxlat._lattice.designs.lattice import Lattice


class Rows:
    """Row k holds exp(2 pi i k m / n) for each residue m = <h, z> mod n.

    For a symmetric set it holds cos + sin of the same angles instead. That is a unitary change of
    basis, and real arithmetic takes a quarter of the time.
    """

    def __init__(self, lattice: Lattice, freqs: Frequencies) -> None:
        n = lattice.n
        m = host_residues(n, lattice.z, *nonzero_entries(freqs))
        self.n = n
        self.real = freqs.symmetric
        self.width = len(freqs)
        self._residues = m
        self._differences = ((m[:, None] - m) % n).ravel()
        self._sums = ((m[:, None] + m) % n).ravel() if self.real else None
        waves = np.exp(2j * np.pi / n * np.arange(n))
        self._waves = waves.real + waves.imag if self.real else waves

    def at(self, k: np.ndarray) -> np.ndarray:
        """Return the rows at the lattice indices k, of shape (len(k), width)."""
        return self._waves[k[:, None] * self._residues % self.n]

    def quadratic_forms(self, matrix: np.ndarray) -> np.ndarray:
        """Return a M a* for every row a and a Hermitian M.

        For the complex row k it is

            sum_{p, q} M[p, q] exp(2 pi i k (m_p - m_q) / n),

        so one FFT of the entries of M, summed by residue, gives it for all k.
        """
        import scipy.fft

        # Cosines have even coefficients and sines odd ones, so one real sequence holds both.
        if self._sums is None:
            sequence = np.bincount(self._differences, (matrix.real + matrix.imag).ravel(), self.n)
        else:  # (cos a + sin a) (cos b + sin b) = cos(a - b) + sin(a + b)
            sines = np.bincount(self._sums, matrix.ravel(), self.n)
            sequence = np.bincount(self._differences, matrix.ravel(), self.n)
            sequence += (np.roll(sines[::-1], 1) - sines) / 2
        spectrum = scipy.fft.fft(sequence)
        return spectrum.real + spectrum.imag
