"""The finished batches, and whether f's results can be believed.

Until `Shapes` has confirmed f, its batches are saved all the same, and are withdrawn if another
size shows that their first axis was not m.
"""

import jax
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._core.arguments.samples import as_samples
from jaxlat._sampling.batch import Batch
from jaxlat._sampling.checkpoint import Checkpoint
from jaxlat._sampling.shapes import Call, Shapes, misshapen
from jaxlat._surrogate.model.outputs import Leaves, guide_from, labels_of, leaves_of
from jaxlat._surrogate.plans.plan import Plan


class Results:
    """Holds every good batch, whatever becomes of the others, and keeps the checkpoint in step.

    A row is `done` when it needs no further call of f. With `gradients`, one that a checkpoint
    holds without them is not, unless its run failed.
    """

    done: np.ndarray
    held: np.ndarray  # the rows that have a value, or have failed

    def __init__(self, plan: Plan, checkpoint: Checkpoint | None, gradients: bool) -> None:
        self.plan, self.dim, self.checkpoint = plan, plan.domain.dim, checkpoint
        self._gradients = gradients
        self.batches: list[Batch] = [] if checkpoint is None else list(checkpoint.batches)
        self._stored = len(self.batches)  # these may be another f's, and always stay
        self._raised: set[tuple[int, bool]] = set()
        self._discredited = self._rewrite = False
        self._doubted: dict[str, Shapes] = {}  # arrays that were refused before any was accepted
        self._recount()

    @property
    def accepted(self) -> set[Call]:
        """What f has given in this call."""
        return {call for shapes in self._shapes.values() for call in shapes.accepted}

    @property
    def sizes(self) -> set[int]:
        """Of the batches that have shown a trailing shape."""
        return {size for shapes in self._shapes.values() for size in shapes.sizes}

    @property
    def lengths(self) -> set[int]:
        """The batch sizes at which a mistaken result could pass for a right one."""
        trailing = (shapes.trailing or () for shapes in self._shapes.values())
        return {self.dim}.union(*trailing)

    @property
    def confirmed(self) -> bool:
        return len({m for m, _ in self.accepted}) > 1

    def fresh_sizes(self) -> set[int]:
        """Of the batches of this call."""
        return {len(batch.rows) for batch in self.batches[self._stored :]}

    def may_be_transposed(self) -> bool:
        return len(self.sizes) == 1 and any(m > 1 and m in s[1:] for m, s in self.accepted)

    def may_be_chance(self) -> bool:
        """Whether the shapes so far are also those that the usual mistakes would give."""
        return any(m in (self.dim, *s[1:]) or self.dim in s[1:] for m, s in self.accepted)

    def grow_to(self, plan: Plan) -> None:
        """Take a plan that starts with the present one. It is on disk before f sees its points."""
        added = (0, plan.budget - self.plan.budget)
        self.plan, self.done, self.held = plan, np.pad(self.done, added), np.pad(self.held, added)
        self.save()

    def lacking(self, size: int) -> np.ndarray:
        """The rows to evaluate so that `size` are done. Any that lack only gradients lead."""
        rows = np.flatnonzero(~self.done)
        rows = rows[np.argsort(~self.held[rows], kind="stable")]
        return rows[: max(size - int(self.done.sum()), 0)]

    def add(
        self,
        rows: np.ndarray,
        result: object,
        gradients: list[np.ndarray] | None,
        may_squeeze: bool,
    ) -> Batch:
        """Keep a result of f, or raise."""
        m = len(rows)
        leaves, structure = self._leaves(result, m)
        given = {
            label: as_samples(leaf, f"the result{label} of f")
            for label, leaf in zip(labels_of(structure), leaves, strict=True)
        }
        batch = Batch(rows, given, None, structure)
        if gradients is not None:
            slopes = (as_samples(slope, "the gradient of f") for slope in gradients)
            batch = batch._replace(gradients=dict(zip(given, slopes, strict=True)))
        known = self._shapes or self._doubted
        shapes = {label: known.get(label) or Shapes(label, self.dim) for label in given}
        try:
            values = {label: shapes[label].checked(given[label], m, may_squeeze) for label in given}
            if self._discredited:
                raise misshapen(*next((label, x.shape) for label, x in given.items()), m)
            batch = batch._replace(values=values)
            if not batch.failed and self._shapes and given.keys() != self._shapes.keys():
                self._reread(batch)
        except ValueError:
            if not self._shapes:
                self._doubted |= shapes
            self._review()
            raise
        self.batches.append(batch)
        self._count(batch)
        for label in () if batch.failed else given:
            self._shapes[label].accept(values[label], given[label].shape)
        self._review()
        return batch

    def note_error(self, m: int, error: Exception) -> None:
        """Take into account that f raised on m points as it might if it took one point."""
        self._raised.add((m, isinstance(error, IndexError)))
        self._review()

    def save(self) -> None:
        if self.checkpoint is not None and self._rewrite:
            self.checkpoint.replace(self.plan, self.batches)
        elif self.checkpoint is not None:
            self.checkpoint.extend_to(self.plan, self.batches)
        self._rewrite = False

    def table(self) -> np.ndarray:
        """A row of all outputs for each point, with NaN where a run failed or is not done."""
        return np.hstack([array.reshape(len(array), -1) for array in self._gathered(False)])

    def samples(self) -> tuple[Plan, Leaves, Leaves | None]:
        """The plan of the points that f has finished, their values, and gradients if wanted."""
        plan, rows, structure = self.plan, np.flatnonzero(self.held), self._structure
        plan = plan._replace(
            _points=plan._points[rows],
            _reference=plan._reference[rows],
            _indices=plan._indices[rows],
        )
        labels = list(self._shapes) or [""]
        if structure is None and labels != [""]:
            warn(
                "the checkpoint holds every sample, but not the class of f's result, which would "
                f"need pickle. The surrogate gives a dict with the keys {labels}"
            )
            structure, labels = jax.tree.structure(dict.fromkeys(labels, 0)), sorted(labels)
        else:
            labels = labels_of(structure)

        def leaves(slopes: bool) -> Leaves:
            arrays = dict(zip(self._shapes or [""], self._gathered(slopes), strict=True))
            return Leaves([arrays[label][rows] for label in labels], structure)

        return plan, leaves(False), leaves(True) if self._gradients else None

    def _gathered(self, slopes: bool) -> list[np.ndarray]:
        """Each output's values or gradients, at all rows."""
        found = []
        for label, shapes in (self._shapes or {"": Shapes("", self.dim)}).items():
            shape = ((self.dim,) if slopes else ()) + (shapes.trailing or ())
            parts = [
                (batch.rows, arrays[label])
                for batch in self.batches
                if (arrays := batch.gradients if slopes else batch.values)
                and label in arrays
                and not np.isnan(batch.values[label]).all()
            ]
            dtype = np.result_type(np.float64, *{part.dtype for _, part in parts})
            array = np.full((len(self.done), *shape), np.nan, dtype)
            for rows, part in parts:  # a run that is repeated for its gradient may fail
                part = part.reshape(len(rows), *shape)
                array[rows] = np.where(np.isnan(part), array[rows], part)
            found.append(array)
        return found

    def _recount(self) -> None:
        self.done, self.held = np.zeros((2, self.plan.budget), bool)
        self._shapes: dict[str, Shapes] = {}
        self._structure = None
        for batch in self.batches:
            self._count(batch)

    def _count(self, batch: Batch) -> None:
        rows = batch.rows
        self.held[rows] = True
        if self._gradients and batch.gradients is None:
            finite = [np.isfinite(x).reshape(len(rows), -1).all(1) for x in batch.values.values()]
            rows = rows[~np.all(finite, axis=0)]
        self.done[rows] = True
        if not batch.failed:
            # The latest is f's own, where a checkpoint has only a likeness of a named tuple.
            self._structure = batch.structure
            for label, array in batch.values.items():
                shapes = self._doubted.get(label) or Shapes(label, self.dim)
                self._shapes.setdefault(label, shapes).note(array)

    def _leaves(self, result: object, m: int) -> Leaves:
        """As earlier results were read, unless this one shows that their rows were outputs."""
        as_before = guide_from(self._shapes)

        def afresh(label: str, length: int) -> bool | None:
            known = as_before(label, length)
            return None if known is False and self.sizes == {length} else known

        if len(self.sizes) == 1:
            leaves = leaves_of(result, m, afresh)
            if labels_of(leaves.structure) == list(self._shapes):
                return leaves
            if all(b.failed or b.split_into(leaves.structure) for b in self.batches):
                return leaves
        return leaves_of(result, m, as_before)

    def _reread(self, batch: Batch) -> None:
        """Bring the earlier batches to the structure of this one, if they can be read that way."""
        batches = []
        for earlier in self.batches:
            split = earlier if earlier.failed else earlier.split_into(batch.structure)
            if split is None or not (earlier.failed or _agree(earlier, split, batch)):
                source = "before" if self.accepted else "in the checkpoint"
                raise ValueError(
                    f"f gave {_named(list(batch.values))}, but {_named(list(self._shapes))} "
                    f"{source}: it must give one structure, with NaN or None for a failed run"
                )
            batches.append(split)
        self.batches, self._rewrite = batches, True
        self._recount()
        for earlier in self.batches[self._stored :]:
            for label, array in () if earlier.failed else earlier.values.items():
                self._shapes[label].accept(array, array.shape)

    def _review(self) -> None:
        changed = bool(self.accepted and self._doubted.keys() - self._shapes.keys())
        contradicted = any(s.is_contradicted(self._raised) for s in self._shapes.values())
        if self.confirmed or not (changed or contradicted):
            return
        self._discredited = self._rewrite = True
        del self.batches[self._stored :]
        self._doubted = {}
        self._recount()


def _agree(earlier: Batch, split: Batch, batch: Batch) -> bool:
    """Whether `split` has all the numbers of `earlier`, in the shapes of `batch`."""

    def numbers(arrays: dict[str, np.ndarray]) -> int:
        return sum(int((~np.isnan(array)).sum()) for array in arrays.values())

    pairs = ((split.values[label], array) for label, array in batch.values.items())
    return (
        earlier.gradients is None
        and numbers(earlier.values) == numbers(split.values)
        and all(np.isnan(a).all() or np.isnan(b).all() or a[0].size == b[0].size for a, b in pairs)
    )


def _named(labels: list[str]) -> str:
    if labels == [""]:
        return "one array"
    return f"the outputs {', '.join(labels[:8])}{', ...' if len(labels) > 8 else ''}"
