"""Batches under way on an executor, and the ways in which executors differ."""

import functools
import math
import pickle
import queue
import re
import time
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import jax
import numpy as np

# The function that is sampled.
Target = Callable[[np.ndarray], object]

# No wait is longer than this, so that the caller sees Ctrl-C and new workers.
_POLL_SECONDS = 1.0
# Dask gets few tasks at a time, as all that it holds must be awaited after a failure.
_DASK_TASKS_PER_THREAD = 2
# pickle and Dask report through TypeError and AttributeError too, so the message must tell.
_PICKLING = re.compile(r"pickl|can't get local object|could not serialize|deserializ", re.I)


def explain_transport_error(error: BaseException) -> str | None:
    """Say what to do about an error from reaching a worker, or return None if it is f's own."""
    if isinstance(error, BrokenExecutor):
        return "A worker died: f crashed it, or the worker could not import and unpickle f"
    if isinstance(error, pickle.PickleError) or _PICKLING.search(str(error)):
        return (
            "The executor could not pickle f or its result. Define f at the top level of a "
            "module, with no open files or locks in it, or use a ThreadPoolExecutor"
        )
    return None


def _call_with_x64(is_enabled: bool, f: Target, points: np.ndarray) -> object:
    """Call f with the caller's x64 flag, since ``with jax.enable_x64()`` holds for one thread."""
    with jax.enable_x64(is_enabled):
        return f(points)


class Tasks:
    """The batches that have been submitted to an executor.

    Attributes:
        pending: The rows of each future. The caller deletes one when it has dealt with its outcome.
    """

    def __init__(self, executor: Executor) -> None:
        self.pending: dict[Future[object], np.ndarray] = {}
        self._executor = executor
        self._ended: queue.SimpleQueue[Future[object]] = queue.SimpleQueue()
        # Dask's futures never report running, so cancel() would discard runs under way.
        self._reports_running = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        self._is_dask = any(
            base.__module__ == "distributed.cfexecutor" for base in type(executor).__mro__
        )
        self._max_pending = math.inf
        self._threads_counted_at = -math.inf

    def has_room(self) -> bool:
        """Tell whether another batch should be submitted now."""
        if not self._ended.empty():  # a finished batch is saved first, however slow submitting is
            return False
        if self._is_dask:
            self._count_dask_threads()
        return len(self.pending) < self._max_pending

    def submit(self, f: Target, points: np.ndarray, rows: np.ndarray) -> None:
        """Start f on the points of these rows."""
        # By default Dask answers a repeated task from memory, even with its error.
        options = {"pure": False} if self._is_dask else {}
        if isinstance(self._executor, ThreadPoolExecutor):
            f = functools.partial(_call_with_x64, jax.enable_x64.value, f)
        future = self._executor.submit(f, points, **options)
        self.pending[future] = rows
        future.add_done_callback(self._ended.put)

    def wait_for_one(self) -> Future[object] | None:
        """Return the next future that ends, or None if none does for _POLL_SECONDS."""
        try:
            return self._ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            self._look_for_running()
            return None

    def cancel_unstarted(self) -> None:
        """Cancel the batches that have not started, if the executor can tell which those are."""
        self._look_for_running()
        if self._reports_running:
            self.cancel_all()

    def cancel_all(self) -> None:
        """Ask every pending future to cancel. One that reports running will go on."""
        for future in reversed(self.pending):  # last first, or the workers would keep ahead
            future.cancel()

    def _count_dask_threads(self) -> None:
        """Fit the limit on pending tasks to the cluster, asking it once in _POLL_SECONDS."""
        client = getattr(self._executor, "_client", None)
        if client is not None and time.monotonic() > self._threads_counted_at + _POLL_SECONDS:
            threads = max(sum(client.nthreads().values()), 1)
            self._max_pending = _DASK_TASKS_PER_THREAD * threads
            self._threads_counted_at = time.monotonic()

    def _look_for_running(self) -> None:
        """Learn whether an unknown executor's futures report running, by catching one at it."""
        if not self._reports_running:
            self._reports_running = any(future.running() for future in self.pending)
