"""What the library assumes of the platform and of JAX."""

import re
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._core.numerics import accurate
from jaxlat._sampling.executors import Tasks
from jaxlat._surrogate.basis.input_warp import unwarp_inputs, warp_inputs
from jaxlat._surrogate.basis.output_warp import OutputWarp, predict_values, warp_values
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.density import weigh_values


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "tanh", "arctanh", "cosh"])
def test_accurate_functions_agree_with_numpy(name):
    x = np.array([1e-12, 1e-3, 0.5, 1 - 1e-9])
    np.testing.assert_allclose(getattr(accurate, name)(x), getattr(np, name)(x), rtol=1e-13)


def test_the_accurate_arcsinh_and_its_derivative():
    x = np.array([-1e100, -3, -1e-8, 0, 1e-12, 0.5, 1e100])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(accurate.arcsinh)))(x)
    np.testing.assert_allclose([values, slopes], [np.arcsinh(x), 1 / np.hypot(1, x)], rtol=1e-13)


def test_the_transforms_of_laws_ask_a_tpu_for_its_highest_accuracy(float32):
    chart = chart_of(jl.Inputs([stats.lognorm(0.5), stats.t(3)]))

    def through_chart(x):
        u = chart.to_reference(x)
        return chart.jacobian(u), weigh_values(chart, u.T)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        jaxpr = jax.make_jaxpr(through_chart)(np.ones((3, 2), "f4"))
    calls = re.findall(r"= (?:exp|log|log1p|asinh|cosh)\b.*", str(jaxpr))
    assert len(calls) >= 5 and all("HIGHEST" in call for call in calls)


def test_warps_ask_a_tpu_for_its_highest_accuracy(float32):
    def through_warps(u, parameters):
        warp = OutputWarp(*parameters)
        v = unwarp_inputs(warp_inputs(u, warp.skew, warp.stretch), warp.skew, warp.stretch)
        warped = warp_values(v[None, :, None], np.ones((1, 3), bool), warp)
        return predict_values(warped.right_sides, warp)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        traced = jax.jit(through_warps).trace(np.zeros(3, "f4"), np.ones(4, "f4"))
    calls = re.findall(r"= (?:exp|expm1|log|log1p|a?tanh|sin)\b.*", str(traced.jaxpr))
    assert len(calls) > 10 and all("HIGHEST" in call for call in calls)
    assert "result_accuracy" in traced.lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.parametrize("x64", [False, True])
def test_an_executor_s_threads_follow_the_caller_s_x64(x64):
    with jax.enable_x64(x64), ThreadPoolExecutor(1) as pool:
        tasks = Tasks(pool)
        tasks.submit(jax.numpy.asarray, np.zeros((1, 1)), np.arange(1))
    assert tasks.wait_for_one().result().dtype == (np.float64 if x64 else np.float32)


def test_host_work_on_a_tpu_alone_says_what_to_set(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [types.SimpleNamespace(platform="tpu")]

    space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    monkeypatch.setattr(jax, "local_devices", local_devices)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=tpu,cpu"):
        jl.cbc(space, 101)
