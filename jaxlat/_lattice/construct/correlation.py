"""Cyclic correlations of any length, on the host."""

import math

import numpy as np
import scipy  # loads scipy.fft at its first use

from jaxlat._core.numerics.primes import factorise, is_smooth, next_smooth
from jaxlat._core.tracing.modes import epsilon

_LEAST_FOLDED = 2**13  # a shorter transform fits in cache as it is


class _RealFFT:
    """A real FFT over all axes of `shape`, with the frequencies in an order of its own.

    One long axis is folded into a matrix, whose short transforms fit in cache and run in parallel.
    That is the four-step FFT (Bailey, 1990) without its last transposition: transform the columns,
    multiply entry (a, b) by the twiddle factor exp(-2 pi i a b / size), and transform the rows.
    """

    def __init__(self, shape: list[int]) -> None:
        self.shape = shape
        self.rows = 1
        self.twiddles = None
        size = math.prod(shape)
        if size == max(shape) and size >= _LEAST_FOLDED:
            for p, exponent in factorise(size).items():
                self.rows *= p ** (exponent // 2)
            phases = np.outer(np.arange(self.rows // 2 + 1), np.arange(size // self.rows)) / size
            self.twiddles = np.exp(-2j * np.pi * phases)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return the spectrum of a real array."""
        if self.twiddles is None:
            return scipy.fft.rfftn(x)
        spectrum = scipy.fft.rfft(x.reshape(self.rows, -1), axis=0, workers=-1)
        spectrum *= self.twiddles
        return scipy.fft.fft(spectrum, overwrite_x=True, workers=-1)

    def invert_conjugate(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the real array whose spectrum is the conjugate of this one, and overwrite it."""
        if self.twiddles is None:
            return scipy.fft.irfftn(spectrum.conj(), self.shape)
        spectrum = scipy.fft.fft(spectrum, norm="forward", overwrite_x=True, workers=-1)
        spectrum *= self.twiddles
        np.conj(spectrum, out=spectrum)
        return scipy.fft.irfft(spectrum, self.rows, axis=0, workers=-1).reshape(self.shape)


class Correlation:
    """The correlation of two arrays with a cyclic grid w and with its square, by FFT.

    For every shift e of the grid it computes

        c[e] = sum_a x[0][a] (w[a + e] - mean(w)) + x[1][a] (w[a + e]^2 - mean(w^2)).

    The means would add the same to every shift, and only rounding to the differences. An axis whose
    length is slow to transform is padded to a quick one, at least twice as long.
    """

    def __init__(self, w: np.ndarray) -> None:
        self.shape = w.shape
        sizes = [size if is_smooth(size) else 2 * next_smooth(size) for size in w.shape]
        self.fft = _RealFFT(sizes)
        padding = [(0, padded - size) for padded, size in zip(sizes, w.shape, strict=True)]
        tables = [table - table.mean() for table in (w, w * w)]
        self.norms = [math.sqrt(np.mean(table**2)) for table in tables]
        self.conjugate_spectra = [
            self.fft.forward(np.pad(table, padding, "wrap")).conj() for table in tables
        ]
        self.padded = np.zeros(sizes)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return c for x of shape (2, w.size), and the standard deviation of its rounding error."""
        corner = tuple(slice(size) for size in self.shape)

        def correlate_row(row: int) -> np.ndarray:
            self.padded[corner] = x[row].reshape(self.shape)
            spectrum = self.fft.forward(self.padded)
            spectrum *= self.conjugate_spectra[row]
            return spectrum

        spectrum = correlate_row(0)
        spectrum += correlate_row(1)
        magnitude = np.sqrt(np.einsum("ij,ij->i", x, x)) @ self.norms
        result = self.fft.invert_conjugate(spectrum)[corner]
        return result, epsilon(np.float64) * float(magnitude)
