"""The same computations in plain NumPy and SciPy, as a careful user would write them."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

TOLERANCE = 1e-8  # the paper's
Array = np.ndarray


def lsqr_with_ffts(n: int, z: Array, indices: Array, h: Array, values: Array) -> Array:
    """The paper's method: each product with L or L* is one FFT of length n."""
    m = h @ z % n

    def forward(coefficients: Array) -> Array:
        spectrum = np.zeros(n, complex)
        spectrum[m] = coefficients
        return scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)[indices]

    def adjoint(y: Array) -> Array:
        samples = np.zeros(n, complex)
        samples[indices] = y
        return scipy.fft.fft(samples, overwrite_x=True)[m]

    shape = len(indices), len(h)
    return _lsqr(scipy.sparse.linalg.LinearOperator(shape, forward, adjoint, dtype=complex), values)


def lsqr_with_matrix(n: int, z: Array, indices: Array, h: Array, values: Array) -> Array:
    """L is looked up in a table of roots of unity, and stored."""
    matrix = np.exp(2j * np.pi / n * np.arange(n))[np.outer(indices, h @ z % n) % n]
    operator = scipy.sparse.linalg.LinearOperator(
        matrix.shape, matrix.dot, lambda y: (y.conj() @ matrix).conj(), dtype=complex
    )
    return _lsqr(operator, values)


def _lsqr(operator: scipy.sparse.linalg.LinearOperator, values: Array) -> Array:
    return scipy.sparse.linalg.lsqr(operator, values + 0j, atol=TOLERANCE, btol=TOLERANCE)[0]


def pod_column(n: int, z: Array, gamma: Array, ratios: Array) -> Array:
    """K(k z / n, 0) for alpha = 2, on half the lattice, in blocks, without negligible orders."""
    t = np.arange(n) / n
    omega = np.pi**4 / 45 * (1 - 30 * (t * (1 - t)) ** 2)

    def by_order(k: Array, orders: int) -> Array:
        state = np.zeros((orders + 1, len(k)))
        state[0] = 1
        for z_j, gamma_j in zip(z, gamma, strict=True):
            state[1:] += ratios[:orders, None] * (gamma_j * omega[k * z_j % n]) * state[:-1]
        return state

    bounds = by_order(np.zeros(1, int), len(ratios))[:, 0]
    orders = np.flatnonzero(bounds > 1e-16 * bounds.sum())[-1]
    blocks = np.array_split(np.arange(n // 2 + 1), n // 4096 + 1)
    half = np.concatenate([by_order(k, orders).sum(axis=0) for k in blocks])
    return np.concatenate([half, half[1 : (n + 1) // 2][::-1]])


def cg_with_ffts(column: Array, indices: Array, values: Array) -> Array:
    """The paper's method: plain CG, with two FFTs of length n an iteration."""
    n = len(column)
    eigenvalues = scipy.fft.rfft(column).real

    def multiply(x: Array) -> Array:
        scattered = np.zeros(n)
        scattered[indices] = x
        return scipy.fft.irfft(eigenvalues * scipy.fft.rfft(scattered), n)[indices]

    operator = scipy.sparse.linalg.LinearOperator((len(indices),) * 2, multiply, dtype=float)
    return scipy.sparse.linalg.cg(operator, values, rtol=TOLERANCE)[0]


def dense_cholesky(column: Array, indices: Array, values: Array) -> Array:
    matrix = column[indices[:, None] - indices]
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, values, check_finite=False)


def fourier_sum(h: Array, coefficients: Array, x: Array) -> Array:
    tiles = np.array_split(x, len(x) // 128)
    columns = h.T.astype(float)
    return np.concatenate([np.exp(2j * np.pi * (t @ columns)) @ coefficients for t in tiles]).real


def kink(x: Array) -> Array:
    return np.prod(5**0.75 * 15 / (4 * 3**0.5) * np.maximum(0, 0.2 - (x - 0.5) ** 2), axis=1)


def shifted_error(
    n: int, z: Array, h: Array, coefficients: Array, f: Callable[[Array], Array], shifts: Array
) -> float:
    points, m, squares = np.outer(np.arange(n), z) % n / n, h @ z % n, []
    for shift in shifts:
        spectrum = np.zeros(n // 2 + 1, complex)
        kept = m <= n // 2
        spectrum[m[kept]] = (coefficients * np.exp(2j * np.pi * (h @ shift)))[kept]
        predicted = scipy.fft.irfft(spectrum, n, norm="forward")
        squares.append(np.mean((f((points + shift) % 1) - predicted) ** 2))
    return float(np.sqrt(np.mean(squares)))
