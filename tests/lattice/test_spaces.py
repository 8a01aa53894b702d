import math

import jax
import mpmath
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._lattice.spaces.contract import require_contract
from tests import reference as ref


@pytest.mark.parametrize("family", ref.FAMILIES)
def test_decay_and_kernel_match_their_definitions(family, tol):
    space, h = jl.Korobov(2, ref.FAMILIES[family]()), ref.box(3, 2)
    np.testing.assert_allclose(space.r(h), ref.decay(space, h), rtol=tol)
    x, y = ref.uniform(5, 3), 3 * ref.uniform(4, 3, seed=1) - 1
    ref.assert_close(space.kernel(x[:, None], y), ref.kernel(space, x, y), tol)


@pytest.mark.parametrize("alpha", [0.51, 0.75, 1.5, 1.5 + 1e-9, 2.5, 3, 4, 7.3])
def test_any_alpha_matches_mpmath(alpha, tol):
    t = np.array([0, 2**-20, 0.0625, 0.3125, 0.5, 0.875])
    with mpmath.workdps(30):
        expected = [1 + float(ref.exact_omega(alpha, s)) for s in t]
    space = jl.Korobov(alpha, jl.ProductWeights([1.0]))
    ref.assert_close(space.kernel(t[:, None], np.zeros(1)), expected, tol / 100)


def test_kernel_is_the_fourier_series_of_one_over_r():
    space, h, x = jl.Korobov(4, ref.FAMILIES["spod"]()), ref.box(3, 12), ref.uniform(4, 3)
    series = ref.fourier_matrix(x, h).real @ (1 / np.asarray(space.r(h)))
    ref.assert_close(space.kernel(x, np.zeros(3)), series, 1e-7)


def test_unweighted_space():
    space = jl.Korobov(1, jl.ProductWeights([1, 1, 1]))
    assert space.r([2, 0, -3]) == 36
    assert float(space.kernel([0, 0, 0], [0, 0, 0])) == pytest.approx((1 + math.pi**2 / 3) ** 3)


def test_order_dependent_space():
    space = jl.Korobov(1, jl.PODWeights(np.ones(5), [0.5, 0.2]))
    w = math.pi**2 / 3
    assert float(space.kernel(np.zeros(5), np.zeros(5))) == pytest.approx(1 + 2.5 * w + w * w)
    assert len(jl.hyperbolic_cross(space, radius=10)) == 1 + 5 * 4 + 10 * 4


@pytest.mark.parametrize(("dim", "q"), [(1000, 2.5), (100, 6)])
def test_factorial_weights_do_not_overflow(dim, q, tol):
    sums = [mpmath.mpf(1)] + [mpmath.mpf(0)] * 60
    for j in range(1, dim + 1):
        factor = mpmath.pi**4 / 45 * mpmath.mpf(j) ** -q
        sums = [sums[0]] + [a + factor * b for a, b in zip(sums[1:], sums, strict=False)]
    expected = float(sum(mpmath.factorial(order) * x for order, x in enumerate(sums)))
    origin = np.zeros(dim)
    assert float(ref.pod_space(q, 2, dim).kernel(origin, origin)) == pytest.approx(
        expected, rel=tol
    )


def test_high_orders_are_kept_when_they_matter():
    space = jl.Korobov(1, jl.PODWeights(np.ones(40), np.ones(40)))
    assert float(space.kernel(np.zeros(40), np.zeros(40))) == pytest.approx(
        (1 + np.pi**2 / 3) ** 40
    )


def test_every_family_keeps_the_contract():
    samples = [make() for make in ref.FAMILIES.values()]
    public = {getattr(jl, name) for name in jl.__all__ if name.endswith("Weights")}
    assert {type(weights) for weights in samples} == public
    for weights in samples:
        require_contract(weights)


class Squared(jl.ProductWeights):
    def _lift(self, state, gamma_j):
        return gamma_j**2 * state


class Doubled(jl.ProductWeights):
    def _lift(self, state, gamma_j):
        return 2 * gamma_j * state


class Clipped(jl.PODWeights):
    def _lift(self, state, gamma_j):
        return super()._lift(state * state, gamma_j)


class Unraised(jl.PODWeights):
    def _lift(self, state, gamma_j):
        return gamma_j * state


class Quartered(jl.ProductWeights):
    def _lift(self, state, gamma_j):
        return 0.25 * gamma_j * state

    def _square_add(self, state, gamma_j, factor):
        return state + factor * self._lift(self._lift(state, gamma_j), gamma_j)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda: Squared([0.5, 0.5]), "linear in gamma"),
        (lambda: Doubled([0.5, 0.5]), "must override"),
        (lambda: Clipped([0.5, 0.5], [1, 1]), "linear in the state"),
        (lambda: Unraised([0.5, 0.5], [1, 1]), "raise the order"),
        (lambda: Quartered([0.5, 0.5]), "square roots"),
    ],
)
def test_a_family_that_breaks_the_contract_is_refused(weights, message):
    with pytest.raises(TypeError, match=message):
        jl.Korobov(1, weights())
    with pytest.raises(TypeError, match=message):
        jax.jit(lambda w: jl.Korobov(1, w))(weights())
