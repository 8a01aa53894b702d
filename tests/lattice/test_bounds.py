import math

import jax
import mpmath
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import bounds
from jaxlat._lattice.operators import eigenvalues
from tests import reference as ref

SPACE = jl.Korobov(2, jl.PODWeights([0.4, 0.9], [1, 2]))
LATTICE = jl.Lattice(61, [1, 17])
H = ref.box(2, 14)


def worst_case_error(design, freqs, classical=False):
    """The norm of the error operator, on functions with frequencies in H."""
    x, h = ref.design_points(design), np.asarray(freqs.to_array())
    samples, basis = ref.fourier_matrix(x, H), ref.fourier_matrix(x, h)
    fitted = basis.conj().T @ samples / len(x) if classical else np.linalg.lstsq(basis, samples)[0]
    operator = np.eye(len(H), dtype=complex)
    operator[(h[:, 0] + 14) * 29 + h[:, 1] + 14] -= fitted
    return np.linalg.norm(operator / np.sqrt(ref.decay(SPACE, H)), 2)


@pytest.mark.parametrize("radius", [None, 5.0, 900.0])
def test_classical_bound(radius):
    freqs = (
        jl.hyperbolic_cross(SPACE, radius=radius) if radius else jl.classical_set(SPACE, LATTICE)
    )
    error = worst_case_error(LATTICE, freqs, classical=True)
    assert error < bounds.classical_bound(SPACE, LATTICE, radius) < 20 * error


def test_no_lattice_aliases_within_its_reconstruction_radius():
    r = ref.decay(SPACE, H)
    for z in range(1, 31):
        radius = bounds.reconstruction_radius(SPACE, jl.Lattice(61, [1, z]))
        assert radius == pytest.approx(0.5 / ref.s_n(SPACE, 61, [1, z]) ** 0.5)
        residues = H[r <= radius] @ [1, z] % 61
        assert len(set(residues)) == len(residues)


def test_bounds_for_the_theory_s_subsample():
    freqs = jl.reconstructing_set(SPACE, LATTICE)
    size = bounds.subsample_size(freqs, 0.01)
    assert size == math.ceil(12 * len(freqs) * math.log(300 * len(freqs)))
    design = jl.subsample(jax.random.key(0), LATTICE, size, replace=True)
    singular = np.linalg.svdvals(ref.fourier_matrix(ref.design_points(design), freqs.to_array()))
    assert size / 2 < singular[-1] ** 2 < singular[0] ** 2 < 1.5 * size
    assert (
        worst_case_error(design, freqs)
        < bounds.computed_bound(SPACE, design, freqs)
        < bounds.subsampled_bound(SPACE, LATTICE)
        < bounds.korobov_bound(SPACE, LATTICE, failure_probability=0.01)
        <= bounds.korobov_bound(SPACE, LATTICE, 0.625, 0.01)
    )


@pytest.mark.parametrize("lanczos", [False, True])
def test_computed_bound_matches_its_definition(lanczos, monkeypatch):
    if lanczos:
        monkeypatch.setattr(eigenvalues, "_MAX_DENSE", 4)
    h = np.array([[0, 0], [1, 0], [0, 1], [0, -1], [2, -1], [1, 1], [-1, 0], [3, 0]])
    design = jl.Subsample(LATTICE.shifted([0.2, 0.7]), np.arange(45) ** 2 % 61)
    x, outside = ref.design_points(design), H[[tuple(row) not in ref.as_set(h) for row in H]]
    r = ref.decay(SPACE, outside)
    phi = np.linalg.norm(ref.fourier_matrix(x, outside) / np.sqrt(r), 2)
    expected = math.sqrt(1 / r.min() + (phi / np.linalg.svdvals(ref.fourier_matrix(x, h))[-1]) ** 2)
    found = bounds.computed_bound(SPACE, design, jl.Frequencies.from_array(h))
    assert expected <= found < 1.002 * expected


def test_computed_bound_on_full_and_deficient_designs():
    freqs = jl.reconstructing_set(SPACE, LATTICE)
    error = worst_case_error(LATTICE, freqs)
    assert error < bounds.computed_bound(SPACE, LATTICE, freqs) < 2 * error
    assert bounds.computed_bound(SPACE, jl.Subsample(LATTICE, [0, 1]), freqs) == math.inf


@pytest.mark.parametrize("family", ref.FAMILIES)
def test_tail_sum_and_c_lambda(family):
    space, h = jl.Korobov(3, ref.FAMILIES[family]()), ref.box(3, 15)
    inside = np.abs(h).sum(axis=1) <= 2
    expected = np.sum(1 / ref.decay(space, h[~inside]))
    assert (
        expected < bounds.tail_sum(space, jl.Frequencies.from_array(h[inside])) < 1.001 * expected
    )
    for lam in (0.4, 1):
        w = float(2 * mpmath.zeta(6 * lam))
        exact = sum(
            max(1, len(u)) * ref.weight(space.weights, u) ** lam * w ** len(u)
            for u in ref.subsets(3)
        )
        if family == "spod" and lam < 1:
            assert exact < bounds.c_lambda(space, lam)
        else:
            assert bounds.c_lambda(space, lam) == pytest.approx(exact)


@pytest.mark.parametrize(("n", "totient"), [(61, 60), (360, 96)])
def test_cbc_bound(n, totient):
    at_one = bounds.cbc_bound(SPACE, n, 1)
    assert at_one == pytest.approx(513 * bounds.c_lambda(SPACE, 1) ** 2 / totient)
    assert ref.s_n(SPACE, n, np.asarray(jl.cbc(SPACE, n).z)) < bounds.cbc_bound(SPACE, n) <= at_one


@pytest.mark.parametrize("condition", [1, 3, 400])
def test_cg_iterations_suffice(condition):
    diagonal, steps = np.linspace(1, condition, 500), bounds.cg_iterations(condition, 1e-6)
    x = jax.scipy.sparse.linalg.cg(lambda v: diagonal * v, diagonal, tol=1e-15, maxiter=steps)[0]
    assert diagonal @ (np.asarray(x) - 1) ** 2 <= 1e-12 * diagonal.sum()
    assert steps <= math.ceil(condition**0.5 / 2 * math.log(2e6))
