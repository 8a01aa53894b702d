"""The rows of L at any points of a lattice, and their quadratic forms at all points at once."""

import numpy as np

from jaxlat._lattice.designs.frequencies import Frequencies, host_residues
from jaxlat._lattice.designs.lattice import Lattice


class Rows:
    """Row k holds exp(2 pi i k m / n) for each residue m = <h, z> mod n.

    For a symmetric set it holds cos + sin of the same angles instead. That is a unitary change of
    basis, and real arithmetic takes a quarter of the time.
    """

    def __init__(self, lattice: Lattice, freqs: Frequencies) -> None:
        n = self.n = lattice.n
        self.real, self.width = freqs.symmetric, len(freqs)
        m = self._residues = host_residues(n, lattice.z, freqs._coordinates, freqs._entries)
        self._differences = ((m[:, None] - m) % n).ravel()
        self._sums = ((m[:, None] + m) % n).ravel() if self.real else None
        waves = np.exp(2j * np.pi / n * np.arange(n))
        self._waves = waves.real + waves.imag if self.real else waves

    def at(self, k: np.ndarray) -> np.ndarray:
        return self._waves[k[:, None] * self._residues % self.n]

    def forms(self, matrix: np.ndarray) -> np.ndarray:
        """a M a* for every row a and a Hermitian M: one FFT of its entries, summed by residue."""
        import scipy.fft

        # Cosines have even weights and sines odd ones, so they can share a real sequence.
        if self._sums is None:
            weights = np.bincount(self._differences, (matrix.real + matrix.imag).ravel(), self.n)
        else:  # (cos a + sin a) (cos b + sin b) = cos(a - b) + sin(a + b)
            sines = np.bincount(self._sums, matrix.ravel(), self.n)
            weights = np.bincount(self._differences, matrix.ravel(), self.n)
            weights += (np.roll(sines[::-1], 1) - sines) / 2
        spectrum = scipy.fft.fft(weights)
        return spectrum.real + spectrum.imag
