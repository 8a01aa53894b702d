"""Time and memory of one piece of work, in a process of its own."""

import multiprocessing
import platform
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from jaxlat._core.linalg import iterative as solvers

Work = Callable[[], Any]


class Measurement(NamedTuple):
    first: float
    warm: float
    megabytes: float  # the peak on top of the inputs
    total_megabytes: float
    answer: np.ndarray


def timed(work: Work) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def _status(field: str) -> float:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else float("nan")


def _measure(prepare: Callable[..., Work], arguments: tuple[Any, ...], patience: float) -> Any:
    work = prepare(*arguments)
    total = _status("VmHWM")
    jax.clear_caches()
    if Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
    before = _status("VmRSS")
    first, answer = timed(work)
    times: list[float] = []
    while sum(times) < patience and len(times) < 25:
        answer = None
        seconds, answer = timed(work)
        times.append(seconds)
    peak = _status("VmHWM")
    sample = np.ravel(jax.tree.leaves(answer)[0])[:1000]
    warm = float(np.median(times)) if times else float("nan")
    return Measurement(first, warm, peak - before, max(total, peak), sample)


def measure(prepare: Callable[..., Work], *arguments: Any, patience: float = 2.0) -> Measurement:
    """``prepare(*arguments)`` builds the inputs and returns the work. Warm time is a median."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, arguments, patience).result()


def cg_iterations(fit: Work) -> int:
    """A fit reports no iterations, so count the products in its CG loop."""
    original, count = solvers.conjugate_gradients, [0]

    def increment() -> None:
        count[0] += 1

    def counted(matvec: Callable[[Any], Any], *arguments: Any) -> Any:
        def counting(x: Any) -> Any:
            jax.debug.callback(increment)
            return matvec(x)

        return original(counting, *arguments)

    jax.clear_caches()
    with mock.patch.object(solvers, "conjugate_gradients", counted):
        jax.block_until_ready(fit())
    jax.effects_barrier()
    jax.clear_caches()
    return count[0]


def markdown(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def hardware() -> str:
    return (
        f"{multiprocessing.cpu_count()} cores, {platform.machine()}, {jax.default_backend()} "
        f"backend, Python {platform.python_version()}, jax {jax.__version__}, float64"
    )
