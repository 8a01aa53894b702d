"""The finished batches of a run, and the samples that they add up to.

Batches are saved even before f is confirmed, and are withdrawn if it is then discredited. The
docstring of `sampler` has the states and their transitions.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._core.arguments.samples import as_samples
from jaxlat._sampling.batch import SINGLE_ARRAY, Batch, is_all_nan
from jaxlat._sampling.batching import BatchingCheck, Shape
from jaxlat._sampling.checkpoint import Checkpoint
from jaxlat._sampling.structure import describe_outputs, read_leaves, reread_like
from jaxlat._surrogate.model.outputs import Leaves, labels_of
from jaxlat._surrogate.plans.plan import Plan, make_plan, plan_record


class Samples(NamedTuple):
    """The points that f has finished, with their values, and their gradients if wanted."""

    plan: Plan
    values: Leaves
    gradients: Leaves | None


class Results:
    """Holds every good batch, whatever becomes of the others, and keeps the checkpoint in step.

    Attributes:
        plan: The points, of which any number may be done.
        dim: The number of coordinates d.
        checkpoint: The file that gets the batches, if there is one.
        batches: Those from the checkpoint, and then those of this run in the order they ended.
        batching: What the batches say about whether f is batched properly.
        held: A mask of the rows that have a value, or have failed.
        done: A mask of the rows that need no further call of f. If gradients are wanted, a row
            that a checkpoint holds without them is held but not done, unless its run failed.
    """

    held: np.ndarray
    done: np.ndarray

    def __init__(self, plan: Plan, checkpoint: Checkpoint | None, gradients: bool) -> None:
        self.plan = plan
        self.dim = plan.domain.dim
        self.checkpoint = checkpoint
        self.batches: list[Batch] = [] if checkpoint is None else list(checkpoint.batches)
        self.batching = BatchingCheck(self.dim)
        self._wants_gradients = gradients
        self._stored_count = len(self.batches)  # these may be another f's, and always stay
        self._must_rewrite = False  # whether batches on disk were withdrawn or read anew
        self._structure: Any = None
        self._recount()

    def count_done(self) -> int:
        return int(self.done.sum())

    def sizes_of_this_run(self) -> set[int]:
        """Return the sizes of the batches that are not from the checkpoint."""
        return {len(batch.rows) for batch in self.batches[self._stored_count :]}

    def grow_to(self, plan: Plan) -> None:
        """Take a plan that starts with the present one. It is on disk before f sees its points."""
        padding = (0, plan.budget - self.plan.budget)
        self.done = np.pad(self.done, padding)
        self.held = np.pad(self.held, padding)
        self.plan = plan
        self.save()

    def find_missing_rows(self, size: int) -> np.ndarray:
        """Return the rows to evaluate so that `size` are done. Those that lack gradients lead."""
        rows = np.flatnonzero(~self.done)
        held_first = np.argsort(~self.held[rows], kind="stable")
        count = max(size - self.count_done(), 0)
        return rows[held_first][:count]

    def add(
        self,
        rows: np.ndarray,
        result: object,
        gradients: list[np.ndarray] | None,
        may_squeeze: bool,
    ) -> Batch:
        """Keep what f gave for these rows and return it as a batch, or raise if it is refused.

        With `may_squeeze`, the result for a single point needs no axis of its own.
        """
        given = self._parse(rows, result, gradients)
        try:
            values = self.batching.check(given.values, len(rows), may_squeeze)
            batch = given._replace(values=values)
            known_labels = self.batching.outputs.keys()
            if not batch.failed and known_labels and values.keys() != known_labels:
                self._reread_like(batch)
        except ValueError:
            self._withdraw_if_contradicted()
            raise
        self.batches.append(batch)
        self._count(batch)
        self.batching.accept(batch, given.values)
        self._withdraw_if_contradicted()
        return batch

    def note_error(self, size: int, error: Exception) -> None:
        """Take into account that f raised on `size` points, as it might if it took one point."""
        self.batching.note_error(size, error)
        self._withdraw_if_contradicted()

    def save(self) -> None:
        """Bring the checkpoint, if there is one, up to date with the plan and the batches."""
        if self.checkpoint is not None:
            if self._must_rewrite:
                self.checkpoint.replace(self.plan, self.batches)
            else:
                self.checkpoint.extend_to(self.plan, self.batches)
        self._must_rewrite = False

    def tabulate(self) -> np.ndarray:
        """Return a row of all outputs for each point, with NaN where a run failed or is to come."""
        arrays = [self._gather(label, gradients=False) for label in self._labels]
        return np.hstack([array.reshape(len(array), -1) for array in arrays])

    def collect_samples(self) -> Samples:
        """Return the rows that are held, in the form that `fit` takes."""
        rows = np.flatnonzero(self.held)
        plan = _select_rows(self.plan, rows)
        structure = self._structure
        if structure is None and self._labels != [SINGLE_ARRAY]:
            warn(
                "the checkpoint holds every sample, but not the class of f's result, which would "
                f"need pickle. The surrogate gives a dict with the keys {self._labels}"
            )
            structure = jax.tree.structure(dict.fromkeys(self._labels, 0))
            labels = sorted(self._labels)  # as JAX orders a dict
        else:
            labels = labels_of(structure)

        values = [self._gather(label, gradients=False)[rows] for label in labels]
        if not self._wants_gradients:
            return Samples(plan, Leaves(values, structure), None)
        gradients = [self._gather(label, gradients=True)[rows] for label in labels]
        return Samples(plan, Leaves(values, structure), Leaves(gradients, structure))

    @property
    def _labels(self) -> list[str]:
        """The labels of f's arrays. While every run has failed, f is taken to give one."""
        return list(self.batching.outputs) or [SINGLE_ARRAY]

    def _parse(self, rows: np.ndarray, result: object, gradients: list[np.ndarray] | None) -> Batch:
        """Convert what f gave to labelled arrays, whose shapes are still to be checked."""
        leaves = read_leaves(
            result, len(rows), self.batches, list(self.batching.outputs), self.batching.sizes
        )
        labels = labels_of(leaves.structure)
        values = {
            label: as_samples(leaf, f"the result{label} of f")
            for label, leaf in zip(labels, leaves.arrays, strict=True)
        }
        if gradients is None:
            return Batch(rows, values, None, leaves.structure)
        labelled_gradients = {
            label: as_samples(gradient, "the gradient of f")
            for label, gradient in zip(values, gradients, strict=True)
        }
        return Batch(rows, values, labelled_gradients, leaves.structure)

    def _gather(self, label: str, gradients: bool) -> np.ndarray:
        """Return one output's values or gradients at all rows, with NaN where there are none."""
        output = self.batching.outputs.get(label)
        shape: Shape = ()
        if output is not None and output.trailing is not None:
            shape = output.trailing
        if gradients:
            shape = (self.dim, *shape)

        parts = []
        for batch in self.batches:
            arrays = batch.gradients if gradients else batch.values
            if arrays and label in arrays and not is_all_nan(batch.values[label]):
                parts.append((batch.rows, arrays[label]))

        dtypes = {part.dtype for _, part in parts}
        gathered = np.full((len(self.done), *shape), np.nan, np.result_type(np.float64, *dtypes))
        for rows, part in parts:
            part = part.reshape(len(rows), *shape)
            # A run that is repeated for its gradient may fail, and then keeps its earlier value.
            gathered[rows] = np.where(np.isnan(part), gathered[rows], part)
        return gathered

    def _recount(self) -> None:
        """Derive the masks, the structure and the outputs' shapes afresh from the batches."""
        self.done = np.zeros(self.plan.budget, bool)
        self.held = np.zeros(self.plan.budget, bool)
        self.batching.forget_outputs()
        self._structure = None
        for batch in self.batches:
            self._count(batch)

    def _count(self, batch: Batch) -> None:
        """Mark a kept batch's rows, and learn its structure and shapes."""
        self.held[batch.rows] = True
        if self._wants_gradients and batch.gradients is None:
            failed_rows = batch.rows[~_find_successes(batch)]
            self.done[failed_rows] = True
        else:
            self.done[batch.rows] = True
        if not batch.failed:
            # The latest is f's own, where a checkpoint has only a likeness of a named tuple.
            self._structure = batch.structure
            self.batching.note_kept(batch)

    def _reread_like(self, latest: Batch) -> None:
        """Bring the earlier batches to the structure of the latest, or raise if they differ."""
        batches = reread_like(latest, self.batches)
        if batches is None:
            source = "before" if self.batching.accepted else "in the checkpoint"
            raise ValueError(
                f"f gave {describe_outputs(list(latest.values))}, but "
                f"{describe_outputs(self._labels)} {source}: it must give one structure, with NaN "
                "or None for a failed run"
            )
        self._must_rewrite = True
        self.batches = batches
        self._recount()
        for batch in self.batches[self._stored_count :]:
            self.batching.accept(batch, batch.values)

    def _withdraw_if_contradicted(self) -> None:
        """Drop the batches of this run if they turn out to have had m rows only by chance."""
        if not self.batching.is_contradicted():
            return
        self.batching.discredit()
        self._must_rewrite = True
        del self.batches[self._stored_count :]
        self._recount()


def _select_rows(plan: Plan, rows: np.ndarray) -> Plan:
    """Return the plan of just these rows."""
    record = plan_record(plan)
    selected = record._replace(
        points=record.points[rows], reference=record.reference[rows], indices=record.indices[rows]
    )
    return make_plan(selected)


def _find_successes(batch: Batch) -> np.ndarray:
    """Return a mask of the batch's rows in which every output is finite."""
    finite = [
        np.isfinite(array).reshape(len(batch.rows), -1).all(axis=1)
        for array in batch.values.values()
    ]
    return np.all(finite, axis=0)
