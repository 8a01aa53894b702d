"""Outputs that have their own warps, static or leaves, against the formulas and quadrature."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.basis.basis import (
    Terms,
    Warps,
    basis_record,
    make_basis,
    plain_basis,
    pool_outputs,
)
from jaxlat._surrogate.basis.input_warp import logarithmic, unwarp_inputs, warp_inputs
from jaxlat._surrogate.diagnostics.contradiction import report_contradiction
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.model.outputs import Outputs
from jaxlat._surrogate.model.samples import Samples
from tests import reference as ref
from tests.surrogate import warped
from tests.surrogate.dense import LAWS, MIXED, uniform_points

BASIS = jl.basis(MIXED, 24)
PARTS = COEFFICIENTS, INPUT_WARP, OUTPUT_WARP = warped.draw(BASIS, 4)
X = uniform_points(MIXED, 5)
GRID, WEIGHTS = warped.gauss_grid(MIXED)


def statistics(s):
    indices = s.sobol()
    return s.mean(), s.variance(), indices.first, indices.total, indices.second


def member(i):
    return warped.build(BASIS, *(part[..., i] for part in PARTS))


def stack():
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(member, range(4)))


def test_static_warps_keep_the_leaves_and_have_exact_statistics(tol):
    coefficients = (COEFFICIENTS + 1j * COEFFICIENTS[:, ::-1]).reshape(-1, 2, 2)
    s = warped.build(BASIS, coefficients, INPUT_WARP.reshape(2, 3, 2, 2))
    assert len(jax.tree.leaves(s)) == 6
    parts = coefficients.reshape(-1, 4), INPUT_WARP
    ref.assert_close(s(X), warped.all_values(BASIS, X, *parts).reshape(5, 2, 2), tol)
    expected = warped.anova(warped.all_values(BASIS, GRID, *parts), WEIGHTS)
    for found, exact in zip(statistics(s), expected, strict=True):
        ref.assert_close(found, exact.reshape(*exact.shape[:-1], 2, 2), max(tol, 1e-7))


@pytest.mark.parametrize("domain", [MIXED, LAWS], ids=["float64 box", "float32 laws"])
def test_statistics_through_an_output_warp(domain):
    with jax.enable_x64(domain == MIXED):
        basis = jl.basis(domain, 24)
        coefficients, input_warp, output_warp = warped.draw(basis, 4)
        if domain == LAWS:  # the rule reaches far out, where the inverse must have no pole
            output_warp[2:, :3] = [[0.5, -0.5, 0], [-1, -1, -2]]
        parts = coefficients, input_warp, output_warp
        s = warped.build(basis, *parts)
        grid, weights = warped.gauss_grid(domain)
        y = warped.all_values(basis, grid, *parts)
        ref.assert_close(s(grid[::9973]), y[::9973], 1e-12 if domain == MIXED else 1e-5)
        found = [np.asarray(statistic) for statistic in statistics(s)]
    mean, variance, *indices = warped.anova(y, weights)
    assert np.max(np.abs(found[0] - mean) / variance**0.5) < 1e-4
    np.testing.assert_allclose(found[1], variance, rtol=1e-3)
    for estimate, exact in zip(found[2:], indices, strict=True):
        np.testing.assert_allclose(estimate, exact, atol=1e-3)
        np.testing.assert_allclose(estimate[..., -1], exact[..., -1], atol=1e-6)  # it has no warp


def test_an_output_warp_makes_additive_inputs_interact():
    """y = exp(w . x) on [-1, 1]^8, from linear terms alone. Its last input is unused."""
    w = np.array([0.3, -0.8, 0.1, 0.5, 0.2, -0.4, 0.02, 0])
    basis = jl.basis(jl.Box(-np.ones(8), 1), 9)
    reach = np.abs(w).sum()
    ends = np.exp([-reach, reach])
    output_warp = np.append(ends, logarithmic(*ends))
    s = warped.build(basis, basis.degrees @ w / reach / 2**0.5, np.zeros((2, 8)), output_warp)
    means, squares = np.sinc(1j * w / np.pi).real, np.sinc(2j * w / np.pi).real
    variance, own = squares.prod() - means.prod() ** 2, squares / means**2 - 1
    mean, found_variance, first, total, second = statistics(s)
    assert abs(mean - means.prod()) < 1e-4 * variance**0.5
    assert found_variance == pytest.approx(variance, rel=1e-3)
    np.testing.assert_allclose(first, means.prod() ** 2 * own / variance, atol=1e-3)
    np.testing.assert_allclose(total, squares.prod() * own / (1 + own) / variance, atol=2e-3)
    pairs = means.prod() ** 2 * np.outer(own, own) * (1 - np.eye(8)) / variance
    np.testing.assert_allclose(second, pairs, atol=1e-3)
    assert total[7] == 0 and total[6] == pytest.approx(squares.prod() * own[6] / variance, rel=0.02)

    constant = warped.build(basis, np.eye(9)[0] / 2, np.zeros((2, 8)), output_warp)
    assert constant.mean() == pytest.approx(np.exp(reach / 2))
    assert constant.variance() == 0 and not constant.sobol().total.any()


def test_derivatives_by_the_points_and_by_every_leaf():
    """The last output's stretches are zero, where the two forms of the input warp meet."""
    s = warped.build(BASIS, *PARTS)
    by_leaf, by_x = jax.grad(lambda s, x: s(x).sum(), (0, 1))(s, X)
    by_statistics = jax.grad(lambda s: (s.mean() + s.sobol().total[0]).sum())(s)
    directions = [ref.normal(*part.shape, seed=5) for part in PARTS]
    directions[2][:, -1] = 0

    def along(gradient):
        leaves = gradient.coefficients, *basis_record(gradient.basis).warps
        return sum(np.vdot(a, b) for a, b in zip(leaves, directions, strict=True))

    def difference(f, step=1e-5):
        moved = [[p + h * d for p, d in zip(PARTS, directions, strict=True)] for h in (step, -step)]
        return (f(moved[0]) - f(moved[1])) / (2 * step)

    def by_quadrature(parts):
        mean, _, _, total, _ = warped.anova(warped.all_values(BASIS, GRID, *parts), WEIGHTS)
        return (mean + total[0]).sum()

    expected = difference(lambda parts: warped.all_values(BASIS, X, *parts).sum())
    assert along(by_leaf) == pytest.approx(expected, rel=1e-5)
    assert along(by_statistics) == pytest.approx(difference(by_quadrature), rel=2e-3)
    moved = [warped.all_values(BASIS, X + [h, 0, 0], *PARTS).sum(axis=1) for h in (1e-6, -1e-6)]
    ref.assert_close(by_x[:, 0], (moved[0] - moved[1]) / 2e-6, 1e-7)


def test_the_stretch_has_its_derivative_at_zero(tol):
    u = np.linspace(-1, 1, 9)
    for function, sign in (warp_inputs, 1), (unwarp_inputs, -1):
        derivative = jax.jit(jax.jacfwd(function, 2))
        for stretch in 0.0, 1e-12, -1e-7:
            ref.assert_close(derivative(jnp.asarray(u), 0.0, stretch), sign * (u - u**3) / 3, 1e-6)


def test_stacks_and_exports_agree_with_the_outputs_of_one_surrogate():
    expected = warped.all_values(BASIS, X, *PARTS).T
    many = stack()
    ref.assert_close(many(X), expected, 1e-12)
    ref.assert_close(many.mean(), warped.build(BASIS, *PARTS).mean(), 1e-12)
    exported = jax.export.export(jax.jit(lambda x: many(x)))(X)
    ref.assert_close(exported.call(X), expected, 1e-12)


def test_a_large_stack_is_evaluated_in_bounded_memory():
    many = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1000, *a.shape), a.dtype), member(0))
    x = jax.ShapeDtypeStruct((4096, 3), float)
    program = jax.jit(lambda s, x: s(x)).lower(many, x).compile()
    result_bytes = 1000 * 4096 * 8
    assert program.memory_analysis().temp_size_in_bytes < 4 * result_bytes


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_outputs_stay_on_their_devices(kind):
    mesh = jax.make_mesh((4,), ("f",), axis_types=(kind,))

    def shard(leaf):
        spec = Spec(*[None] * (leaf.ndim - 1), "f") if leaf.ndim else Spec()
        return jax.device_put(leaf, NamedSharding(mesh, spec))

    parts = PARTS if kind == AxisType.Auto else PARTS[:2]
    s = warped.build(BASIS, *parts)
    sharded = jax.tree.map(shard, s)
    for call in lambda s: s(X), jl.Surrogate.mean, lambda s: s.basis.by_input().weights:
        found = call(sharded)
        assert found.addressable_shards[0].data.shape[-1] == 1
        ref.assert_close(found, call(s), 1e-12)


def test_real_outputs_keep_their_warp_beside_complex_ones():
    outputs = Outputs(jax.tree.structure({"a": 0, "b": 0}), ((3,), ()), (False, True))
    coefficients = COEFFICIENTS * [1, 1, 1, 1 + 2j]
    found = warped.build(BASIS, coefficients, INPUT_WARP, OUTPUT_WARP, outputs)(X)
    expected = warped.all_values(BASIS, X, *PARTS)
    ref.assert_close(found["a"], expected[:, :3], 1e-12)
    ref.assert_close(found["b"], expected[:, 3] * (1 + 2j), 1e-12)


def test_outputs_may_share_warps_that_are_leaves():
    s = warped.build(BASIS, COEFFICIENTS, INPUT_WARP[..., 0], OUTPUT_WARP[:, 0])
    expected = warped.values(BASIS, X, COEFFICIENTS, INPUT_WARP[..., 0], OUTPUT_WARP[:, 0])
    ref.assert_close(s(X), expected, 1e-12)


@pytest.mark.parametrize("parts", [PARTS[:2], PARTS], ids=["static", "leaves"])
def test_other_outputs_get_the_mean_prior_and_warp(parts):
    basis = warped.build(BASIS, *parts).basis
    variances = np.asarray(basis.variances) * [1, 1e6, 1, 1]
    basis = basis.weighted(variances)
    assert basis.by_input().quartiles.shape == (3, 3, 4)
    pooled = jax.jit(lambda basis: make_basis(pool_outputs(basis_record(basis))))(basis)
    fractions = (variances / variances[1:].sum(axis=0)).mean(axis=1)
    ref.assert_close(pooled.variances / pooled.variances[1:].sum(), fractions, 1e-12)
    for other in pooled, basis.weighted(ref.kink_space(3)), basis.weighted(variances[:, :2]):
        record = basis_record(other)
        found = record.terms.input_warp if record.warps is None else record.warps.inputs
        ref.assert_close(found, INPUT_WARP.mean(axis=2), 1e-12)
        assert record.warps is None or not record.warps.values.any()


def test_warps_that_do_not_belong_are_refused():
    s = warped.build(BASIS, COEFFICIENTS[:, :2], INPUT_WARP)
    with pytest.raises(ValueError, match=r"warps for outputs of shape \(4,\)"):
        s(X)
    record = basis_record(s.basis)
    with pytest.raises(ValueError, match="no other warps"):
        make_basis(record._replace(warps=Warps(INPUT_WARP, OUTPUT_WARP)))
    with pytest.raises(ValueError, match=r"shapes \(2, 3, \*out\)"):
        make_basis(basis_record(BASIS)._replace(warps=Warps(INPUT_WARP, OUTPUT_WARP[:, 0])))


def test_by_input_gives_fractions_of_the_variance_and_the_quartiles_of_the_warp():
    domain = jl.Inputs({"log": (1, 1e4), "law": stats.norm(3, 2), "plain": (0, 8)})
    basis = jl.basis(domain, 24)
    input_warp = np.ones((2, 3, 2)) * [[0], [1], [0]]  # that of a distribution has no effect
    input_warp[:, 0, 0] = logarithmic(1, 1e4)
    basis = warped.build(basis, np.ones((len(basis), 2)), input_warp).basis
    summary, variances = basis.by_input(), np.asarray(basis.variances)
    expected = (basis.degrees != 0).T @ variances / variances[1:].sum(axis=0)
    ref.assert_close(summary.weights, expected, 1e-12)
    quartiles = [[10, 100, 1000], stats.norm(3, 2).ppf([0.25, 0.5, 0.75]), [2, 4, 6]]
    np.testing.assert_allclose(summary.quartiles[..., 0].T, quartiles, rtol=1e-9)
    np.testing.assert_allclose(summary.quartiles[:, 0, 1], [2500.75, 5000.5, 7500.25])


def test_by_input_tells_a_stack_from_outputs():
    quartiles = np.asarray(stack().basis.by_input().quartiles)
    assert quartiles.shape == (4, 3, 3)
    for own, input_warp in zip(quartiles[:, :, 0], INPUT_WARP[:, 0].T, strict=True):
        v = warped.warp((own + 2) / 1.5 - 1, *input_warp)
        np.testing.assert_allclose(v, [-0.5, 0, 0.5], atol=1e-12)

    def weighted(count):
        return jax.vmap(BASIS.weighted)(ref.uniform(count, len(BASIS)))

    expected = BASIS.weighted(ref.uniform(4, len(BASIS)).T).by_input().weights.T
    ref.assert_close(weighted(4).by_input().weights, expected, 1e-12)
    with pytest.warns(RuntimeWarning, match="under jax.vmap"):
        weighted(len(BASIS)).by_input()


@pytest.mark.parametrize("parts", [PARTS[:2], PARTS], ids=["static", "leaves"])
def test_contradicting_gradients_are_noticed_under_own_warps(parts):
    basis, x = warped.build(BASIS, *parts).basis, uniform_points(MIXED, 100)
    rates = np.arange(1, 5) / 4
    values = np.exp(x[:, :1] * rates) + x[:, 2:]
    gradients = np.stack([rates * np.exp(x[:, :1] * rates), 0 * values, 1 + 0 * values], axis=1)
    chart = chart_of(MIXED)

    def report(gradients):
        samples, errors = Samples(values, gradients, None), np.full(4, 0.3)
        return report_contradiction(chart, chart.to_reference(x), basis, samples, errors)

    assert not report(gradients)
    with pytest.warns(RuntimeWarning, match=r"output \[2\] contradict"):
        assert report(gradients * [1, 1, -1, 1])


def test_tuning_on_own_warps_uses_their_mean():
    x, space = uniform_points(MIXED, 40), ref.kink_space(3)
    values = warped.all_values(BASIS, x, *PARTS[:2])[:, :2]
    terms = Terms(basis_record(BASIS).terms.value, INPUT_WARP.mean(axis=2))
    mean = plain_basis(MIXED, terms, BASIS.weighted(space).variances)
    errors = np.asarray(jl.fit_surrogate(x, mean, values).error_estimate)
    basis = warped.build(BASIS, *PARTS).basis
    first, _, last = jl.tune_weights(space, x, values, basis=basis, steps=3).history
    assert last < first == pytest.approx(np.mean(np.log(errors**2 / values.var(axis=0))))


def test_the_example_of_by_input():
    example = doctest.DocTestParser().get_doctest(jl.Basis.by_input.__doc__, {"jl": jl}, "", "", 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
