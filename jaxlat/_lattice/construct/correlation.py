"""Cyclic correlations of any length, on the host."""

import math

import numpy as np
import scipy  # loads scipy.fft at its first use

from jaxlat._core.numerics.primes import factorise, is_smooth, next_smooth
from jaxlat._core.tracing.modes import epsilon

_LONG = 2**13


class _Transform:
    """A real FFT over all axes of `shape`, with the frequencies in an order of its own.

    One long axis is folded into a matrix, whose short transforms fit in cache and run in parallel.
    """

    def __init__(self, shape: list[int]) -> None:
        self.shape, size = shape, math.prod(shape)
        self.rows, self.twiddles = 1, None
        if size == max(shape) >= _LONG:
            for p, exponent in factorise(size).items():
                self.rows *= p ** (exponent // 2)
            turns = np.outer(np.arange(self.rows // 2 + 1), np.arange(size // self.rows)) / size
            self.twiddles = np.exp(-2j * np.pi * turns)

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.twiddles is None:
            return scipy.fft.rfftn(x)
        spectrum = scipy.fft.rfft(x.reshape(self.rows, -1), axis=0, workers=-1)
        spectrum *= self.twiddles
        return scipy.fft.fft(spectrum, overwrite_x=True, workers=-1)

    def inverse_of_conjugate(self, spectrum: np.ndarray) -> np.ndarray:
        """This overwrites `spectrum`."""
        if self.twiddles is None:
            return scipy.fft.irfftn(spectrum.conj(), self.shape)
        spectrum = scipy.fft.fft(spectrum, norm="forward", overwrite_x=True, workers=-1)
        spectrum *= self.twiddles
        np.conj(spectrum, out=spectrum)
        return scipy.fft.irfft(spectrum, self.rows, axis=0, workers=-1).reshape(self.shape)


class Correlation:
    """x -> sum_a x[0][a] w[a + e] + x[1][a] w[a + e]^2 for all shifts e of a cyclic grid w."""

    def __init__(self, w: np.ndarray) -> None:
        self.shape = w.shape
        sizes = [size if is_smooth(size) else 2 * next_smooth(size) for size in w.shape]
        self.transform = _Transform(sizes)
        wrap = [(0, padded - size) for padded, size in zip(sizes, w.shape, strict=True)]
        # Means add the same to every shift, and only rounding to the differences.
        tables = [table - table.mean() for table in (w, w * w)]
        self.norms = [math.sqrt(np.mean(table**2)) for table in tables]
        self.conjugates = [self.transform.forward(np.pad(t, wrap, "wrap")).conj() for t in tables]
        self.padded = np.zeros(sizes)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The result, and the standard deviation of its rounding error."""
        corner, spectra = tuple(slice(size) for size in self.shape), []
        for row, conjugate in zip(x, self.conjugates, strict=True):
            self.padded[corner] = row.reshape(self.shape)
            spectra.append(self.transform.forward(self.padded))
            spectra[-1] *= conjugate
        spectra[0] += spectra.pop()
        spread = np.sqrt(np.einsum("ij,ij->i", x, x)) @ self.norms
        result = self.transform.inverse_of_conjugate(spectra[0])[corner]
        return result, epsilon(np.float64) * float(spread)
