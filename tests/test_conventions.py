"""JAX's transfer guard, global mesh and kinds of key."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl
from jaxlat import bounds
from jaxlat._core.arguments import checks
from jaxlat._core.tracing.modes import host_precision
from tests import reference as ref

KEY, RAW_KEY = jax.random.key(0), jax.random.PRNGKey(0)
MATRIX = ref.normal(9, 3)


def host_work():
    space = jl.Korobov(1, jl.PODWeights([0.2, 0.1], [1, 0.5]))
    lattice = jl.cbc(space, 257)
    freqs = jl.reconstructing_set(space, lattice)
    design = jl.subsample(RAW_KEY, lattice, 60)
    figures = (
        jl.reconstructing_lattice(jl.classical_set(space, lattice)),
        jl.hyperbolic_cross(space, size=20).to_array(),
        bounds.korobov_bound(space, lattice),
        bounds.subsampled_bound(space, lattice),
        bounds.cbc_bound(space, 257),
        bounds.computed_bound(space, design, freqs),
    )
    return space, lattice, freqs, design, figures


def everything():
    space, lattice, freqs, design, figures = host_work()
    x, y, f = ref.uniform(3, 2), ref.normal(60), jl.testfunctions.kink
    models = [jl.fit_least_squares(design, freqs, y, solver=s) for s in ("auto", "cg", "lsqr")]
    models.append(jl.fit_classical(lattice.shifted(x[0]), freqs, f(lattice.points())))
    kernel = jl.fit_kernel(space, design, y, noise=0.1, maxiter=500)
    return (
        figures,
        [model.coefficients for model in models],
        [(model(x), model.on_lattice(x[0])) for model in (models[0], kernel)],
        [kernel.predictive_variance(x, scaled=scaled) for scaled in (True, False)],
        [jl.l2_error(KEY, models[0], g, shifts=2) for g in (f, lambda x: np.sin(x[:, 0]))],
        (space.kernel(x, x[0]), space.r([1, 2]), jl.s_n(space, lattice)),
        jl.lfft(design, freqs, jl.lfft_adjoint(design, freqs, y)),
        jl.lsqr(lambda v: MATRIX @ v, lambda u: MATRIX.T @ u, y[:9])[0],
        jl.likelihood_loss(space, design, y),
        jl.tune_weights(space, design, y, optimizer=optax.sgd(0.1), steps=2).history,
    )


def test_the_transfer_guard_changes_nothing():
    with jax.transfer_guard("disallow"):
        guarded = everything()
    jax.tree.map(np.testing.assert_array_equal, guarded, everything())


def test_failures_keep_their_messages_under_the_guard():
    space, lattice = ref.kink_space(), jl.Lattice(89, [1, 55])
    design = jl.Subsample(lattice, np.arange(40))
    with jax.transfer_guard("disallow"):
        with pytest.warns(RuntimeWarning, match="did not converge"):
            jl.fit_kernel(space, design, ref.normal(40), maxiter=1)
        with pytest.raises(ValueError, match="NaN"):
            jl.fit_kernel(space, lattice, np.full(89, np.nan))


def test_sharded_values_under_the_guard():
    space, lattice, y = ref.kink_space(), jl.Lattice(64, [1, 19]), ref.normal(64, 4)
    sharded = jax.device_put(y, NamedSharding(jax.make_mesh((4,), ("f",)), Spec(None, "f")))
    with jax.transfer_guard("disallow"):
        found = jl.fit_kernel(space, lattice, sharded).on_lattice()
    ref.assert_close(found, y, 1e-9)


def test_host_work_leaves_the_mesh(float32):
    expected, devices = host_work(), []

    def note_devices():
        with host_precision():
            devices.append(jax.jit(jnp.sin)(np.ones(2)).devices())

    with jax.set_mesh(jax.make_mesh((2,), ("f",), devices=jax.devices()[2:])):
        found = host_work()
        note_devices()
        jax.jit(note_devices)()
        assert jnp.ones(2).devices() == set(jax.devices()[2:])
    assert devices == [{jax.devices("cpu")[0]}] * 2
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("kind", ["philox2x32", "philox4x32", "threefry4x32", "rbg", "unsafe_rbg"])
def test_keys_of_every_generator(kind):
    try:
        keys = [jax.random.key(seed, impl=kind) for seed in range(8)]
    except ValueError:
        pytest.skip(f"this JAX has no {kind}")
    lattice = jl.Lattice(1009, [1, 390])
    draws = np.array([jl.subsample(key, lattice, 100).indices for key in keys])
    assert len(np.unique(draws, axis=0)) == 8 and np.diff(draws).min() > 0
    assert abs(draws.mean() - 504) < 40  # four standard errors
    raw = jax.random.key_data(keys[1])
    np.testing.assert_array_equal(jl.subsample(raw, lattice, 100).indices, draws[1])
    first, second = (jl.plan(jl.Torus(2), 16, key=key).points() for key in keys[:2])
    assert not np.array_equal(first, second)


def test_checks_read_arrays_explicitly(monkeypatch):
    """A CPU has no transfer for the guard to stop, so the explicit reads are counted."""
    one, bad = jax.device_put(np.int32(1)), jax.device_put(np.array([1.0, np.nan]))
    read = []
    monkeypatch.setattr(jax, "device_get", lambda x: read.append(x) or np.asarray(x))
    with jax.transfer_guard("disallow"):
        assert checks.as_count(one, "n") == checks.as_number(one, "x") == 1
        assert checks.as_integers([one, 2], "z").tolist() == [1, 2]
        with pytest.raises(ValueError, match="not negative"):
            checks.as_non_negative(bad, "noise")
        with pytest.raises(ValueError, match="1 NaN"):
            checks.require_finite(bad)
    assert len(read) == 5


def test_importing_leaves_the_rest_for_later():
    code = (
        "import sys, jaxlat; "
        "assert not {'scipy.fft', 'optax', 'mpmath', 'jaxlat._surrogate'} & set(sys.modules); "
        "assert set(jaxlat.__all__) < set(dir(jaxlat)); "
        "from jaxlat import *; jaxlat.bounds.c_lambda, approximate"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        jl.fitt  # noqa: B018
