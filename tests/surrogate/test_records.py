"""The records through which the package reads and builds bases, plans and surrogates."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._surrogate.basis.basis import Terms, basis_record, make_basis
from jaxlat._surrogate.model.surrogate import SurrogateRecord, make_surrogate, surrogate_record
from jaxlat._surrogate.plans.plan import make_plan, plan_record

BOX = jl.Box([0, 0], [1, 1])


@pytest.fixture(scope="module")
def surrogate():
    basis = jl.basis(BOX, 6)
    record = SurrogateRecord(np.arange(5.0), basis, np.array(0.5), np.array(0.25), None)
    return make_surrogate(record)


def test_records_rebuild_objects_that_are_stacked_or_traced(surrogate):
    cases = [
        (surrogate, lambda s: make_surrogate(surrogate_record(s))),
        (surrogate.basis, lambda basis: make_basis(basis_record(basis))),
        (jl.Plan.from_points(BOX, np.eye(8, 2)), lambda plan: make_plan(plan_record(plan))),
    ]
    for obj, rebuild in cases:
        stack = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf, 3 * leaf]), obj)
        for rebuilt in (rebuild(stack), jax.vmap(rebuild)(stack)):
            jax.tree.map(np.testing.assert_array_equal, rebuilt, stack)


def test_fields_that_do_not_belong_together_are_refused(surrogate):
    basis = basis_record(surrogate.basis)
    with pytest.raises(ValueError, match="needs a variance for each"):
        make_basis(basis._replace(variances=np.ones(3)))
    with pytest.raises(ValueError, match="output warp has 4 parameters"):
        make_basis(basis._replace(output_warp=np.ones(3)))
    with pytest.raises(ValueError, match=r"input warp must have shape \(2, 2, \.\.\.\)"):
        make_basis(basis._replace(terms=Terms(basis.terms.value, np.ones((2, 3)))))
    with pytest.raises(ValueError, match="needs a coefficient for each"):
        make_surrogate(surrogate_record(surrogate)._replace(coefficients=np.ones(3)))
    plan = plan_record(jl.plan(BOX, 8))
    with pytest.raises(ValueError, match=r"must have shape \(8, 2\)"):
        make_plan(plan._replace(points=plan.points[:7]))


def test_what_would_not_load_is_not_saved(surrogate, tmp_path):
    with pytest.raises(ValueError, match="needs a coefficient for each"):
        jl.save(tmp_path / "sums.jaxlat", jax.tree.map(np.sum, surrogate))
    assert not list(tmp_path.iterdir())
