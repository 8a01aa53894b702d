"""The pieces that an accelerator gets: their steps, their numbers and their memory, on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl
from benchmarks.steps import sequential_steps
from jaxlat._core.tracing import loops, platform
from tests import reference as ref

BOX = jl.Box(-np.ones(3), 1)
LATTICE = jl.Lattice(307, [1, 129, 57])
KINDS = ["surrogate", "kernel", "fourier"]
# A little more than one chunk of a vmap.
MANY_POINTS = {"surrogate": 14_000, "kernel": 1400, "fourier": 34_000}


def shaped(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def space_of(gamma):
    return jl.Korobov(1, jl.PODWeights(gamma, np.arange(1.0, len(gamma) + 1)))


@pytest.fixture(scope="module")
def models():
    y = ref.normal(LATTICE.n)
    plan = jl.plan(BOX, 16)
    return {
        "surrogate": jl.fit_surrogate(plan, jl.basis(BOX, 300), np.exp(plan.points()[:, 0])),
        "kernel": jl.fit_kernel(space_of(np.full(3, 0.5)), LATTICE, y),
        "fourier": jl.fit_classical(LATTICE, jl.Frequencies.from_array(ref.box(3, 2)), y),
    }


def temporary_bytes(program):
    return program.memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_take_few_steps_on_an_accelerator_only(models, kind):
    points = shaped(10**6, 3)
    assert sequential_steps(models[kind], points, platform="cuda") <= 200
    assert sequential_steps(models[kind], points, platform="cpu") > 900


def test_s_n_and_l2_error_take_few_steps(models):
    lattice = jl.Lattice(2**20, np.arange(100) * 2 + 1)
    space = jl.Korobov(1, jl.ProductWeights(np.full(100, 0.1)))
    assert sequential_steps(lambda space: jl.s_n(space, lattice), space) <= 1000

    def error(shifts):
        return jl.l2_error(jax.random.key(0), models["kernel"], lambda x: x[:, 0], shifts=shifts)

    assert sequential_steps(error, shaped(10**4, 3)) <= 20


@pytest.mark.parametrize("kind", KINDS)
def test_larger_pieces_give_the_same_numbers_within_the_bound(models, kind, monkeypatch):
    monkeypatch.setenv("JAXLAT_DEVICE_MEMORY", "3e7")
    monkeypatch.setattr(loops, "CHUNK", 2**17)  # a CPU's pieces are the least, and must fit
    x = ref.uniform(MANY_POINTS[kind] + 1, 3)

    def work(x):
        model = models[kind]
        return jax.grad(lambda x: model(x).sum())(x) if kind == "fourier" else model(x)

    usual_steps = sequential_steps(work, x, platform="cpu")
    with platform.rehearsal():
        assert 1 < sequential_steps(work, x, platform="cpu") < usual_steps
        program = jax.jit(work).lower(x).compile()
        found = program(x)
    assert temporary_bytes(program) <= 3e7
    ref.assert_close(found, jax.jit(work)(x), 1e-10)


def test_s_n_and_l2_error_give_the_same_numbers(models):
    def both(gamma):
        error = jl.l2_error(jax.random.key(0), models["kernel"], lambda x: x[:, 0], shifts=200)
        space = jl.Korobov(2, jl.ProductWeights(gamma))
        return jnp.stack([jl.s_n(space, jl.Lattice(10946, [1, 6765])), error.value])

    with platform.rehearsal():
        found = jax.jit(both)(np.full(2, 0.5))
    np.testing.assert_allclose(found, jax.jit(both)(np.full(2, 0.5)), rtol=1e-9)


def batch_of_fits(adapt):
    basis = jl.basis(BOX, 10)
    return jax.vmap(lambda x, y: jl.fit_surrogate(x, basis, y, adapt=adapt).coefficients)


def batch_of_losses(gammas):
    design = jl.Subsample(LATTICE, np.arange(20))
    return jax.vmap(lambda gamma: jl.loo_loss(space_of(gamma), design, np.arange(20.0)))(gammas)


@pytest.mark.parametrize("name", ["adapting fits", "losses"])
def test_a_vmap_factorises_in_batches_on_an_accelerator(name):
    if name == "losses":
        traced = jax.jit(batch_of_losses).trace(shaped(64, 3))
    else:
        traced = jax.jit(batch_of_fits(adapt=True)).trace(shaped(64, 24, 3), shaped(64, 24))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    factorised = re.findall(r"(?:potrf|stablehlo.cholesky).*?tensor<([\dx]+)xf64>", text)
    assert {"64x24x24", "64x20x20", "64x10x10"} & set(factorised)
    assert not {"24x24", "20x20", "10x10"} & set(factorised)


def test_fits_in_batches_give_the_same_numbers():
    x = ref.uniform(3, 24, 3)
    y = np.exp(x[..., 0]) + x[..., 1]
    with platform.rehearsal():
        found = jax.jit(batch_of_fits(adapt=False))(x, y)
    ref.assert_close(found, jax.jit(batch_of_fits(adapt=False))(x, y), 1e-8)


def test_a_bad_bound_is_named(models, monkeypatch):
    monkeypatch.setenv("JAXLAT_DEVICE_MEMORY", "1 GB")
    with pytest.raises(ValueError, match="JAXLAT_DEVICE_MEMORY must be a positive number"):
        sequential_steps(models["fourier"], shaped(7, 3))


@pytest.mark.parametrize("kind", KINDS)
def test_vmap_over_points_keeps_to_bounded_memory(models, kind):
    model = models[kind]
    gradients = jax.jit(jax.vmap(jax.grad(model)))
    assert temporary_bytes(gradients.lower(shaped(10**6, 3)).compile()) < 6e8


def test_vmap_over_points_gives_the_same_gradients(models):
    model = models["fourier"]
    gradients = jax.jit(jax.vmap(jax.grad(model)))
    x = ref.uniform(MANY_POINTS["fourier"], 3)
    expected = jax.grad(lambda x: model(x).sum())(x[-50:])
    ref.assert_close(gradients(x)[-50:], expected, 1e-10)


def test_gradients_at_sharded_points_stay_sharded(models):
    x = ref.uniform(MANY_POINTS["fourier"], 3)
    mesh = jax.make_mesh((4,), ("points",), devices=jax.devices("cpu"))
    gradients = jax.jit(jax.vmap(jax.grad(models["fourier"])))
    found = gradients.trace(jax.device_put(x, NamedSharding(mesh, Spec("points")))).out_info
    assert found.sharding.spec[0] == "points"


def test_l2_error_of_a_function_that_closes_over_a_traced_value(models):
    def error(scale):
        return jl.l2_error(jax.random.key(0), zero, lambda x: scale * x[:, 0], shifts=2).value

    zero = models["fourier"]._replace(coefficients=jnp.zeros_like(models["fourier"].coefficients))
    value, derivative = jax.jit(jax.value_and_grad(error))(2.0)
    assert float(derivative) == pytest.approx(float(value) / 2) == pytest.approx(3**-0.5, rel=0.01)
