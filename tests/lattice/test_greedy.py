import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._core.tracing.modes import to_host
from jaxlat._lattice.construct.greedy import exchange as greedy_exchange
from jaxlat._lattice.construct.greedy import subsample as greedy
from jaxlat._lattice.construct.greedy.processes import FourierProcess
from jaxlat._lattice.construct.greedy.rows import Rows
from tests import reference as ref

SMALL, LARGE = jl.Lattice(307, [1, 119, 83]), jl.Lattice(4099, [1, 1588, 986])
SYMMETRIC = ref.box(3, 1)
SETS = pytest.mark.parametrize("h", [SYMMETRIC, SYMMETRIC[3:] + 1], ids=["symmetric", "one-sided"])


def space_of(family="product", alpha=1):
    return jl.Korobov(alpha, ref.FAMILIES[family]())


def condition(design, h):
    return np.linalg.cond(ref.fourier_matrix(ref.design_points(design), h))


def shares_of_the_largest_variance(matrix_with, diagonal, indices, noise=0.0):
    """For each point, its variance given the earlier ones over the largest on the lattice."""
    columns, shares = matrix_with(indices), []
    for t in range(1, len(indices)):
        cross = columns[:, :t]
        weights = np.linalg.solve(cross[indices[:t]] + noise * np.eye(t), cross.conj().T)
        variances = diagonal - np.einsum("ij,ji->i", cross, weights).real
        variances[indices[:t]] = 0
        shares.append(variances[indices[t]] / variances.max())
    return np.array(shares)


def kernel_shares(space, lattice, size):
    x, indices = ref.points(lattice), np.asarray(jl.greedy_subsample(lattice, space, size).indices)
    diagonal = ref.kernel(space, x[:1], x[:1])[0, 0]
    return shares_of_the_largest_variance(lambda k: ref.kernel(space, x, x[k]), diagonal, indices)


@pytest.mark.parametrize(("family", "n"), [("product", 307), ("pod", 307), ("spod", 256)])
def test_a_small_lattice_gets_the_pivots_of_a_dense_cholesky_factorisation(family, n):
    assert kernel_shares(space_of(family), jl.Lattice(n, SMALL.z), 80).min() > 1 - 1e-8


def test_a_large_lattice_gets_nearly_those_pivots():
    assert kernel_shares(space_of(), LARGE, 130).min() > 0.7  # all points are candidates
    assert np.median(kernel_shares(space_of(), LARGE, 40)) > 0.9  # a third of them are


@SETS
def test_frequencies_get_pivoted_qr_and_then_the_largest_leverage(h):
    process = FourierProcess(Rows(*to_host((SMALL, jl.Frequencies.from_array(h)))))
    rows = ref.fourier_matrix(ref.points(SMALL), h) / len(h) ** 0.5
    indices = greedy._choose_points(process, 70)
    shares = shares_of_the_largest_variance(lambda k: rows @ rows[k].conj().T, 1, indices, 1e-6)
    assert shares.min() > 1 - 1e-6


@SETS
@pytest.mark.parametrize("n", [307, 256])
def test_one_fft_gives_the_quadratic_form_of_every_row(h, n):
    rows = Rows(*to_host((jl.Lattice(n, SMALL.z), jl.Frequencies.from_array(h))))
    root, dense = ref.normal(len(h), len(h), complex_=not rows.real), rows.at(np.arange(n))
    ref.assert_close(
        rows.quadratic_forms(root @ root.conj().T), np.sum(abs(dense @ root) ** 2, 1), 1e-12
    )
    exact = ref.fourier_matrix(ref.points(jl.Lattice(n, SMALL.z)), h)
    ref.assert_close(dense @ dense.conj().T, exact @ exact.conj().T, 1e-11)


@pytest.mark.parametrize("offset", [0, 1], ids=["symmetric", "one-sided"])
def test_exchanges_mend_a_random_subsample(offset):
    h = np.asarray(jl.hyperbolic_cross(space_of(), size=80).to_array()) + offset
    start = np.random.default_rng(0).choice(LARGE.n, 5 * len(h) // 4, replace=False)
    mended = greedy_exchange.exchange_points(
        Rows(*to_host((LARGE, jl.Frequencies.from_array(h)))), start
    )
    assert len(set(mended)) == len(start)
    before, after = (condition(jl.Subsample(LARGE, k), h) for k in (start, mended))
    assert after < 6 < before / 2


def test_a_quarter_more_points_than_frequencies_are_certified():
    space, lattice = ref.kink_space(), jl.Lattice(65537, [1, 26908], shift=[0.3, 0.1])
    freqs = jl.hyperbolic_cross(space, size=200)
    size, h = 5 * len(freqs) // 4, np.asarray(freqs.to_array())
    design = jl.greedy_subsample(lattice, freqs, size)
    assert condition(design, h) < 8
    bound = jl.bounds.computed_bound(space, design, freqs)
    random = jl.subsample(jax.random.key(0), lattice, size)
    assert bound < jl.bounds.computed_bound(space, random, freqs) / 2

    # The norm of what the frequencies of a box alias onto the set is below the worst-case error.
    box = ref.box(2, 40)
    x, scales = ref.design_points(design), ref.decay(space, box) ** -0.5
    outside = ~(box[:, None] == h).all(axis=2).any(axis=1)
    aliases = np.linalg.pinv(ref.fourier_matrix(x, h)) @ (ref.fourier_matrix(x, box) * scales)
    assert bound / 5 < np.linalg.norm(aliases[:, outside], 2) < bound


def test_the_kernel_fit_is_more_accurate_than_on_random_points():
    space, lattice, x = ref.kink_space(), jl.Lattice(4099, [1, 1588]), ref.uniform(2000, 2)

    def error(design):
        points = ref.design_points(design)
        y = np.linalg.solve(ref.kernel(space, points, points), jl.testfunctions.kink(points))
        return np.linalg.norm(ref.kernel(space, x, points) @ y - jl.testfunctions.kink(x))

    random = [error(jl.subsample(jax.random.key(seed), lattice, 200)) for seed in range(5)]
    assert 1.4 * error(jl.greedy_subsample(lattice, space, 200)) < np.median(random)


def test_the_choice_depends_on_neither_the_call_nor_x64_nor_the_shift():
    space = jl.Korobov(1, jl.ProductWeights([0.5, 0.25, 0.125]))
    for target in (space, jl.Frequencies.from_array(SYMMETRIC)):
        first = jl.greedy_subsample(LARGE, target, 34)
        with jax.enable_x64(False):
            second = jl.greedy_subsample(jl.Lattice(4099, LARGE.z, [0.5] * 3), target, 34)
        assert first.indices.tolist() == second.indices.tolist()
        assert second.lattice.shift.tolist() == [0.5] * 3


@pytest.mark.parametrize(
    ("lattice", "target", "size"),
    [
        (SMALL, lambda: space_of(), 307),
        (SMALL, lambda: space_of(), 1),
        (LARGE, lambda: jl.Korobov(8, jl.ProductWeights([1, 1e-4, 1e-8])), 400),
        (SMALL, lambda: jl.Korobov(1, jl.ProductWeights([0.0, 0, 0])), 100),
        (jl.Lattice(8, [2, 4, 0]), lambda: space_of(), 8),
        (jl.Lattice(1, [0, 0, 0]), lambda: space_of(), 1),
        (SMALL, lambda: jl.Frequencies.from_array([[0, 0, 0]]), 5),
        (LARGE, lambda: jl.Frequencies.from_array(SYMMETRIC), 27),
        (jl.Lattice(27, [1, 3, 9]), lambda: jl.Frequencies.from_array(SYMMETRIC), 27),
        (jl.Lattice(29, [1, 3, 9]), lambda: jl.Frequencies.from_array(SYMMETRIC), 28),
    ],
)
def test_points_stay_distinct_at_the_extremes_and_below_rounding(lattice, target, size):
    assert len(set(jl.greedy_subsample(lattice, target(), size).indices.tolist())) == size


def from_rows(h):
    return jl.Frequencies.from_array(h)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (jl.Subsample(SMALL, [0]), space_of(), 1), "a full Lattice"),
        (lambda: (SMALL, SYMMETRIC, 40), "a Frequencies or a Korobov"),
        (lambda: (SMALL, ref.kink_space(), 40), "dimensions differ"),
        (lambda: (SMALL, space_of(), 0), "at least 1"),
        (lambda: (SMALL, space_of(), 2.5), "an integer"),
        (lambda: (SMALL, space_of(), 308), "more than the lattice's 307"),
        (lambda: (jl.Lattice(10**4, SMALL.z), space_of(), 9000), "at most 8,192"),
        (lambda: (jl.Lattice(10**4, [1]), from_rows(ref.box(1, 4500)), 9500), "at most 8,192"),
        (lambda: (SMALL, from_rows(SYMMETRIC), 26), "raise it to about 34"),
        (lambda: (SMALL, from_rows(SYMMETRIC[:0]), 26), "empty"),
        (lambda: (jl.Lattice(307, [1, 1, 2]), from_rows(SYMMETRIC), 40), "aliases"),
        (lambda: (SMALL, jl.Korobov(1, jl.ProductWeights([1e200] * 3)), 9), "overflows"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.greedy_subsample(*arguments())


def test_a_traced_target_is_refused():
    with pytest.raises(TypeError, match="runs on the host"):
        jax.jit(lambda space: jl.greedy_subsample(SMALL, space, 5))(space_of())
