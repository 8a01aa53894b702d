"""Definitions by brute force, which share no code with the library."""

import functools
import itertools
import math

import mpmath
import numpy as np

import jaxlat as jl

# Unsorted, with gamma_j > 1, and with sets that are not downward closed.
FAMILIES = {
    "product": lambda: jl.ProductWeights([0.3, 1.7, 0.05]),
    "pod": lambda: jl.PODWeights([0.2, 1.3, 0.5], [0.4, 6.0, 3.0]),
    "spod": lambda: jl.SPODWeights([[0.2, 0.1], [0.9, 0.3], [0.4, 0.02]], [1, 2, 0.5, 4, 1]),
}


def subsets(dim):
    return [u for size in range(dim + 1) for u in itertools.combinations(range(dim), size)]


def weight(weights, u):
    gamma = np.asarray(weights.gamma, float)
    if isinstance(weights, jl.ProductWeights):
        return math.prod(gamma[j] for j in u)
    gamma = gamma.reshape(len(gamma), -1)
    orders = np.append(np.cumprod(np.append(1, weights.order_ratios)), np.zeros(gamma.size))
    return sum(
        orders[sum(nu) + len(u)] * math.prod(gamma[j, i] for j, i in zip(u, nu, strict=True))
        for nu in itertools.product(range(gamma.shape[1]), repeat=len(u))
    )


def decay(space, h):
    h = np.asarray(h)
    table = {u: weight(space.weights, u) for u in subsets(space.dim)}
    gamma_u = np.array([table[tuple(np.flatnonzero(row))] for row in h])
    with np.errstate(divide="ignore"):
        return np.prod(np.maximum(np.abs(h), 1.0) ** (2 * space.alpha), axis=1) / gamma_u


@functools.cache
def exact_omega(alpha, t):
    if t == 0:
        return 2 * mpmath.zeta(2 * alpha)
    if alpha == int(alpha):
        scale = (2 * mpmath.pi) ** (2 * alpha) / mpmath.factorial(2 * alpha)
        return (-1) ** (alpha + 1) * scale * mpmath.bernpoly(2 * alpha, t)
    return 2 * mpmath.polylog(2 * alpha, mpmath.expjpi(2 * mpmath.mpf(t))).real


def omega(alpha, t):
    t = np.asarray(t, float) % 1
    if alpha == 1:
        return 2 * np.pi**2 * (t * t - t + 1 / 6)
    if alpha == 2:
        return -2 / 3 * np.pi**4 * (t**4 - 2 * t**3 + t * t - 1 / 30)
    return np.vectorize(lambda s: float(exact_omega(alpha, s)))(t)


def kernel(space, x, y):
    """The matrix of all pairs."""
    w = omega(space.alpha, np.asarray(x, float)[:, None] - np.asarray(y, float))
    return sum(weight(space.weights, u) * w[..., u].prod(axis=-1) for u in subsets(space.dim))


def points(lattice):
    shift = 0 if lattice.shift is None else np.asarray(lattice.shift, float)
    return (
        np.outer(np.arange(lattice.n), np.asarray(lattice.z)) % lattice.n / lattice.n + shift
    ) % 1


def design_points(design):
    if isinstance(design, jl.Lattice):
        return points(design)
    return points(design.lattice)[np.asarray(design.indices)]


def s_n(space, n, z):
    column = kernel(space, np.outer(np.arange(n), z) % n / n, np.zeros((1, space.dim)))
    peak = float(2 * mpmath.zeta(4 * space.alpha))
    diagonal = sum(weight(space.weights, u) ** 2 * peak ** len(u) for u in subsets(space.dim))
    return np.mean(column**2) - diagonal


def box(dim, reach):
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=dim)))


def fourier_matrix(x, h):
    return np.exp(2j * np.pi * np.asarray(x, float) @ np.asarray(h).T)


def as_set(h):
    return set(map(tuple, np.asarray(h).tolist()))


def normal(*shape, seed=0, complex_=False):
    draws = np.random.default_rng(seed).standard_normal((2, *shape))
    return draws[0] + 1j * draws[1] if complex_ else draws[0]


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def assert_close(actual, expected, tol):
    """Relative to the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tol * np.abs(expected).max()


def pod_space(q, alpha, dim=100):
    j = np.arange(1.0, dim + 1)
    return jl.Korobov(alpha, jl.PODWeights(j**-q, j))


def kink_space(dim=2, alpha=1):
    return jl.Korobov(alpha, jl.ProductWeights([0.5] * dim))
