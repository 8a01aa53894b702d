"""`fit_surrogate` against a dense solve, by each of its routes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._core.tracing import loops
from jaxlat._surrogate.basis import matrix
from jaxlat._surrogate.basis.lattice_sums import lattice_sums
from jaxlat._surrogate.plans.plan import plan_record
from jaxlat._surrogate.regression import conjugate_gradients, ridge
from tests import reference as ref
from tests.surrogate import dense
from tests.surrogate.dense import LAWS, MIXED

BOX = jl.Box([0.0, -1.0], [2.0, 1.0])
NOISE = 1e-3


def check(domain, count, size, out=(), *, complex_=False, slopes=False, tol=1e-9):
    plan, basis = jl.plan(domain, count), jl.basis(domain, size)
    values = ref.normal(count, *out, complex_=complex_)
    gradients = ref.normal(count, domain.dim, *out, seed=1, complex_=complex_) if slopes else None
    # Under jit, since random numbers are rightly said to mean nothing.
    s = jax.jit(jl.fit_surrogate)(plan, basis, values, noise=NOISE, gradients=gradients)
    expected = dense.ridge(basis, plan.points(), values, NOISE, gradients)
    ref.assert_close(s.coefficients, expected, tol)
    assert s.info.converged and s.error_estimate.shape == out
    return s


@pytest.mark.parametrize(
    ("domain", "size", "options"),
    [
        (jl.Torus(2), 15, {"out": (2, 3), "complex_": True}),
        (jl.Box(1, 3), 200, {"out": (90,)}),
        (MIXED, 300, {"out": (2,), "complex_": True, "slopes": True}),
        (LAWS, 30, {"slopes": True, "tol": 1e-4}),
    ],
    ids=["torus", "many columns", "mixed with gradients", "laws with gradients"],
)
def test_coefficients_and_predictions(domain, size, options):
    s, x = check(domain, 40, size, **options), jl.plan(domain, 9).points()
    expected = np.tensordot(dense.matrix(s.basis, x), np.asarray(s.coefficients), 1)
    ref.assert_close(s(x), expected, options.get("tol", 1e-12))


def test_more_columns_than_terms_by_vmap(tol):
    plan, basis = jl.plan(BOX, 40), jl.basis(BOX, 12)
    values = ref.normal(40, 50) + 2
    s = jax.vmap(lambda y: jl.fit_surrogate(plan, basis, y, noise=NOISE))(values.T)
    ref.assert_close(s.coefficients.T, dense.ridge(basis, plan.points(), values, NOISE, None), tol)
    alone = jax.jit(jl.fit_surrogate)(plan, basis, values[:, 7], noise=NOISE)
    ref.assert_close(s.error_estimate[7], alone.error_estimate, tol)
    assert s.info.converged.all()


@pytest.fixture
def patch(monkeypatch):
    """Limits are read while tracing, so each test that lowers them has shapes of its own."""
    return monkeypatch.setattr


@pytest.mark.parametrize("size", [24, 700])
def test_tiles(size, patch):
    patch(matrix, "MAX_STORED", 0)
    patch(matrix, "_TILE", 2**12)
    patch(loops, "CHUNK", 2**8)
    check(MIXED, 37, size, (19,), slopes=size == 24)


def test_conjugate_gradients(patch):
    patch(conjugate_gradients, "MAX_DENSE", 8)
    check(MIXED, 43, 30, (2,), slopes=True, tol=1e-7)


def test_conjugate_gradients_with_more_terms_than_samples_need_no_noise_given(patch):
    patch(conjugate_gradients, "MAX_DENSE", 8)
    plan, basis, x = jl.plan(BOX, 101), jl.basis(BOX, 150), dense.uniform_points(BOX)
    s = jl.fit_surrogate(plan, basis, smooth(plan.points()))
    assert s.info.converged and np.std(s(x) - smooth(x)) < 1e-2 * smooth(x).std()


def test_conjugate_gradients_that_fail_say_so(patch):
    patch(conjugate_gradients, "MAX_DENSE", 8)
    patch(conjugate_gradients, "_MAX_STEPS", 2)
    plan, basis = jl.plan(BOX, 47), jl.basis(BOX, 20)
    with pytest.raises(ValueError, match="did not converge"):
        jl.fit_surrogate(plan, basis, np.exp(plan.points().sum(1)))


def test_errors_are_judged_on_some_of_many_points(patch):
    patch(ridge, "_VALIDATION_POINTS", 100)
    plan = jl.plan(BOX, 390)
    s = jl.fit_surrogate(plan, jl.basis(BOX, 8), plan.points()[:, 0] + 0.1 * ref.normal(390))
    assert s.error_estimate == pytest.approx(0.1, rel=0.2)


def smooth(x):
    return np.exp(0.7 * x[:, 0]) / (2 + x[:, 1])


@pytest.mark.parametrize("size", [30, 400])
def test_the_error_estimate_is_near_the_uniform_error(size, tol):
    x, ratios = dense.uniform_points(BOX), []
    basis = jl.basis(BOX, size)
    for seed in range(8):
        plan = jl.plan(BOX, 96, key=jax.random.key(seed))
        s = jl.fit_surrogate(plan, basis, smooth(plan.points()))
        error = np.sqrt(
            np.mean((dense.matrix(basis, x) @ np.asarray(s.coefficients) - smooth(x)) ** 2)
        )
        ratios.append(float(s.error_estimate) / error)
    assert s.coefficients.dtype == s.error_estimate.dtype == jnp.zeros(()).dtype
    assert 1 / 2 < np.median(ratios) < 2


def test_a_basis_that_holds_the_function_gives_it_back_at_any_scale(tol):
    plan, basis = jl.plan(BOX, 96), jl.basis(BOX, 30)
    coefficients = ref.normal(len(basis))
    for scale in (1e-25, 1, 1e25):
        values = scale * dense.matrix(basis, plan.points()) @ coefficients
        ref.assert_close(
            jl.fit_surrogate(plan, basis, values).coefficients, scale * coefficients, tol / 20
        )


@pytest.mark.filterwarnings("ignore:.*explains little")  # the second part lacks a linear term
def test_terms_without_variance_are_left_out():
    plan, basis = jl.plan(BOX, 96), jl.basis(BOX, 400)
    for keep in (np.abs(basis.degrees).sum(axis=1) < 4, np.arange(len(basis)) % 3 != 1):
        part = basis.weighted(np.asarray(basis.variances) * keep)
        s = jl.fit_surrogate(plan, part, smooth(plan.points()), noise=NOISE)
        ref.assert_close(
            s.coefficients, dense.ridge(part, plan.points(), smooth(plan.points()), NOISE), 1e-9
        )


def test_each_output_may_have_its_own_variances_and_gaps():
    plan, basis = jl.plan(BOX, 96), jl.basis(BOX, 30)
    variances, values = ref.uniform(len(basis), 2), smooth(plan.points())[:, None] ** [1, 2]
    values[5, 0] = values[9, 1] = np.nan
    with pytest.warns(RuntimeWarning, match="2 of 96 samples"):
        s = jl.fit_surrogate(plan, basis.weighted(variances), values, noise=NOISE)
    for i in range(2):
        expected = dense.ridge(basis.weighted(variances[:, i]), plan.points(), values[:, i], NOISE)
        ref.assert_close(s.coefficients[:, i], expected, 1e-9)


def test_a_learned_basis_reproduces_its_fit():
    plan, x = jl.plan(BOX, 64), dense.uniform_points(BOX)
    values = {"plain": smooth(plan.points()), "turned": 1j * smooth(plan.points())[:, None]}
    s = jl.fit(plan, values)
    again = jl.fit_surrogate(plan, s.basis, values)
    assert again(x)["turned"].shape == (len(x), 1) and again(x)["plain"].dtype == np.float64
    errors = [np.linalg.norm(fit(x)["plain"] - smooth(x)) for fit in (again, s)]
    assert errors[0] < 1.5 * errors[1]


def test_degrees_and_variances_follow_the_space():
    space = jl.Korobov(1.5, ref.FAMILIES["pod"]())
    basis = jl.basis(MIXED, 80, space=space)
    ref.assert_close(basis.variances, 1 / ref.decay(space, basis.degrees), 1e-12)
    candidates = ref.box(3, 12)
    candidates = candidates[(candidates[:, [0, 2]] >= 0).all(axis=1)]
    inside = 1 / ref.decay(space, candidates) >= basis.variances.min() * (1 - 1e-9)
    assert ref.as_set(basis.degrees) == ref.as_set(candidates[inside]) and len(basis) <= 80
    other = jl.Korobov(2, ref.FAMILIES["spod"]())
    ref.assert_close(basis.weighted(other).variances, 1 / ref.decay(other, basis.degrees), 1e-12)


@pytest.mark.parametrize("domain", [MIXED, jl.Torus(4), jl.Box(0, 1), jl.Torus(1)], ids=repr)
def test_lattice_sums(domain):
    plan, basis = jl.plan(domain, 50), jl.basis(domain, 100 * domain.dim**2)
    for rows, design in plan_record(plan).subsamples():
        columns = ref.normal(len(rows), 2)
        expected = dense.matrix(basis, plan.points()[rows]).T @ columns
        ref.assert_close(lattice_sums(design, basis._terms.unwarped, columns), expected, 1e-9)


def temporary_megabytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6


@pytest.mark.parametrize(("count", "size"), [(400_000, 1000), (1000, 400_000)])
def test_memory_is_far_below_that_of_the_matrix(count, size):
    domain = jl.Box(-np.ones(6), 1)
    basis, x = jl.basis(domain, size), jax.ShapeDtypeStruct((count, 6), np.float64)
    values = jax.ShapeDtypeStruct((count,), np.float64)
    assert temporary_megabytes(jl.fit_surrogate, x, basis, values) < count * size * 8e-6 / 10


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"points": jl.plan(jl.Torus(2), 16)}, ValueError, "the plan is on Torus"),
        ({"points": np.full((16, 2), 3.0)}, ValueError, "row 0, coordinate 0.*outside"),
        ({"points": np.zeros((16, 3))}, ValueError, r"shape \(\.\.\., 2\)"),
        ({"points": np.zeros((4, 16, 2))}, ValueError, "Use jax.vmap"),
        ({"points": jl.Lattice(16, [1, 5])}, TypeError, r"pass its \.points\(\)"),
        ({"basis": BOX}, TypeError, "basis must come from"),
        ({"basis": jl.basis(BOX, 6).weighted(np.ones((5, 3)))}, ValueError, "outputs of shape"),
        ({"values": np.ones(15)}, ValueError, r"shape \(16, \.\.\.\)"),
        ({"gradients": np.ones((2, 16))}, ValueError, r"gradients must have shape \(16, 2\)"),
        ({"noise": -1.0}, ValueError, "noise must be finite"),
        ({"noise": np.ones(3)}, ValueError, "one number"),
        ({"adapt": 1}, TypeError, "True or False"),
        ({"adapt": True, "warp": 1}, TypeError, "warp must be True or False"),
        ({"warp": True}, ValueError, "needs adapt=True"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"points": jl.plan(BOX, 16), "basis": jl.basis(BOX, 6), "values": np.ones(16)}
    with pytest.raises(error, match=message):
        jl.fit_surrogate(**arguments | change)
