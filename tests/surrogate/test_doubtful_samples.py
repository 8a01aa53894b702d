"""Samples that are missing, mean nothing, contradict each other, or strain float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlat as jl
from tests import reference as ref

BOX = jl.Box([0, 0, 0], [3, 0.5, 10])
PLAN, BASIS = jl.plan(BOX, 96), jl.basis(BOX, 30)
X = PLAN.points()
U = X / BOX.upper


def smooth(u):
    return np.exp(u[:, 0] / 2) * (1 + u[:, 1] ** 2) + np.sin(2 * u[:, 2])


def slopes(f):
    return np.column_stack([f(U + h) - f(U - h) for h in 1e-7 * np.eye(3)]) / 2e-7 / BOX.upper


@pytest.fixture(params=["fit", "fit_surrogate"])
def fit(request):
    if request.param == "fit":
        return lambda values, **options: jl.fit(PLAN, values, **options)
    return lambda values, **options: jl.fit_surrogate(PLAN, BASIS, values, **options)


def test_missing_values_are_failed_runs(fit):
    values, lost = U @ [1.0, 2.0, 0.0], np.arange(96) % 48 == 3
    for given in (
        np.ma.masked_equal(np.where(lost, -9999, values), -9999),
        np.where(lost, None, values).tolist(),
        pd.Series(values, dtype="Float64").mask(lost, pd.NA),
    ):
        with pytest.warns(RuntimeWarning, match="2 of 96 samples"):
            assert fit(given).mean() == pytest.approx(1.5)


def test_an_output_that_is_missing_everywhere_is_named(fit):
    with pytest.raises(ValueError, match=r"output \['drag'\] is missing.*everywhere"):
        fit({"lift": smooth(U), "drag": [None] * 96})


def test_values_of_other_points_draw_a_warning(fit):
    other = jl.plan(BOX, 96, key=jax.random.key(5)).points() / BOX.upper
    for u in (U[sorted(range(96), key=str)], other):
        with pytest.warns(RuntimeWarning, match="explains little.*another order.*another key"):
            fit(smooth(u))


@pytest.mark.parametrize(("row", "value"), [(0, -9999), (41, 40), (95, 1e30)])
def test_an_outlier_s_row_is_named(fit, row, value):
    with pytest.warns(RuntimeWarning, match=f"in row {row} is a likely outlier"):
        fit(np.where(np.arange(96) == row, value, smooth(U)))


def test_a_good_fit_with_noise_is_quiet(fit):
    noise = 0.3 * smooth(U).std()
    assert 0.5 < fit(smooth(U) + noise * ref.normal(96)).error_estimate / noise < 2


def test_constants_up_to_rounding_have_no_indices(fit, tol):
    u = U[:, 0].astype(jnp.zeros(()).dtype)
    jitter = 1 + 300 * np.finfo(u.dtype).eps * ref.uniform(96).astype(u.dtype)
    for values in ((0.3 + 100 * u) - 100 * u, np.sin(u) ** 2 + np.cos(u) ** 2, jitter):
        s = fit(values)
        assert np.ptp(values) > 0 and s.variance() == 0 and not s.sobol().total.any()
    assert fit(1e5 + u).sobol().total[0] > 0.99


def test_values_that_float32_would_flatten_draw_a_warning(float32):
    with pytest.warns(RuntimeWarning, match="varies too little for float32"):
        jl.fit_surrogate(PLAN, BASIS, 1e9 + U[:, 0])


@pytest.mark.parametrize("scale", [1e20, 1e-25])
def test_a_variance_beyond_float32(fit, scale, float32):
    s = fit(scale * U[:, 0])
    with pytest.warns(RuntimeWarning, match="variance is outside the range of float32"):
        assert s.variance() / scale**2 == pytest.approx(1 / 12, rel=1e-4)
    assert not np.isfinite(jax.jit(jl.Surrogate.variance)(s))
    assert s.sobol().first[0] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("start", "width"), [(1e9, 1), (1.7e9, 3600)])
def test_boxes_far_from_zero_in_float32(start, width, float32):
    box = jl.Box([start, 0], [start + width, 1])
    plan, x = jl.plan(box, 16), np.array([start, 0.5])
    s = jl.fit(plan, (plan.points() - box.lower) @ [1 / width, 2])
    assert s(x + [width / 3, 0]) == pytest.approx(4 / 3, rel=1e-5)
    with pytest.warns(RuntimeWarning, match=r"float32 resolves x\[0\] only"):
        ref.assert_close([s(jnp.asarray(x)), jax.jit(s)(x), jax.grad(s)(x)[1]], [1, 1, 2], 1e-4)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda g: -g, r"x\[0\], x\[1\], x\[2\] seem to have the wrong sign"),
        (lambda g: g * BOX.upper, "unit coordinates"),
        (lambda g: g * np.pi / 180, r"about 0\.01\d.* times"),
        (lambda g: g[:, [2, 1, 0]], "columns seem to be in another order"),
        (lambda g: g * [1, -1, 1], r"in x\[1\] seem to have the wrong sign"),
        (lambda g: g * [1, 1, 0], r"in x\[2\] are zero"),
    ],
    ids=["sign", "units", "degrees", "order", "one sign", "one missing"],
)
def test_gradients_that_contradict_the_values(fit, spoil, cause):
    with pytest.warns(RuntimeWarning, match=f"contradict its values.*{cause}"):
        fit(smooth(U), gradients=spoil(slopes(smooth)))


def test_the_contradicted_output_is_named_among_complex_ones_with_gaps():
    values, gradients = smooth(U), slopes(smooth)
    gradients[3, 1] = np.nan
    with pytest.warns(
        RuntimeWarning, match="derivatives are missing|gradients of output"
    ) as caught:
        jl.fit(
            PLAN, {"a": values, "b": 1j * values}, gradients={"a": gradients, "b": -1j * gradients}
        )
    assert "output ['b'] contradict" in str(caught[-1].message)


def test_a_wrong_sign_shows_with_fewer_points_than_coordinates():
    plan, rates = jl.plan(jl.Box(-np.ones(20), 1), 16), np.linspace(0.5, 1, 20)
    with pytest.warns(RuntimeWarning, match="wrong sign"):
        jl.fit(plan, plan.points() ** 2 @ rates, gradients=-2 * plan.points() * rates)


@pytest.mark.parametrize(
    ("f", "noise", "slope_noise"),
    [
        (lambda u: np.abs(u @ [1, 0.5, 0.3] - 0.8), 0, 0),
        (lambda u: smooth(u) + 0.003 * np.sin(900 * u[:, 0]), 0, 0),
        (lambda u: np.sqrt(np.abs(u[:, 0] - 0.37)) + u[:, 1], 0, 0),
        (smooth, 0.1, 0),
        (smooth, 0, 0.5),
    ],
    ids=["kink", "ripple", "cusp", "noisy values", "noisy gradients"],
)
def test_right_gradients_are_quiet(fit, f, noise, slope_noise):
    gradients = slopes(f) + slope_noise * ref.normal(96, 3) / BOX.upper
    assert fit(f(U) + noise * ref.normal(96, seed=1), gradients=gradients).info.converged
