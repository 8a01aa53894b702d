"""Warnings point at the caller's line, however deep in the package they are issued."""

import jax.numpy as jnp
import pytest

import jaxlat as jl


def test_a_warning_names_the_callers_file():
    with pytest.warns(RuntimeWarning, match="LSQR did not converge") as caught:
        jl.lsqr(jnp.negative, jnp.negative, [1.0, 2.0], maxiter=0)
    assert [warning.filename for warning in caught] == [__file__]
