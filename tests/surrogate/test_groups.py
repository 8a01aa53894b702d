"""Sobol indices of groups of inputs, against closed forms."""

import numpy as np
import pytest

import jaxlat as jl
from tests.surrogate import warped

INPUTS = jl.Inputs({name: (0, 1) for name in "abc"})
GROUPS = {"pair": ["a", "b"], "last": "c", "all": range(3)}
PLAN = jl.plan(INPUTS, 64)


def indices_of_a_product(ratios):
    """Return the indices of GROUPS, from each factor's mean square over its squared mean."""
    closed = np.array([ratios[0] * ratios[1], ratios[2], ratios.prod(), 1])
    first = (closed - 1) / (ratios.prod() - 1)
    return first[:3], 1 - first[[1, 0, 3]]


def test_groups_of_a_product(tmp_path):
    shifts = np.array([0.0, 0.5, 1.0])
    s = jl.fit(PLAN, {"y": (PLAN.points() + shifts).prod(axis=1)})
    jl.save(tmp_path / "indices", s.sobol(groups=GROUPS))
    found = jl.load(tmp_path / "indices")
    expected = indices_of_a_product(1 + 1 / 12 / (shifts + 0.5) ** 2)
    np.testing.assert_allclose([found.first["y"], found.total["y"]], expected, atol=1e-6)
    by_array = s.sobol(groups={"last": np.array(2)})  # as jnp.argmax would give it
    np.testing.assert_allclose(by_array.total["y"], expected[1][1:2], atol=1e-6)
    for groups, message in (
        ({"g": ["z"]}, "has 'z'"),
        ({"g": []}, "no inputs"),
        ({"g": 3}, "most 2"),
    ):
        with pytest.raises(ValueError, match=message):
            s.sobol(groups=groups)


def test_groups_through_warps_agree_with_a_product_rule():
    basis = jl.basis(INPUTS, 20)
    parts = warped.draw(basis, count=2)
    x, weights = warped.gauss_grid(INPUTS, 20)
    _, _, first, total, _ = warped.anova(warped.all_values(basis, x, *parts), weights)
    found = warped.build(basis, *parts).sobol(groups=GROUPS)
    np.testing.assert_allclose(found.first, [1 - total[2], first[2], [1, 1]], atol=3e-3)
    np.testing.assert_allclose(found.total, [1 - first[2], total[2], [1, 1]], atol=3e-3)
