import math

import jax
import numpy as np
import pytest

import jaxlat as jl
from tests import reference as ref

SPACE, LATTICE, KEY = ref.kink_space(), jl.Lattice(13, [1, 5]), jax.random.key(0)
FREQS, BOX, ONES = jl.Frequencies.from_array([[0, 0]]), jl.Box([0, 0], 1), np.ones(13)

WRONG_VALUES = [
    (lambda: jl.Korobov(0.5, SPACE.weights), "alpha must be above 1/2"),
    (lambda: jl.Korobov(math.nan, SPACE.weights), "alpha must be finite"),
    (lambda: jl.ProductWeights([1, -1]), r"not negative, but.*\[1\]"),
    (lambda: jl.PODWeights([1], [math.nan]), "order_ratios must be finite"),
    (lambda: jl.SPODWeights([1], [1]), r"shape \(d, sigma\)"),
    (lambda: jl.Lattice(0, [1]), "n must be at least 1"),
    (lambda: jl.Lattice(2**31, [1]), "n must be at most"),
    (lambda: jl.Lattice(5, [1.5]), "z must hold integers"),
    (lambda: LATTICE.shifted([0.1]), r"shift must have shape \(2,\)"),
    (lambda: jl.Subsample(LATTICE, [13]), "range 0 to"),
    (lambda: jl.Subsample(LATTICE, [-1]), "range 0 to"),
    (lambda: jl.subsample(KEY, LATTICE, 14), "replace=True"),
    (lambda: jl.Frequencies.from_array([[1], [1]]), "duplicate"),
    (lambda: jl.s_n(ref.kink_space(3), LATTICE), "dimensions differ"),
    (lambda: jl.cbc(SPACE, 1), "at least 2"),
    (lambda: jl.cbc(SPACE, 2**30), "at most"),
    (lambda: jl.cbc(jl.Korobov(1, jl.ProductWeights(np.ones(1000))), 7), "overflows"),
    (lambda: jl.hyperbolic_cross(SPACE), "exactly one"),
    (lambda: jl.hyperbolic_cross(SPACE, radius=1e30), "too large"),
    (lambda: jl.hyperbolic_cross(ref.pod_space(2, 2, 1000), radius=1e30), "too large"),
    (lambda: jl.hyperbolic_cross(SPACE, size=10**9), "at most"),
    (lambda: jl.fit_classical(LATTICE, FREQS, ONES[1:]), r"shape \(13, ...\)"),
    (lambda: jl.fit_classical(LATTICE, FREQS, math.nan * ONES), "NaN"),
    (lambda: jl.fit_classical(LATTICE, FREQS, ONES)([0.5]), r"shape \(..., 2\)"),
    (lambda: jl.fit_least_squares(LATTICE, FREQS, ONES, solver="qr"), "solver must be"),
    (lambda: jl.fit_kernel(SPACE, LATTICE, ONES, noise=-1), "noise must be"),
    (lambda: jl.loo_loss(SPACE, LATTICE, math.inf * ONES), "infinite"),
    (lambda: jl.bounds.c_lambda(SPACE, 0.5), "lam must be above"),
    (lambda: jl.Box([0, 1], [1, 1]), "coordinate 1"),
    (lambda: jl.Box([0, 0], [1, 1, 1]), "one length"),
    (lambda: jl.Box(0, math.inf), "finite"),
    (lambda: jl.Torus(0), "at least 1"),
    (lambda: jl.plan(BOX, 3), "budget must be at least 8"),
    (lambda: jl.plan(BOX, 10**9), "budget must be at most"),
    (lambda: jl.fit(jl.plan(BOX, 16), ONES), r"shape \(16, ...\)"),
    (lambda: jl.approximate(lambda x: x[0] * x[1], BOX, 16), "one point"),
    (lambda: jl.approximate(lambda x: x[5], jl.Torus(6), 16), "one point"),
    (lambda: jl.approximate(lambda x: math.sin(x[0]), BOX, 16), "one point"),
    (lambda: jl.approximate(np.sum, BOX, 16), "one point"),
    (lambda: jl.approximate(np.sin, BOX, 16, prior=ref.kink_space(3)), "dimensions differ"),
    (lambda: jl.write_lattice("unwritten", LATTICE.shifted([0.1, 0.1])), "no shift"),
]
WRONG_TYPES = [
    (lambda: jl.Korobov(1, [0.5]), "ProductWeights"),
    (lambda: jl.Lattice(5.5, [1]), "integer"),
    (lambda: jl.subsample(0, LATTICE), "jax.random.key"),
    (lambda: jl.fit_classical(jl.Subsample(LATTICE, [0]), FREQS, [1.0]), "full Lattice"),
    (lambda: jl.lfft(LATTICE, np.zeros((1, 2)), [1.0]), "from_array"),
    (lambda: jl.approximate(np.sin, (0, 1), 16), "Box"),
    (lambda: jl.approximate(lambda x: None, BOX, 16), "array of numbers"),
    (lambda: jl.save(LATTICE, "unwritten"), "path comes first"),
    (lambda: jl.save("unwritten", {}), "must be one of"),
    (lambda: jax.jit(lambda y: jl.fit(jl.plan(BOX, 13), y))(ONES), "outside jit"),
    (lambda: jax.jit(lambda x: jl.Box([x], [1.0]))(0.0), "outside jit"),
]


@pytest.mark.parametrize(("call", "message"), WRONG_VALUES, ids=[m for _, m in WRONG_VALUES])
def test_wrong_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), WRONG_TYPES, ids=[m for _, m in WRONG_TYPES])
def test_wrong_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_lists_integers_and_any_z_just_work():
    lattice = jl.Lattice(np.int64(13), np.array([-12.0, 18.0]))
    assert lattice.z.tolist() == [1, 5]
    assert float(jl.fit_classical(lattice, FREQS, list(range(13)))([0, 1])) == pytest.approx(6)
