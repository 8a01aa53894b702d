import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl
from tests import reference as ref

LATTICE, SPACE, KEY = jl.Lattice(64, [1, 19]), ref.kink_space(), jax.random.key(0)
DESIGN, FREQS = (
    jl.Subsample(LATTICE, np.arange(40) * 7 % 64),
    jl.Frequencies.from_array(ref.box(2, 1)),
)
VALUES = ref.normal(64, 8)


def fourier():
    return jl.fit_classical(LATTICE, FREQS, VALUES[:, 0])


def smooth(x):
    return jnp.cos(2 * jnp.pi * x[:, 0])


FUNCTIONS, ROWS = Spec(None, "batch"), Spec("batch", None)
CASES = {
    "least squares": (
        lambda y: jl.fit_least_squares(DESIGN, FREQS, y).on_lattice(),
        VALUES[:40],
        FUNCTIONS,
    ),
    "kernel": (lambda y: jl.fit_kernel(SPACE, LATTICE, y)(ref.uniform(5, 2)), VALUES, FUNCTIONS),
    "subsampled kernel": (
        lambda y: jl.fit_kernel(SPACE, DESIGN, y).coefficients,
        VALUES[:40],
        FUNCTIONS,
    ),
    "loss": (lambda y: jl.loo_loss(SPACE, LATTICE, y), VALUES, FUNCTIONS),
    "points": (lambda x: fourier()(x), ref.uniform(16, 2), ROWS),
    "shifts": (
        lambda s: jl.l2_error(KEY, fourier(), smooth, shifts=s).value,
        ref.uniform(8, 2),
        ROWS,
    ),
}


def mesh_of(kind):
    return jax.make_mesh((4,), ("batch",), (kind,), devices=jax.devices("cpu"))


@pytest.mark.parametrize("name", CASES)
def test_sharded_batches_stay_on_their_devices(name):
    function, argument, spec = CASES[name]
    expected, mesh = function(argument), mesh_of(AxisType.Explicit)
    sharded = jax.device_put(argument, NamedSharding(mesh, spec))
    with jax.set_mesh(mesh):
        program = jax.jit(function).lower(sharded).compile()
        result = program(sharded)
    assert not re.search("all-gather|all-to-all", program.as_text())
    assert result.ndim == 0 or not result.sharding.is_fully_replicated
    ref.assert_close(result, expected, 1e-8)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("name", ["kernel", "shifts"])
def test_plain_calls_follow_the_sharding(name, kind):
    function, argument, spec = CASES[name]
    result = function(jax.device_put(argument, NamedSharding(mesh_of(kind), spec)))
    assert result.ndim == 0 or not result.sharding.is_fully_replicated
    ref.assert_close(result, function(argument), 1e-8)


def test_vmap_over_a_sharded_axis():
    def function(y, shift):
        return jl.fit_least_squares(DESIGN, FREQS, y).on_lattice(shift)

    arguments, mapped = (VALUES[:40].T, ref.uniform(8, 2)), jax.jit(jax.vmap(function))
    sharded = jax.device_put(arguments, NamedSharding(mesh_of(AxisType.Explicit), ROWS))
    program = mapped.lower(*sharded).compile()
    assert not re.search("all-gather|all-to-all", program.as_text())
    ref.assert_close(program(*sharded), mapped(*arguments), 1e-10)


@pytest.mark.parametrize("name", ["least squares", "subsampled kernel"])
def test_inside_the_user_s_own_shard_map(name):
    function, argument, spec = CASES[name]
    mapped = jax.shard_map(function, mesh=mesh_of(AxisType.Auto), in_specs=spec, out_specs=spec)
    ref.assert_close(jax.jit(mapped)(argument), function(argument), 1e-8)


def test_two_processes_agree_with_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    example = Path(__file__).parents[1] / "examples" / "multi_process.py"
    command = [sys.executable, str(example), "--port", str(port)]
    environment = os.environ | {"PYTHONPATH": str(example.parents[1])}
    output = subprocess.run(command, capture_output=True, text=True, timeout=240, env=environment)
    assert output.returncode == 0, output.stderr
    gaps = re.findall(r"holds 4 of 8 functions.*one device: (\S+)", output.stdout)
    assert len(gaps) == 2 and all(float(gap) < 1e-10 for gap in gaps)
