"""Evaluating a function on a plan, in batches, here or through an executor.

A *run* is one call of `approximate`. It has one stage, or several with ``tol=``, and `Sampler.run`
carries out a stage. Four things change state along the way.

**A row of the plan** is waiting (`Sampler`), under way (`Tasks`), or held and done (`Results`).

| From | Event | To |
|---|---|---|
| not done | a stage needs it | waiting |
| held, not done | a stage needs the gradient that the checkpoint lacks | waiting, at the front |
| waiting | the schedule starts a batch | under way |
| under way | its result is accepted, even if that is NaN | done, and on disk |
| under way | f raises a shape error, and the schedule has another size | waiting, at the front |
| under way | f raises otherwise, or its result is refused | not done, and the run fails |
| done in this run | f is discredited | not done, and off the disk |

**The trust in f's batching** (`BatchingCheck`). Each schedule uses two batch sizes to establish it.

| From | Event | To |
|---|---|---|
| untried | a result with a row for each point is accepted | unconfirmed |
| unconfirmed | one with the same trailing shape is accepted at another size | confirmed, for good |
| unconfirmed | a refusal or an error shows that the rows were chance | discredited, for good |

A discredited f has all its further results refused. Batches from earlier runs stay in any case.

**The precision of f** (`Points`).

| From | Event | To |
|---|---|---|
| unknown | f gives a finite value | wide: f gets the plan's points exactly |
| unknown or wide | f's values are seen to be float32 | narrow: points are moved off the ends |

While it is unknown, the rows that float32 would round onto an end wait at the back.

**The run** (`Sampler`). The last two states matter only on an executor.

| From | Event | To |
|---|---|---|
| sampling | no row is waiting or under way | the stage is complete |
| sampling | an exception | draining: unstarted batches are cancelled, and the others awaited |
| draining | nothing is under way | failed, with the first exception |
| sampling or draining | Ctrl-C | interrupted: batches that have ended are kept, and none awaited |

After a failure or Ctrl-C, `approximate` sees that the finished batches are in some checkpoint.
"""

import contextlib
import functools
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor

import numpy as np

from jaxlat._core.progress import progress_bar
from jaxlat._sampling.batching import SHAPE_ERRORS
from jaxlat._sampling.executors import Target, Tasks, explain_transport_error
from jaxlat._sampling.gradients import Differentiated, NotDifferentiable
from jaxlat._sampling.points import Points
from jaxlat._sampling.results import Results
from jaxlat._sampling.schedule import Schedule, choose_schedule
from jaxlat._surrogate.plans.plan import Plan


class Sampler:
    """Hands f the points that `results` lacks, each once."""

    # `run` sets these for each stage.
    _waiting: np.ndarray  # the rows that have not started, in the order in which they will
    _schedule: Schedule

    def __init__(
        self, f: Target, results: Results, executor: Executor | None, batch_size: int | None
    ) -> None:
        self._f = f
        self._results = results
        self._points = Points(results.plan.domain)
        self._executor = executor
        self._batch_size = batch_size
        self._parallel = executor is not None
        self._may_squeeze = batch_size != 1  # a larger batch will show the trailing shape

    def run(self, plan: Plan, size: int, cap: int) -> None:
        """Evaluate f until `size` of the plan's points are done, on the way to at most `cap`."""
        results = self._results
        results.grow_to(plan)
        self._points.grow_to(plan.points())
        if results.batches:
            self._points.learn_precision(results.tabulate())
        self._waiting = results.find_missing_rows(size)
        count = len(self._waiting)
        self._schedule = choose_schedule(results, count, cap, self._batch_size, self._parallel)
        with progress_bar("sampling", total=size, initial=size - count) as self._progress:
            if self._executor is None:
                self._run_here()
            else:
                self._run_on(Tasks(self._executor))

    def warn_of_ends(self) -> None:
        """Warn if f may have failed at points because float32 rounded them onto an end."""
        self._points.warn_of_ends(self._results.tabulate())

    def _run_here(self) -> None:
        """Evaluate the waiting rows in this thread, one batch after another."""
        while True:
            rows = self._start_batch(can_wait=False)
            if rows is None:
                return
            points = self._points.take(rows)
            self._finish_batch(rows, functools.partial(self._f, points))

    def _run_on(self, tasks: Tasks) -> None:
        """Evaluate the waiting rows on an executor, and keep what can be kept if that stops."""
        try:
            while len(self._waiting) or tasks.pending:
                self._submit(tasks)
                self._collect(tasks)
        except Exception as error:
            if not isinstance(error, BrokenExecutor):  # which fails its own futures
                tasks.cancel_unstarted()
            self._drain(tasks)
            raise
        finally:
            tasks.cancel_all()
            self._keep_ended(tasks)

    def _submit(self, tasks: Tasks) -> None:
        """Submit batches for as long as the executor has room and the schedule has one ready."""
        while tasks.has_room():
            rows = self._start_batch(can_wait=bool(tasks.pending))
            if rows is None:
                return
            try:
                tasks.submit(self._f, self._points.take(rows), rows)
            except Exception as error:
                hint = explain_transport_error(error)
                if hint is not None:
                    error.add_note(hint)
                raise

    def _collect(self, tasks: Tasks) -> None:
        """Wait a short while for a batch to end, and deal with its outcome."""
        future = tasks.wait_for_one()
        if future is None:
            return
        # This is no `finally`: after Ctrl-C the future must still be pending for `_keep_ended`.
        try:
            self._finish_batch(tasks.pending[future], future.result)
        except Exception:
            del tasks.pending[future]
            raise
        del tasks.pending[future]

    def _drain(self, tasks: Tasks) -> None:
        """Await the batches under way after a failure, and save each as soon as it ends."""
        while tasks.pending:
            with contextlib.suppress(Exception):
                self._collect(tasks)

    def _keep_ended(self, tasks: Tasks) -> None:
        """Keep the batches that have ended well by the time of Ctrl-C, and wait for no other."""
        for future, rows in tasks.pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                with contextlib.suppress(Exception):
                    self._finish_batch(rows, future.result)

    def _start_batch(self, can_wait: bool) -> np.ndarray | None:
        """Take the next batch's rows from those waiting, or return None if none is to start now.

        `can_wait` says whether another batch is under way, whose result may show f's precision.
        """
        size = self._schedule.next_size()
        if size == 0:
            return None
        at_an_end = self._points.at_an_end
        if not self._points.precision_known and at_an_end[self._waiting[:size]].any():
            ends_last = np.argsort(at_an_end[self._waiting], kind="stable")
            self._waiting = self._waiting[ends_last]
            if can_wait and at_an_end[self._waiting[:size]].any():
                return None
        self._schedule.note_start()
        rows = self._waiting[:size]
        self._waiting = self._waiting[size:]
        return rows

    def _finish_batch(self, rows: np.ndarray, get_result: Callable[[], object]) -> None:
        """Get f's result for these rows and save it, or put the rows back, or raise."""
        if self._results.done[rows[0]]:  # Ctrl-C came after the batch was kept
            return
        start = time.perf_counter()
        try:
            result = get_result()
        except NotDifferentiable:
            raise
        except Exception as error:
            if self._retry_or_explain(rows, error):
                return
            raise
        if result is None:
            raise TypeError(
                "the result of f must be an array of numbers, not None. Return the values, with "
                "NaN or None in the row of each failed run"
            )
        seconds = time.perf_counter() - start

        values: object = result
        gradients = None
        if isinstance(result, Differentiated):
            values = result.values
            gradients = result.gradients
        try:
            batch = self._results.add(rows, values, gradients, self._may_squeeze)
        finally:
            self._results.save()  # a refusal may have withdrawn batches
        self._schedule.note_finish(len(rows), seconds)
        self._progress.update(len(rows))
        numbers = np.concatenate([array.ravel() for array in batch.values.values()])
        self._points.learn_precision(numbers, values)

    def _retry_or_explain(self, rows: np.ndarray, error: Exception) -> bool:
        """Put a failed batch's rows back and return True, or else explain the error if possible."""
        hint = explain_transport_error(error) if self._parallel else None
        if hint is not None:
            error.add_note(hint)
            return False
        if not isinstance(error, SHAPE_ERRORS):
            return False
        if self._schedule.reschedule(len(rows), error):
            self._waiting = np.concatenate([rows, self._waiting])
            return True
        self._results.note_error(len(rows), error)
        self._results.batching.suggest_pointwise(len(rows), error)
        return False
