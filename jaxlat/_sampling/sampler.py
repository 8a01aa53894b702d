"""Evaluating a function on a plan, in batches, here or through an executor."""

import contextlib
import functools
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor

import numpy as np

from jaxlat._core.arguments.checks import BATCH_HINT
from jaxlat._core.progress import progress_bar
from jaxlat._sampling.executors import Target, Tasks, transport_hint
from jaxlat._sampling.gradients import Differentiated, NotDifferentiable
from jaxlat._sampling.points import Points
from jaxlat._sampling.results import Results
from jaxlat._sampling.schedule import choose_schedule
from jaxlat._surrogate.plans.plan import Plan

_SHAPE_ERRORS = TypeError, IndexError, ValueError, AssertionError


class Sampler:
    """Hands f the points that `results` lacks, each once."""

    def __init__(
        self, f: Target, results: Results, executor: Executor | None, batch_size: int | None
    ) -> None:
        self._f, self._results, self._points = f, results, Points(results.plan.domain)
        self._executor, self._batch_size = executor, batch_size
        self._parallel = executor is not None
        self._may_squeeze = batch_size != 1  # a larger batch will show the trailing shape

    def run(self, plan: Plan, size: int, cap: int) -> None:
        """Evaluate f until `size` of the plan's points are done, on the way to at most `cap`."""
        results, executor = self._results, self._executor
        results.grow_to(plan)
        self._points.grow_to(plan.points())
        if results.batches:
            self._points.learn_precision(results.table())
        self._waiting = results.lacking(size)
        count = len(self._waiting)
        self._schedule = choose_schedule(results, count, cap, self._batch_size, self._parallel)
        with progress_bar("sampling", total=size, initial=size - count) as self._bar:
            if executor is None:
                while (rows := self._next_rows(can_wait=False)) is not None:
                    self._record(rows, functools.partial(self._f, self._points.take(rows)))
            else:
                self._run_on(Tasks(executor))

    def warn_of_ends(self) -> None:
        self._points.warn_of_ends(self._results.table())

    def _next_rows(self, can_wait: bool) -> np.ndarray | None:
        size, ends = self._schedule.next_size(), self._points.at_an_end
        if not size:
            return None
        if not self._points.precision_known and ends[self._waiting[:size]].any():
            self._waiting = self._waiting[np.argsort(ends[self._waiting], kind="stable")]
            if can_wait and ends[self._waiting[:size]].any():
                return None
        self._schedule.started()
        rows, self._waiting = self._waiting[:size], self._waiting[size:]
        return rows

    def _run_on(self, tasks: Tasks) -> None:
        try:
            while len(self._waiting) or tasks.pending:
                self._submit(tasks)
                self._collect(tasks)
        except Exception as error:
            # After a failure the runs under way are worth having, each as soon as it ends.
            if not isinstance(error, BrokenExecutor):  # which fails its own futures
                tasks.cancel_unstarted()
            while tasks.pending:
                with contextlib.suppress(Exception):
                    self._collect(tasks)
            raise
        finally:
            # Ctrl-C does not wait, but keeps what has ended.
            tasks.cancel_all()
            for future, rows in tasks.pending.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    with contextlib.suppress(Exception):
                        self._record(rows, future.result)

    def _submit(self, tasks: Tasks) -> None:
        while tasks.has_room() and (rows := self._next_rows(bool(tasks.pending))) is not None:
            try:
                tasks.submit(self._f, self._points.take(rows), rows)
            except Exception as error:
                if hint := transport_hint(error):
                    error.add_note(hint)
                raise

    def _collect(self, tasks: Tasks) -> None:
        if (future := tasks.next_ended()) is not None:
            try:
                self._record(tasks.pending[future], future.result)
            except Exception:
                del tasks.pending[future]
                raise
            del tasks.pending[future]  # not before, in case of Ctrl-C meanwhile

    def _record(self, rows: np.ndarray, compute: Callable[[], object]) -> None:
        if self._results.done[rows[0]]:
            return
        start = time.perf_counter()
        try:
            result = compute()
        except NotDifferentiable:
            raise
        except Exception as error:
            if self._parallel and (hint := transport_hint(error)):
                error.add_note(hint)
            elif isinstance(error, _SHAPE_ERRORS):
                if self._schedule.avoid(len(rows), error):
                    self._waiting = np.concatenate([rows, self._waiting])
                    return
                self._blame_batching(len(rows), error)
            raise
        if result is None:
            raise TypeError(
                "the result of f must be an array of numbers, not None. Return the values, with "
                "NaN or None in the row of each failed run"
            )
        seconds = time.perf_counter() - start
        values, gradients = result if isinstance(result, Differentiated) else (result, None)
        try:
            batch = self._results.add(rows, values, gradients, self._may_squeeze)
        finally:
            self._results.save()
        self._schedule.finished(len(rows), seconds)
        self._bar.update(len(rows))
        numbers = np.concatenate([array.ravel() for array in batch.values.values()])
        self._points.learn_precision(numbers, values)

    def _blame_batching(self, m: int, error: Exception) -> None:
        """Suggest that f is written for one point, unless it has shown otherwise."""
        results = self._results
        results.note_error(m, error)
        if results.confirmed or any(size == m for size, _ in results.accepted):
            return
        hint = f"f failed on its first batch of shape {(m, results.dim)}. {BATCH_HINT}"
        batched = len(results.sizes) > 1 or any(s[:1] == (size,) for size, s in results.accepted)
        if isinstance(error, TypeError | IndexError) and not batched:
            raise ValueError(f"{hint}. It raised {error!r}") from error
        error.add_note(hint)
