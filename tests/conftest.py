import gc
import importlib.metadata
import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
# Two workers share two cores, and BLAS threads that wait for a core spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# This version still has XLA's older code generator, which compiles a quarter faster. The notebooks
# and the run on the newest JAX use the default one.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax  # noqa: E402
import pytest  # noqa: E402

from tests.quick import is_quick  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# Compiling takes most of the time, so programs are kept between runs. The key of an entry is the
# lowered program with jaxlib's version and the compiler's options, so no entry outlives a change to
# the code. The workers share the folder: JAX compiles afresh if it reads a half-written entry.
_CACHE = Path(__file__).parents[1] / ".jax_cache"
jax.config.update("jax_compilation_cache_dir", os.environ.get("JAXLAT_TEST_CACHE", str(_CACHE)))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# Tracing makes millions of objects. Rarer collections, and programs without source locations, save
# about a quarter of the time. Python's own tracebacks are not affected.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if is_quick(item.nodeid):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(params=[64, 32], ids=["float64", "float32"])
def tol(request):
    """Runs a test in both precisions, with a tolerance for each."""
    with jax.enable_x64(request.param == 64):
        yield 1e-9 if request.param == 64 else 2e-4


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    """Compiling takes most of the time, so only modules that set OPTIMISED get the optimiser."""
    jax.config.update("jax_disable_most_optimizations", not hasattr(request.module, "OPTIMISED"))
    yield
    jax.clear_caches()  # each program holds memory maps, of which a process has a limited number
