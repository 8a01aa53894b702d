"""The paper's statements on small cases. docs/paper-map.md says which test is for which."""

import math
import re
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import bounds
from tests import reference as ref

ROOT = Path(__file__).parents[2]
SPACE = jl.Korobov(2, jl.PODWeights([0.4, 0.9], [1, 2]))
LATTICE = jl.Lattice(61, [1, 17])
H = ref.box(2, 40)
R = ref.decay(SPACE, H)
S_N = ref.s_n(SPACE, 61, [1, 17])
IN_B = R <= 0.5 / math.sqrt(S_N)
TAIL = np.sum(1 / R[~IN_B])
SIZE = math.ceil(12 * IN_B.sum() * (math.log(IN_B.sum()) + 4))  # t = 4


def constant(lam):
    w = float(2 * mpmath.zeta(4 * lam))
    return 1 + (0.4**lam + 0.9**lam) * w + 2 * 0.72**lam * w * w


def phi_squared(x):
    return np.linalg.norm(ref.fourier_matrix(x, H[~IN_B]) / np.sqrt(R[~IN_B]), 2) ** 2


def test_the_map_names_what_exists():
    page = (ROOT / "docs" / "paper-map.md").read_text()
    rows = [line.split(" | ") for line in page.splitlines() if line[:1] == "|" and "::" in line]
    numbers = [number for row in rows for number in re.findall(r"\| [^S]\w+ (\d\.\d)$", row[0])]
    counts = {2: 1, 3: 4, 4: 8, 5: 4, 6: 1}
    assert numbers == [f"{s}.{i + 1}" for s, count in counts.items() for i in range(count)]
    for row in rows:
        names, tests = re.findall(r"`([\w.]+)`", row[2]), re.findall(r"`(\S+)::(\w+)`", row[3])
        assert names and tests, row
        for name in names:
            found = jl
            for part in name.split("."):
                found = getattr(found, part)
        for file, test in tests:
            assert f"def {test}(" in (ROOT / "tests" / file).read_text(), test


@pytest.mark.parametrize("full", [True, False])
def test_fits_reproduce_polynomials_on_their_set(full):
    freqs, coefficients = jl.Frequencies.from_array(H[IN_B]), ref.normal(IN_B.sum(), complex_=True)
    design = LATTICE if full else jl.Subsample(LATTICE, np.arange(45) ** 2 % 61)
    y = ref.fourier_matrix(ref.design_points(design), H[IN_B]) @ coefficients
    model = (jl.fit_classical if full else jl.fit_least_squares)(design, freqs, y)
    ref.assert_close(model.coefficients, coefficients, 1e-11)


@pytest.mark.parametrize("z", [3, 17, 24])
def test_no_aliasing_below_the_inverse_square_of_the_least_error(z):
    # The best method errs, in each aliasing class, by the part that the samples do not see.
    residues, squared_error = H @ [1, z] % 61, 0
    for m in range(61):
        root = R[residues == m] ** -0.5
        unseen = np.eye(len(root)) - np.outer(root, root) / (root @ root)
        squared_error = max(squared_error, np.linalg.norm(root[:, None] * unseen, 2) ** 2)
    lattice = jl.Lattice(61, [1, z])
    assert squared_error < bounds.classical_bound(SPACE, lattice) ** 2
    assert jl.is_reconstructing(lattice, jl.hyperbolic_cross(SPACE, radius=0.999 / squared_error))
    assert not jl.is_reconstructing(lattice, jl.hyperbolic_cross(SPACE, radius=4 / squared_error))


def test_the_tail_matrix_of_a_lattice():
    freqs = jl.Frequencies.from_array(H[IN_B])
    largest, phi = 1 / R[~IN_B].min(), phi_squared(ref.points(LATTICE)) / 61
    found = bounds.computed_bound(SPACE, LATTICE, freqs) ** 2 - largest
    assert found == pytest.approx(phi, rel=1e-3)
    assert found <= largest + math.sqrt(S_N)


def test_the_tail_matrix_of_a_random_subsample():
    freqs = jl.Frequencies.from_array(H[IN_B])
    assert bounds.subsample_size(freqs, 3 * math.exp(-3.9)) == SIZE
    design = jl.subsample(jax.random.key(1), LATTICE, SIZE, replace=True)
    whole, spread = phi_squared(ref.points(LATTICE)), math.log(SIZE) + 4
    bound = 1 / R[~IN_B].min() + 42 * spread / SIZE * TAIL + 4 / 61 * whole
    assert bounds.computed_bound(SPACE, design, freqs) ** 2 < bound
    assert bound < bounds.subsampled_bound(SPACE, LATTICE) ** 2


def test_subsampled_bound_matches_its_formula():
    expected = math.sqrt(14 * math.sqrt(S_N) + 7 * TAIL / IN_B.sum())
    assert bounds.subsampled_bound(SPACE, LATTICE) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("lam", [0.3, 0.625, 0.9])
def test_cbc_bound_matches_its_formula(lam):
    expected = ((2 ** (8 * lam + 1) + 1) * constant(lam) ** 2 / 96) ** (1 / lam)
    assert bounds.cbc_bound(SPACE, 360, lam) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("radius", [3.0, 400.0])
def test_size_and_tail_of_a_cross(radius):
    cross, lam = jl.hyperbolic_cross(SPACE, radius=radius), 0.6
    assert (0.9 * radius) ** 0.25 <= len(cross) <= bounds.c_lambda(SPACE, lam) * radius**lam
    factor = constant(lam) ** (1 / lam) * lam / (1 - lam)
    assert bounds.tail_sum(SPACE, cross) / len(cross) <= factor * (0.9 * radius) ** (-0.25 / lam)


def korobov_formula(lam):
    c, power = constant(lam), 1 / (4 * lam**2)
    first = 7 * (1 + c ** (1 / lam) / 0.9 ** (1 / (4 * lam)) * lam / (1 - lam))
    return math.sqrt(first * (13 * c) ** power * ((math.log(SIZE) + 4) / SIZE) ** power)


def test_korobov_bound_matches_its_formula():
    for lam in (0.4, 0.625, 0.9):
        found = bounds.korobov_bound(SPACE, LATTICE, lam, failure_probability=0.1)
        assert found == pytest.approx(korobov_formula(lam), rel=1e-10)
    best = min(map(korobov_formula, np.linspace(0.3, 0.99, 400)))
    assert bounds.korobov_bound(SPACE, LATTICE, None, 0.1) == pytest.approx(best, rel=1e-3)


def test_subsampling_doubles_the_rate():
    """The kink has smoothness 3/2, so the rates are 3/4 and 3/2, less logarithms."""
    space, kink, errors, sizes = ref.kink_space(), jl.testfunctions.kink, [], []
    for n in (4099, 262147):
        lattice = jl.cbc(space, n)
        freqs, design = (
            jl.reconstructing_set(space, lattice),
            jl.subsample(jax.random.key(0), lattice),
        )
        exact = np.asarray(jl.testfunctions.kink_coefficients(freqs.to_array()))
        models = [jl.fit_least_squares(d, freqs, kink(d.points())) for d in (lattice, design)]
        inside = [np.sum(np.abs(np.asarray(m.coefficients) - exact) ** 2) for m in models]
        errors.append(np.sqrt(1 - np.sum(exact**2) + np.array(inside)))  # by Parseval's identity
        sizes.append([n, design.size])
    full, subsampled = -np.diff(np.log(errors), axis=0)[0] / np.diff(np.log(sizes), axis=0)[0]
    assert 0.6 < full < 0.85 and 1.05 < subsampled < 1.5
