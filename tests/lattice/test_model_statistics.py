"""The statistics of the paper's models against sums over a grid, and surrogates in `l2_error`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._tuning.tuning import Tuning
from tests import reference as ref

LATTICE = jl.Lattice(307, [1, 129, 57])
KEY = jax.random.key(0)


def grid(count, dim):
    return np.stack(np.meshgrid(*[np.arange(count) / count] * dim, indexing="ij"), axis=-1)


@pytest.mark.parametrize("symmetric", [True, False])
def test_fourier_statistics_match_a_grid(symmetric):
    h = np.asarray(ref.box(3, 1))
    freqs = jl.Frequencies.from_array(h if symmetric else h[3:])
    model = jl.fit_classical(LATTICE, freqs, ref.normal(LATTICE.n, 2))
    g = np.asarray(model(grid(4, 3)))  # four points integrate these squares exactly
    axes = {0, 1, 2}

    def explained(*kept):
        return g.mean(axis=tuple(axes - set(kept))).reshape(-1, 2).var(axis=0)

    variance = explained(*axes)
    first = np.array([explained(j) for j in axes]) / variance
    indices = model.sobol()
    ref.assert_close(model.mean(), g.mean(axis=(0, 1, 2)), 1e-12)
    ref.assert_close(model.variance(), variance, 1e-12)
    ref.assert_close(indices.first, first, 1e-12)
    ref.assert_close(indices.total, [1 - explained(*axes - {j}) / variance for j in axes], 1e-12)
    second = [
        [(i != j) * (explained(i, j) / variance - first[i] - first[j]) for j in axes] for i in axes
    ]
    ref.assert_close(indices.second, np.array(second), 1e-12)

    grouped = model.sobol(groups={"ends": [0, 2], "middle": 1})
    closed = np.array([explained(0, 2), explained(1)]) / variance
    ref.assert_close([grouped.first, grouped.total], [closed, 1 - closed[::-1]], 1e-12)
    with pytest.raises(ValueError, match="groups have no `second`"):
        _ = grouped.second

    huge = model._replace(coefficients=model.coefficients * 1e200)
    ref.assert_close(huge.sobol().total, indices.total, 1e-12)
    zero = model._replace(coefficients=model.coefficients * 0)
    assert not np.any(zero.sobol().total)


def test_the_mean_of_a_kernel_model_is_its_integral():
    space = jl.Korobov(2, jl.PODWeights([0.5, 0.3], [1, 2]))
    lattice = jl.Lattice(13, [1, 5])
    model = jl.fit_kernel(space, lattice, 1 + ref.uniform(13))
    assert float(model.mean()) == pytest.approx(float(model(grid(60, 2)).mean()), rel=1e-5)


def fit_wave(domain):
    plan = jl.plan(domain, 32)
    values = np.cos(2 * np.pi * np.asarray(plan.points())[:, 0] / domain.upper[0])
    return jl.fit_surrogate(plan, jl.basis(domain, 9), values)


def test_l2_error_of_a_surrogate():
    def off_by_a_wave(xp):
        return lambda x: xp.cos(2 * np.pi * x[:, 0]) + xp.sin(14 * np.pi * x[:, 1])

    s = fit_wave(jl.Torus(2))
    traced = jax.jit(lambda s: jl.l2_error(KEY, s, off_by_a_wave(jnp), shifts=2))(s)
    on_host = jl.l2_error(KEY, s, off_by_a_wave(np), shifts=2)
    assert float(traced.value) == pytest.approx(0.5**0.5, rel=1e-2)
    assert float(on_host.value) == pytest.approx(float(traced.value))
    with pytest.raises(ValueError, match="one surrogate whose outputs are one array"):
        jl.l2_error(KEY, jax.tree.map(lambda x: jnp.stack([x, x]), s), off_by_a_wave(np))
    with pytest.raises(ValueError, match="on a Torus"):
        jl.l2_error(KEY, fit_wave(jl.Box([0, 0], 2, periodic=True)), off_by_a_wave(np))


def test_printing_shows_the_weights():
    space = jl.Korobov(1, jl.ProductWeights(1 / np.arange(1.0, 9)))
    shown = "ProductWeights(gamma=[1, 0.5, 0.333, 0.25, 0.2, 0.167, 0.143, 0.125])"
    assert shown in repr(space) and shown in repr(Tuning(space, jnp.zeros(9)))
    assert "0.167, ..., 0.0105" in repr(jl.ProductWeights(1 / np.arange(1.0, 101)))
    assert "gamma=None" in repr(jax.tree.map(lambda _: None, space))
