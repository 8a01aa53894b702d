"""A basis as a dense matrix, and its ridge fit by least squares, from NumPy's own polynomials."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, HermiteE
from scipy import stats

import jaxlat as jl

MIXED = jl.Box([-2.0, 10.0, 0.0], [1.0, 370.0, 0.5], periodic=[False, True, False])
LAWS = jl.Inputs({"a": stats.norm(3, 2), "b": (1.0, 2.0), "c": stats.lognorm(0.5)})


def coordinate(domain, j, x):
    """Its kind, the variable u of its factors, and du / dx."""
    if domain == LAWS and j != 1:
        return ("normal", (x - 3) / 2, 0.5) if j == 0 else ("normal", 2 * np.log(x), 2 / x)
    width = domain.upper[j] - domain.lower[j]
    u = (x - domain.lower[j]) / width
    return ("period", u, 1 / width) if domain.periodic[j] else ("range", 2 * u - 1, 2 / width)


def factor(kind, degree, u, derivative=0):
    if degree == 0:
        return np.full_like(u, 1 - derivative)
    if kind == "period":
        rate, phase = 2 * np.pi * abs(degree), (derivative - (degree < 0)) * np.pi / 2
        return 2**0.5 * rate**derivative * np.cos(rate * u + phase)
    if kind == "range":
        return 2**0.5 * Chebyshev.basis(degree).deriv(derivative)(u)
    return HermiteE.basis(degree).deriv(derivative)(u) / math.factorial(degree) ** 0.5


def matrix(basis, x, along=None):
    """The terms at the points, (m, size), or their derivatives in one coordinate."""
    x, result = np.asarray(x, float), 1.0
    for j, degrees in enumerate(basis.degrees.T.tolist()):
        kind, u, slope = coordinate(basis.domain, j, x[:, j])
        table = {degree: factor(kind, degree, u, int(j == along)) for degree in set(degrees)}
        result = result * np.array([table[degree] for degree in degrees]) * slope ** (j == along)
    return result.T


def row_weights(domain, x):
    """Of the values, and then of the derivatives in each coordinate."""
    shares = 1.7 ** -np.arange(9.0)
    weights, slopes = np.ones(len(x)), []
    for j in range(domain.dim):
        kind, u, slope = coordinate(domain, j, x[:, j])
        if kind == "normal":
            density = sum(share * factor(kind, i, u) ** 2 for i, share in enumerate(shares))
            weights /= np.sqrt(density / shares.sum())
        reach = 7 if kind == "normal" else 1
        taper = 1 / (2 * np.pi) if kind == "period" else np.sqrt(1.01 - (u / reach) ** 2)
        slopes.append(taper / 2 / slope)
    return np.concatenate([weights, *(weights * slope for slope in slopes)])


def ridge(basis, x, values, noise, gradients=None):
    """The coefficients that `fit_surrogate` promises. Equations with a NaN are left out."""
    x, rows, right = np.asarray(x, float), [matrix(basis, x)], [np.asarray(values)]
    for j in range(0 if gradients is None else basis.dim):
        rows.append(matrix(basis, x, j))
        right.append(np.asarray(gradients)[:, j])
    rows, right = np.concatenate(rows), np.concatenate(right).reshape(len(x) * len(rows), -1)
    weights = row_weights(basis.domain, x)[: len(rows), None]
    known = np.isfinite(right).all(axis=1)
    deviations = np.sqrt(np.append(1, np.asarray(basis.variances, float)[1:]))
    penalty = noise**0.5 * np.eye(len(basis))[1:]
    system = np.vstack([(weights * rows * deviations)[known], penalty])
    right = np.vstack([(weights * right)[known], np.zeros((len(penalty), right.shape[1]))])
    solution = deviations[:, None] * np.linalg.lstsq(system, right, rcond=None)[0]
    return solution.reshape(len(basis), *np.shape(values)[1:])


def uniform_points(domain, count=4096, seed=9):
    fractions = np.random.default_rng(seed).random((count, domain.dim))
    return domain.lower + (domain.upper - domain.lower) * fractions


def relative_error(s, f):
    """The root mean square error at uniform points, over the standard deviation."""
    x = uniform_points(s.domain, 1000)
    return np.sqrt(np.mean((np.asarray(s(x)) - f(x)) ** 2, axis=0)) / f(x).std(axis=0)
