"""Surrogates with warps of their own, built by hand, and their values from the formulas alone."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxlat._surrogate.basis.basis import Terms, Warps, basis_record, make_basis
from jaxlat._surrogate.model.surrogate import SurrogateRecord, make_surrogate
from tests import reference as ref
from tests.surrogate import dense


def build(basis, coefficients, input_warp, output_warp=None, outputs=None):
    """The warps are leaves if there is an output warp, and else static."""
    out, record = input_warp.shape[2:], basis_record(basis)
    scales = 1 + ref.uniform(len(basis), *out)
    record = record._replace(
        variances=jnp.asarray((np.asarray(basis.variances) * scales.T).T),
        noise_fraction=jnp.asarray(np.full(out, 1e-6)),
        optimism=jnp.asarray(np.ones(out)),
    )
    if output_warp is None:
        record = record._replace(terms=Terms(record.terms.value, input_warp))
    else:
        record = record._replace(warps=Warps(jnp.asarray(input_warp), jnp.asarray(output_warp)))
    error, residual = jax.device_put((np.full(coefficients.shape[1:], 1e-3), np.zeros(())))
    fields = jnp.asarray(coefficients), make_basis(record), error, residual, outputs
    return make_surrogate(SurrogateRecord(*fields))


def draw(basis, count=3):
    """Coefficients, input warps and output warps. The last output has neither warp."""
    decay = 0.25 * 0.45 ** np.abs(basis.degrees).sum(axis=1)
    coefficients = decay[:, None] * ref.normal(len(basis), count, seed=1)
    input_warp = ref.normal(2, basis.dim, count, seed=2)
    skew, stretch = 1.5 * ref.normal(count, seed=3), -ref.uniform(count, seed=4)
    output_warp = np.stack([np.full(count, -2.0), np.full(count, 5.0), skew, stretch])
    input_warp[..., -1] = output_warp[..., -1] = 0
    return coefficients, input_warp, output_warp


def warp(u, skew, stretch):
    t = np.tanh(skew / 2)
    s = (u + t) / (1 + t * u)
    if stretch < 0:
        k = np.sqrt(1 - np.exp(stretch))
        return np.arctanh(k * s) / np.arctanh(k)
    b = np.arctan(np.sqrt(2 * (np.exp(stretch) - 1)))
    return np.sin(b * s) / np.sin(b) if stretch else s


def values(basis, x, coefficients, input_warp, output_warp=(0, 0, 0, 0)):
    """Of one output, at points (m, d)."""
    x, domain = np.array(x, float), basis.domain
    for j in range(domain.dim):
        kind, u, slope = dense.coordinate(domain, j, x[:, j])
        if kind == "range":
            x[:, j] += (warp(u, *input_warp[:, j]) - u) / slope
    z = dense.matrix(basis, x) @ coefficients
    low, high, skew, stretch = output_warp
    if high == low:
        return z
    k = np.sqrt(1 - np.exp(stretch))
    s, t = np.tanh(z * np.arctanh(k)) / k, np.tanh(skew / 2)
    return low + (high - low) * ((s - t) / (1 - t * s) + 1) / 2


def all_values(basis, x, *parts):
    columns = zip(*(np.moveaxis(part, -1, 0) for part in parts), strict=True)
    return np.stack([values(basis, x, *column) for column in columns], axis=-1)


def gauss_grid(domain, count=36):
    """The points (count^3, 3) of a product rule on `MIXED` or `LAWS`, and its three weights."""
    legendre, hermite = np.polynomial.legendre.leggauss(count), stats.norm
    nodes, weights = [], []
    for j in range(3):
        if domain == dense.LAWS and j != 1:
            z = np.linspace(-6.5, 6.5, count)
            nodes.append(3 + 2 * z if j == 0 else np.exp(z / 2))
            weights.append(hermite.pdf(z) / hermite.pdf(z).sum())
        else:
            width = domain.upper[j] - domain.lower[j]
            nodes.append(domain.lower[j] + width * (legendre[0] + 1) / 2)
            weights.append(legendre[1] / 2)
    return np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, 3), weights


def anova(y, weights):
    """The mean, the variance and the indices first, total and second, of y (count^3, outputs)."""
    y = y.reshape(*map(len, weights), -1)

    def average(f, axes):
        for j in axes:
            f = np.sum(
                f * np.expand_dims(weights[j], [i for i in range(4) if i != j]), j, None, None, True
            )
        return f

    mean = average(y, range(3))

    def closed(*kept):
        part = average(y, set(range(3)) - set(kept)) - mean
        return average(np.abs(part) ** 2, kept).ravel()

    variance = closed(0, 1, 2)
    first = np.array([closed(j) for j in range(3)]) / variance
    total = 1 - np.array([closed(*set(range(3)) - {j}) for j in range(3)]) / variance
    second = np.zeros((3, *first.shape))
    for i, j in (0, 1), (0, 2), (1, 2):
        second[i, j] = second[j, i] = closed(i, j) / variance - first[i] - first[j]
    return mean.ravel(), variance, first, total, second
