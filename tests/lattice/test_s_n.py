import json
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest

import jaxlat as jl
from tests import reference as ref

OPTIMISED = True  # the optimiser is what breaks double-word arithmetic
# From 50-digit arithmetic.
ROWS = json.loads((Path(__file__).parents[1] / "data" / "s_n.json").read_text())


def arguments(row):
    pod = row["weights"] == "pod"
    weights = (
        jl.PODWeights(row["gamma"], row["order_ratios"]) if pod else jl.ProductWeights(row["gamma"])
    )
    return jl.Korobov(row["alpha"], weights), jl.Lattice(row["n"], row["z"])


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['S_n']:.0e}")
def test_reference_values(row):
    assert float(jl.s_n(*arguments(row))) == pytest.approx(row["S_n"], rel=1e-6, abs=0)


def test_constants_folded_under_jit_lose_nothing():
    row = min(ROWS, key=lambda row: row["S_n"])
    pair = arguments(row)
    assert float(jax.jit(lambda: jl.s_n(*pair))()) == pytest.approx(row["S_n"], rel=1e-6, abs=0)


@pytest.mark.parametrize("row", [ROWS[0], ROWS[4], ROWS[7]], ids=lambda row: f"{row['S_n']:.0e}")
def test_float32_is_accurate_or_an_upper_estimate(row, float32):
    value = float(jl.s_n(*arguments(row)))
    if row["S_n"] > 1e-8:
        assert value == pytest.approx(row["S_n"], rel=1e-3)
    else:
        assert row["S_n"] < value < 1e-10


def test_it_is_the_sum_over_aliasing_pairs():
    space, h, z = (
        jl.Korobov(3, jl.SPODWeights([[0.5, 0.2], [1.5, 0.1]], [1, 2, 3])),
        ref.box(2, 40),
        [1, 3],
    )
    inverse = 1 / ref.decay(space, h)
    expected = np.sum(np.bincount(h @ z % 8, inverse) ** 2) - np.sum(inverse**2)
    assert float(jl.s_n(space, jl.Lattice(8, z))) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("alpha", "n"), [(0.75, 30), (2.5, 4001), (2.25, 8000), (1, 1)])
def test_one_dimension_against_the_hurwitz_zeta_function(alpha, n):
    with mpmath.workdps(40):
        s, gamma = 2 * mpmath.mpf(alpha), mpmath.mpf(0.5)
        # The classes from 200 to n - 200 add nothing that shows.
        classes = [m for m in range(1, n) if min(m, n - m) < 200]
        sums = [
            gamma
            * (mpmath.zeta(s, mpmath.mpf(m) / n) + mpmath.zeta(s, 1 - mpmath.mpf(m) / n))
            / n**s
            for m in classes
        ]
        own = [
            gamma**2
            * (mpmath.zeta(2 * s, mpmath.mpf(m) / n) + mpmath.zeta(2 * s, 1 - mpmath.mpf(m) / n))
            / n ** (2 * s)
            for m in classes
        ]
        zero = (
            (1 + 2 * gamma * mpmath.zeta(s) / n**s) ** 2
            - 1
            - 2 * gamma**2 * mpmath.zeta(2 * s) / n ** (2 * s)
        )
        expected = float(zero + sum(a * a - b for a, b in zip(sums, own, strict=True)))
    value = jl.s_n(jl.Korobov(alpha, jl.ProductWeights([0.5])), jl.Lattice(n, [1]))
    assert float(value) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("row", [ROWS[4], ROWS[6]], ids=lambda row: f"{row['S_n']:.0e}")
def test_gradient_below_rounding(row):
    # S_n is quadratic in each weight, so a wide central difference is exact.
    space, lattice = arguments(row)
    gradient = jax.grad(jl.s_n)(space, lattice).weights.gamma
    step = 0.25
    up, down = (
        jl.s_n(jl.Korobov(space.alpha, jl.ProductWeights([0.5 + e, 0.5])), lattice)
        for e in (step, -step)
    )
    assert float(gradient[0]) == pytest.approx(float(up - down) / (2 * step), rel=1e-5, abs=0)


@pytest.mark.parametrize("family", ["pod", "spod"])
def test_order_weights_below_rounding_reduce_to_product_weights(family):
    space, lattice = arguments(ROWS[4])
    same = (
        jl.PODWeights([0.5, 0.5], [1, 1])
        if family == "pod"
        else jl.SPODWeights([[0.25, 0.25]] * 2, [1] * 4)
    )
    value, gradient = jax.value_and_grad(jl.s_n)(jl.Korobov(2, same), lattice)
    assert float(value) == pytest.approx(ROWS[4]["S_n"], rel=1e-6, abs=0)
    expected = jax.grad(jl.s_n)(space, lattice).weights.gamma
    ref.assert_close(np.reshape(gradient.weights.gamma, (2, -1))[:, 0], expected, 1e-6)


def test_beyond_double_words_it_stays_positive():
    assert 0 < float(jl.s_n(ref.kink_space(alpha=6), jl.Lattice(65537, [1, 26908]))) < 1e-27
