import numpy as np
import pytest

import jaxlat as jl
from tests import reference as ref

SYMMETRIC, LOPSIDED = ref.box(2, 2), ref.box(2, 2)[3:]
DESIGNS = {
    "even, aliasing": lambda: jl.Lattice(12, [1, 5], [0.3, 0.7]),
    "prime": lambda: jl.Lattice(37, [1, 6]),
    "tiles, repeats": lambda: jl.Subsample(jl.Lattice(37, [1, 6], [0.1, 0.2]), [3, 36, 3, 0, 9]),
    "FFT": lambda: jl.Subsample(jl.Lattice(38, [1, 6]), np.arange(90) ** 2 % 38),
}


@pytest.mark.parametrize(("name", "h"), list(zip(DESIGNS, [SYMMETRIC, LOPSIDED] * 2, strict=True)))
def test_lfft_and_its_adjoint_match_the_matrix(name, h, tol):
    design, freqs = DESIGNS[name](), jl.Frequencies.from_array(h)
    matrix = ref.fourier_matrix(ref.design_points(design), h)
    c, y = ref.normal(len(h), 2, complex_=True), ref.normal(design.size, complex_=True)
    ref.assert_close(jl.lfft(design, freqs, c), matrix @ c, tol)
    ref.assert_close(jl.lfft_adjoint(design, freqs, y), matrix.conj().T @ y, tol)


def test_sparse_transform_at_a_large_prime(tol):
    n, h = 40009, np.arange(-700, 701)[:, None] * 27
    k = np.random.default_rng(0).integers(0, n, 1200)
    design, y = jl.Subsample(jl.Lattice(n, [1]), k), ref.normal(1200)
    expected = np.exp(-2j * np.pi * (h * k % n) / n) @ y
    found = jl.lfft_adjoint(design, jl.Frequencies.from_array(h), y)
    ref.assert_close(found, expected, 1e-13 if tol < 1e-6 else 1e-5)


@pytest.mark.parametrize("complex_", [False, True])
def test_lsqr_matches_a_dense_solve(complex_, tol):
    with_type = np.asarray(jl.testfunctions.kink(np.zeros((1, 1)))).dtype
    a = ref.normal(30, 8, complex_=complex_)
    a = a.astype(np.result_type(with_type, np.complex64) if complex_ else with_type)
    b = ref.normal(30, seed=1, complex_=complex_)
    x, info = jl.lsqr(lambda v: a @ v, lambda u: a.conj().T @ u, b)
    ref.assert_close(x, np.linalg.lstsq(a, b)[0], tol)
    assert info.converged and 6 <= info.iterations <= 12


def test_lsqr_on_hard_systems():
    left, right = np.linalg.qr(ref.normal(20, 6))[0], np.linalg.qr(ref.normal(6, 6))[0]
    a, x = left * np.logspace(0, -9, 6) @ right, ref.normal(6)
    operators = (lambda v: a @ v), (lambda u: a.T @ u)
    ref.assert_close(jl.lsqr(*operators, a @ x, tol=1e-15)[0], x, 1e-5)
    zero, info = jl.lsqr(*operators, np.zeros(20))
    assert info.converged and not np.any(zero)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not jl.lsqr(*operators, a @ x, maxiter=1)[1].converged
