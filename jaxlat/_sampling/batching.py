"""Whether f is batched properly: whether it maps points (m, d) to arrays (m, *out).

There are two usual mistakes. A *transposed* f returns (outputs, m). A *pointwise* f is written for
one point, and takes the rows of a batch for coordinates. Either can give m rows by chance, so one
batch size proves nothing. Results of one trailing shape `out` at two sizes *confirm* f.

This module holds the evidence and draws every conclusion from it. The schedule asks it which sizes
are worth trying, and `Results` withdraws the batches of an f that it has discredited. The docstring
of `sampler` shows how these states fit into a run.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import BATCH_HINT, batch_shape_error
from jaxlat._sampling.batch import Batch, is_all_nan

Shape = tuple[int, ...]

# What f may raise because of the shape of its argument.
SHAPE_ERRORS = (TypeError, IndexError, ValueError, AssertionError)


class Call(NamedTuple):
    """The size of a batch, and the shape of one array that f gave for it."""

    size: int
    shape: Shape

    @property
    def has_rows(self) -> bool:
        """Whether the first axis has the length of the batch."""
        return self.shape[:1] == (self.size,)

    @property
    def trailing(self) -> Shape:
        return self.shape[1:]

    @property
    def is_square(self) -> bool:
        """Whether a later axis has the length of the batch, so that a transpose would pass."""
        return self.size > 1 and self.size in self.trailing


class _Raised(NamedTuple):
    """The size of a batch on which f raised one of the SHAPE_ERRORS."""

    size: int
    index_error: bool


def make_shape_error(label: str, call: Call) -> ValueError:
    """Make the error for an output that does not have a row for each point."""
    error = batch_shape_error(call.shape, call.size)
    if label:
        return ValueError(f"in output {label}: {error}")
    return error


def find_telling_size(least: int, lengths: set[int]) -> int:
    """Find the first batch size from `least` on that is above 1 and none of these axis lengths.

    At such a size, a mistaken result cannot have m rows by chance.
    """
    return next(size for size in itertools.count(max(least, 2)) if size not in lengths)


class OutputShapes:
    """The evidence from one array of f's results.

    Attributes:
        trailing: The shape for one point. It is None while every run has failed.
        sizes: The sizes of the batches that have shown that shape, stored ones included.
        accepted: The calls that passed in this run. Stored batches may be another f's.
    """

    def __init__(self, label: str, dim: int) -> None:
        self.trailing: Shape | None = None
        self.sizes: set[int] = set()
        self.accepted: set[Call] = set()
        self._label = label
        self._dim = dim
        self._refused: set[Call] = set()
        self._seems_transposed = False

    def check(self, array: np.ndarray, size: int, may_squeeze: bool) -> np.ndarray:
        """Return the array with a row for each of `size` points, or note its refusal and raise.

        With `may_squeeze`, the result for a single point needs no axis of its own.
        """
        call = Call(size, array.shape)
        if may_squeeze and size == 1 and 1 not in call.shape:
            array = array[None]
        try:
            if array.shape[:1] != (size,):
                raise make_shape_error(self._label, call)
            if array.size == 0:
                raise ValueError(
                    f"f gave no values: its result{self._label} has shape {call.shape}"
                )
            if not is_all_nan(array):
                self._require_known_trailing(call, array.shape[1:])
                self._refuse_squeezed_and_square(call)
        except ValueError:
            self._refused.add(call)
            raise
        return array

    def note_kept(self, array: np.ndarray) -> None:
        """Learn the trailing shape from an array that is kept, in this run or an earlier one."""
        if is_all_nan(array):
            return
        if self.trailing is None or len(array) > 1:  # one point's result may have been squeezed
            self.trailing = array.shape[1:]
        self.sizes.add(len(array))

    def accept(self, array: np.ndarray, given_shape: Shape) -> None:
        """Count an array that `check` returned in this run, and that f gave in `given_shape`."""
        if not is_all_nan(array):
            self.accepted.add(Call(len(array), given_shape))
        self.note_kept(array)

    def is_contradicted(self, raised: set[_Raised]) -> bool:
        """Tell whether refusals or f's errors suggest that an accepted call passed by chance."""
        if self._seems_transposed:
            return True
        return any(self._passed_by_chance(call, raised) for call in self.accepted)

    def _require_known_trailing(self, call: Call, trailing: Shape) -> None:
        """Raise if the shape for one point differs from that of the earlier batches."""
        if self.trailing is None or self.trailing == trailing:
            return
        # np.squeeze takes other axes of length 1 from a single point's result too.
        one_is_single = call.size == 1 or self.sizes == {1}
        if one_is_single and _squeeze(self.trailing) == _squeeze(trailing):
            return
        if any(_ignores_batch_size(call, other) for other in self.accepted):
            raise make_shape_error(self._label, min(self.accepted | {call}))
        source = "before" if self.accepted else "in the checkpoint"
        raise ValueError(
            f"f gave values{self._label} with the trailing shape {trailing}, but {self.trailing} "
            f"{source}: it must give one shape, with NaN or None for a failed run"
        )

    def _refuse_squeezed_and_square(self, call: Call) -> None:
        """Raise if f gave no row for one point and a square for more, as a transposed f can."""
        if _has_two_sizes(self.accepted):
            return
        calls = self.accepted | {call}
        squeezed = any(not other.has_rows for other in calls)
        square = any(other.is_square for other in calls)
        if squeezed and square:
            self._seems_transposed = True
            raise make_shape_error(self._label, min(calls))

    def _passed_by_chance(self, call: Call, raised: set[_Raised]) -> bool:
        """Tell whether one of the usual mistakes explains this call and the failures together."""
        if any(_ignores_batch_size(call, other) for other in self._refused):
            return True
        if not call.has_rows:  # a squeezed result has nothing else to speak for it
            return bool(self._refused) or (bool(raised) and self._dim in call.shape)
        if call.size <= 1:
            return False
        # A pointwise f takes rows for coordinates: it needs d of them, and gives d of each.
        for failure in raised:
            if failure.size == call.size:
                continue
            if call.size == self._dim:
                return True
            ran_out_of_rows = failure.index_error and failure.size < call.size
            if ran_out_of_rows and self._dim in call.trailing:
                return True
        return False


class BatchingCheck:
    """The evidence from all of f's results and errors, and what follows from it.

    Attributes:
        outputs: The evidence from each array of the batches that are kept, by its label.
    """

    def __init__(self, dim: int) -> None:
        self.outputs: dict[str, OutputShapes] = {}
        self._dim = dim
        self._doubted: dict[str, OutputShapes] = {}  # refused before any output was kept
        self._raised: set[_Raised] = set()
        self._discredited = False

    # What is known.

    @property
    def accepted(self) -> set[Call]:
        """The calls that passed in this run."""
        return {call for output in self.outputs.values() for call in output.accepted}

    @property
    def sizes(self) -> set[int]:
        """The sizes of the batches that have shown a trailing shape, stored ones included."""
        return {size for output in self.outputs.values() for size in output.sizes}

    @property
    def ambiguous_sizes(self) -> set[int]:
        """The batch sizes at which a mistaken result could pass for a right one."""
        sizes = {self._dim}
        for output in self.outputs.values():
            sizes.update(output.trailing or ())
        return sizes

    @property
    def confirmed(self) -> bool:
        """Whether f has passed at two batch sizes in this run."""
        return _has_two_sizes(self.accepted)

    def vouches_for(self, size: int) -> bool:
        """Tell whether batches of this size need no batch of another size to check them.

        A checkpoint with two sizes is enough, unless a transposed result would match its shape.
        """
        return self.confirmed or (len(self.sizes) > 1 and size not in self.ambiguous_sizes)

    def may_be_transposed(self) -> bool:
        """Tell whether f has run at one size only, and gave a square result there."""
        return len(self.sizes) == 1 and any(call.is_square for call in self.accepted)

    def may_be_chance(self) -> bool:
        """Tell whether the shapes so far are also those that the usual mistakes would give."""
        return any(
            call.size == self._dim or call.size in call.trailing or self._dim in call.trailing
            for call in self.accepted
        )

    def may_need_exactly(self, size: int, error: Exception) -> bool:
        """Tell whether f, which raised on another size, may be built for batches of just `size`.

        The other explanation is that f is pointwise.
        """
        if size == self._dim:
            return False
        if isinstance(error, IndexError):
            return bool(self.accepted) and not self.may_be_chance()
        return True

    def is_contradicted(self) -> bool:
        """Tell whether f is not confirmed, and what it gave before seems to be chance."""
        if self.confirmed:
            return False
        refused_other_outputs = self._doubted.keys() - self.outputs.keys()
        if self.accepted and refused_other_outputs:
            return True
        return any(output.is_contradicted(self._raised) for output in self.outputs.values())

    def suggest_pointwise(self, size: int, error: Exception) -> None:
        """Blame f's error on a batch on its being pointwise, unless f has shown otherwise.

        Where that is the likely cause, this raises a ValueError. Where it is only possible, it adds
        a note to the error.
        """
        if self.confirmed or any(call.size == size for call in self.accepted):
            return
        hint = f"f failed on its first batch of shape {(size, self._dim)}. {BATCH_HINT}"
        seems_batched = len(self.sizes) > 1 or any(call.has_rows for call in self.accepted)
        if isinstance(error, TypeError | IndexError) and not seems_batched:
            raise ValueError(f"{hint}. It raised {error!r}") from error
        error.add_note(hint)

    # New evidence.

    def check(
        self, given: dict[str, np.ndarray], size: int, may_squeeze: bool
    ) -> dict[str, np.ndarray]:
        """Return f's arrays with a row for each of `size` points, or raise a ValueError."""
        known = self.outputs or self._doubted
        outputs = {label: known.get(label) or OutputShapes(label, self._dim) for label in given}
        try:
            values = {
                label: outputs[label].check(array, size, may_squeeze)
                for label, array in given.items()
            }
            if self._discredited:
                label = next(iter(given))
                raise make_shape_error(label, Call(size, given[label].shape))
        except ValueError:
            if not self.outputs:
                self._doubted |= outputs
            raise
        return values

    def note_kept(self, batch: Batch) -> None:
        """Learn the outputs and their shapes from a batch that is kept, and has not failed."""
        for label, array in batch.values.items():
            if label not in self.outputs:
                self.outputs[label] = self._doubted.get(label) or OutputShapes(label, self._dim)
            self.outputs[label].note_kept(array)

    def accept(self, batch: Batch, given: dict[str, np.ndarray]) -> None:
        """Count a kept batch of this run towards confirming f. `given` is what f gave for it."""
        if batch.failed:
            return
        for label, array in batch.values.items():
            self.outputs[label].accept(array, given[label].shape)

    def note_error(self, size: int, error: Exception) -> None:
        """Note that f raised one of the SHAPE_ERRORS on a batch of this size."""
        self._raised.add(_Raised(size, isinstance(error, IndexError)))

    def forget_outputs(self) -> None:
        """Forget what the kept batches showed, so that they can be counted again."""
        self.outputs = {}

    def discredit(self) -> None:
        """Refuse every further result of f, such as those still under way on an executor."""
        self._discredited = True
        self._doubted = {}


def _has_two_sizes(calls: set[Call]) -> bool:
    return len({call.size for call in calls}) > 1


def _squeeze(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _ignores_batch_size(one: Call, other: Call) -> bool:
    """Tell whether two results look like those of an f whose first axis does not follow the batch.

    They have the same first axis at two sizes, and each other axis is fixed or follows the batch.
    """
    if one.size == other.size:
        return False
    if len(one.shape) != len(other.shape) or one.shape[:1] != other.shape[:1]:
        return False
    return all(
        length == other_length or (length == one.size and other_length == other.size)
        for length, other_length in zip(one.shape, other.shape, strict=True)
    )
