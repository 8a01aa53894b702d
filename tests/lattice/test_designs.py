import jax
import numpy as np
import pytest
import scipy.stats

import jaxlat as jl
from jaxlat._core.numerics import modular
from tests import reference as ref


@pytest.mark.parametrize("n", [1, 46349, 2**30, 2**31 - 1])
def test_modular_products_are_exact_in_32_bits(n, float32):
    a, b = np.append(np.random.default_rng(n).integers(0, n, (2, 5000)), [[n - 1]] * 2, axis=1)
    product = jax.jit(modular.multiply, static_argnums=2)(a.astype(np.int32), b.astype(np.int32), n)
    np.testing.assert_array_equal(product, a * b % n)


def test_points_of_the_largest_lattice(tol):
    n, z, k = 2**31 - 1, [1, 1234567891, -5, 2**70], [0, 7, 2**31 - 2, 1999999999]
    expected = np.array([[i * z_j % n / n for z_j in z] for i in k])
    points = np.asarray(jl.Subsample(jl.Lattice(n, z), k).points(), float)
    assert np.abs((points - expected + 0.5) % 1 - 0.5).max() < tol / 1000
    assert ((points >= 0) & (points < 1)).all()


def test_shifts_add_up():
    lattice = jl.Lattice(7, [1, 3], shift=[0.3, -1.25]).shifted([0.5, 0.1])
    ref.assert_close(lattice.points(), (np.outer(range(7), [1, 3]) / 7 + [0.8, 0.85]) % 1, 1e-14)


@pytest.mark.parametrize(("size", "replace"), [(5, False), (15, False), (30, True)])
def test_subsamples_are_uniform(size, replace):
    lattice, keys = jl.Lattice(21, [1]), jax.random.split(jax.random.key(0), 2000)
    draws = np.asarray(
        jax.vmap(lambda k: jl.subsample(k, lattice, size, replace=replace))(keys).indices
    )
    assert draws.shape == (2000, size)
    assert scipy.stats.chisquare(np.bincount(draws.ravel(), minlength=21)).pvalue > 1e-3
    assert replace or (np.diff(draws) > 0).all()


def test_default_subsample_of_a_huge_lattice(float32):
    indices = np.asarray(jl.subsample(jax.random.PRNGKey(1), jl.Lattice(2**26 + 15, [1])).indices)
    assert len(np.unique(indices)) == 147635
    assert scipy.stats.kstest(indices / 2**26, "uniform").pvalue > 1e-3


def test_frequencies_keep_their_order():
    h = np.random.default_rng(0).permutation(ref.box(3, 1))
    freqs = jl.Frequencies.from_array(h)
    np.testing.assert_array_equal(freqs.to_array(), h)
    assert freqs.symmetric and not jl.Frequencies.from_array(h[1:][np.any(h[1:], axis=1)]).symmetric


def test_next_prime():
    assert [jl.next_prime(n) for n in (0, 2, 8, 2**20, 2**31 - 2)] == [2, 3, 11, 1048583, 2**31 - 1]
