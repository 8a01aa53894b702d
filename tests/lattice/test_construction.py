import math

import jax
import numpy as np
import pytest

import jaxlat as jl
from tests import reference as ref


def s_n(space, lattice):
    return (2 * jl.bounds.reconstruction_radius(space, lattice)) ** -2


@pytest.mark.parametrize(
    ("family", "alpha", "n"),
    [("product", 1, n) for n in (2, 4, 47, 64, 81, 60, 105)]
    + [("pod", 2, 53), ("pod", 2, 72), ("spod", 1, 32), ("product", 0.75, 16)],
)
def test_cbc_minimises_s_n_at_each_step(family, alpha, n):
    weights = ref.FAMILIES[family]()
    z = np.asarray(jl.cbc(jl.Korobov(alpha, weights), n).z)
    order = np.argsort(-np.reshape(np.asarray(weights.gamma), (3, -1)).sum(axis=1))
    units = [c for c in range(1, n // 2 + 1) if math.gcd(c, n) == 1]
    assert set(z) <= set(units)
    for count in (2, 3):
        used = order[:count]
        part = jl.Korobov(alpha, weights._replace(gamma=np.asarray(weights.gamma)[used]))
        best = min(ref.s_n(part, n, [*z[used[:-1]], c]) for c in units)
        assert ref.s_n(part, n, z[used]) == pytest.approx(best, rel=1e-9)


def test_cbc_finds_good_vectors_below_rounding(float32):
    space = ref.kink_space(alpha=2)
    assert s_n(space, jl.cbc(space, 524309)) <= 2e-19


def test_factorial_weights_in_1000_dimensions():
    space = ref.pod_space(3, 1, 1000)
    lattice = jl.cbc(space, 257)
    leading = s_n(ref.pod_space(3, 1, 3), jl.Lattice(257, lattice.z[:3]))
    assert leading < s_n(space, lattice) < 10 * leading
    freqs = jl.hyperbolic_cross(space, size=20_000)
    assert 19_000 < len(freqs) <= 20_000


@pytest.mark.parametrize("family", ref.FAMILIES)
@pytest.mark.parametrize("alpha", [1, 1.5])
def test_crosses_match_brute_force(family, alpha):
    space, h = jl.Korobov(alpha, ref.FAMILIES[family]()), ref.box(3, 18)
    r = ref.decay(space, h)
    for radius in (1.01, 7.77, 40.3):
        found = jl.hyperbolic_cross(space, radius=radius).to_array()
        assert ref.as_set(found) == ref.as_set(h[r <= radius])
        assert (np.diff(ref.decay(space, found)) >= -1e-9).all()
    for size in (30, 201):
        expected = h[r < np.sort(r)[size] * (1 - 1e-12)]
        assert ref.as_set(jl.hyperbolic_cross(space, size=size).to_array()) == ref.as_set(expected)


def test_cross_with_random_pod_weights():
    random, h = np.random.default_rng(0), ref.box(4, 5)
    for _ in range(20):
        gamma = random.uniform(0, 1.3, 4) * (random.random(4) > 0.15)
        space = jl.Korobov(2, jl.PODWeights(gamma, random.uniform(0.05, 3, 4)))
        size = np.count_nonzero(ref.decay(space, h) <= 9.1)
        assert len(jl.hyperbolic_cross(space, radius=9.1)) == size


def test_empty_set_names_the_mend():
    space, lattice = ref.kink_space(5), jl.Lattice(1031, [1, 284, 199, 225, 500])
    with pytest.warns(RuntimeWarning, match="empty.*larger lattice"):
        freqs = jl.reconstructing_set(space, lattice)
    with pytest.raises(ValueError, match="empty.*hyperbolic_cross"):
        jl.fit_least_squares(lattice, freqs, np.ones(1031))


@pytest.mark.parametrize(
    ("h", "largest"),
    [
        (ref.box(3, 2), 125),
        (np.array([[0, 0]]), 1),
        (60 * ref.box(1, 5), 128),
        (np.random.default_rng(0).integers(-1000, 1000, (200, 30)), 200**2 // 4),
    ],
    ids=["box", "single", "common divisor", "scattered"],
)
def test_reconstructing_lattice(h, largest):
    freqs = jl.Frequencies.from_array(h)
    lattice = jl.reconstructing_lattice(freqs)
    assert len(set(h @ np.asarray(lattice.z) % lattice.n)) == len(h)
    assert lattice.n <= largest and 30**31 % lattice.n == 0
    assert jl.is_reconstructing(lattice, freqs)


def test_host_functions_refuse_tracers():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda space: jl.cbc(space, 31))(ref.kink_space())
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda space: jl.hyperbolic_cross(space, size=9))(ref.kink_space())
