"""Extreme eigenvalues of a circulant matrix restricted to some of its rows and columns."""

import numpy as np

from jaxlat._core.tracing.modes import epsilon

_MAX_DENSE = 2048


def extreme_eigenvalue(eigenvalues: np.ndarray, indices: np.ndarray, largest: bool) -> float:
    """For the circulant with these real eigenvalues. Its error is added on the outer side."""
    import scipy.sparse.linalg

    n, size, side = len(eigenvalues), len(indices), 1 if largest else -1
    column = scipy.fft.ifft(eigenvalues)
    rounding = 16 * epsilon(np.float64) * size * abs(column[0])
    if size <= _MAX_DENSE:
        spectrum = np.linalg.eigvalsh(column[indices[:, None] - indices])
        return float(spectrum[-1 if largest else 0] + side * rounding)

    def multiply(x: np.ndarray) -> np.ndarray:
        scattered = np.zeros(n, complex)
        np.add.at(scattered, indices, x.ravel())
        return scipy.fft.ifft(eigenvalues * scipy.fft.fft(scattered))[indices]

    # The shift keeps the relative tolerance attainable when the least eigenvalue is zero.
    shift = abs(column[0])
    operator = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda x: side * multiply(x) + side * shift * x.ravel(), dtype=complex
    )
    start = np.random.default_rng(0).standard_normal(size) + 0j
    vector = scipy.sparse.linalg.eigsh(operator, 1, which="LA", v0=start, tol=1e-4)[1][:, 0]
    image = multiply(vector)
    value = np.vdot(vector, image).real
    return float(value + side * (np.linalg.norm(image - value * vector) + rounding))
