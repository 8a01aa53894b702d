"""Extreme eigenvalues of a circulant matrix restricted to some of its rows and columns."""

import numpy as np

from jaxlat._core.tracing.modes import epsilon

# Up to this order the matrix is formed and solved densely. Beyond it ARPACK takes products.
_MAX_DENSE = 2048
# The units of rounding allowed for each entry of the matrix.
_ROUNDING_UNITS = 16
# ARPACK's relative tolerance. It can be loose, as the residual is added to the result.
_ARPACK_TOLERANCE = 1e-4


def extreme_eigenvalue(eigenvalues: np.ndarray, indices: np.ndarray, largest: bool) -> float:
    """Compute the largest or least eigenvalue of C[indices, indices], erring on the outer side.

    C is the circulant with these real eigenvalues. The result is moved outwards by its rounding
    error and, for an iterated vector v with the Rayleigh quotient q, by ||C v - q v||. An
    eigenvalue of a Hermitian matrix lies within that distance of q.
    """
    import scipy.sparse.linalg

    n = len(eigenvalues)
    size = len(indices)
    side = 1 if largest else -1
    column = scipy.fft.ifft(eigenvalues)
    diagonal = abs(column[0])
    rounding = _ROUNDING_UNITS * epsilon(np.float64) * size * diagonal
    if size <= _MAX_DENSE:
        spectrum = np.linalg.eigvalsh(column[indices[:, None] - indices])
        extreme = spectrum[-1] if largest else spectrum[0]
        return float(extreme + side * rounding)

    def multiply(x: np.ndarray) -> np.ndarray:
        scattered = np.zeros(n, complex)
        np.add.at(scattered, indices, x.ravel())
        return scipy.fft.ifft(eigenvalues * scipy.fft.fft(scattered))[indices]

    def multiply_shifted(x: np.ndarray) -> np.ndarray:
        # The shift keeps the relative tolerance attainable when the least eigenvalue is zero.
        return side * multiply(x) + side * diagonal * x.ravel()

    operator = scipy.sparse.linalg.LinearOperator((size, size), multiply_shifted, dtype=complex)
    start = np.random.default_rng(0).standard_normal(size) + 0j
    _, vectors = scipy.sparse.linalg.eigsh(operator, 1, which="LA", v0=start, tol=_ARPACK_TOLERANCE)
    vector = vectors[:, 0]
    image = multiply(vector)
    value = np.vdot(vector, image).real
    residual = np.linalg.norm(image - value * vector)
    return float(value + side * (residual + rounding))
