"""Whether an array that f returns has a row for each point.

One batch size proves nothing: an f that returns (outputs, m), or that takes one point, can give m
rows by chance. Results of one trailing shape at two sizes confirm f.
"""

import numpy as np

from jaxlat._core.arguments.checks import batch_shape_error

Shape = tuple[int, ...]
Call = tuple[int, Shape]  # the size of a batch, and the shape of f's result


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _ignores_size(one: Call, other: Call) -> bool:
    """Whether both results look like those of one f whose first axis does not follow the batch."""
    (m, shape), (other_m, other_shape) = one, other
    if m == other_m or len(shape) != len(other_shape) or shape[:1] != other_shape[:1]:
        return False
    return all(a == b or (a, b) == (m, other_m) for a, b in zip(shape, other_shape, strict=True))


def misshapen(label: str, shape: Shape, m: int) -> ValueError:
    error = batch_shape_error(shape, m)
    return ValueError(f"in output {label}: {error}") if label else error


class Shapes:
    """What is known of one array of f's results."""

    def __init__(self, label: str, dim: int) -> None:
        self._label, self._dim = label, dim
        self.trailing: Shape | None = None  # unknown while every run has failed
        self.sizes: set[int] = set()  # of the batches that have shown the trailing shape
        # The rest concerns this call alone: stored batches may be another f's.
        self.accepted: set[Call] = set()
        self._refused: set[Call] = set()
        self._either_way = False

    def note(self, array: np.ndarray) -> None:
        """Learn from an array that is kept."""
        if not np.isnan(array).all():
            if self.trailing is None or len(array) > 1:
                self.trailing = array.shape[1:]
            self.sizes.add(len(array))

    def checked(self, array: np.ndarray, m: int, may_squeeze: bool) -> np.ndarray:
        """The array with m rows. With `may_squeeze`, one point needs no axis of its own."""
        shape = array.shape
        if may_squeeze and m == 1 and 1 not in shape:
            array = array[None]
        try:
            if array.shape[:1] != (m,):
                raise misshapen(self._label, shape, m)
            if array.size == 0:
                raise ValueError(f"f gave no values: its result{self._label} has shape {shape}")
            if not np.isnan(array).all():
                self._check((m, shape), array.shape[1:])
        except ValueError:
            self._refused.add((m, shape))
            raise
        return array

    def accept(self, array: np.ndarray, shape: Shape) -> None:
        """Learn from a `checked` array, which f gave in this shape."""
        if not np.isnan(array).all():
            self.accepted.add((len(array), shape))
        self.note(array)

    def is_contradicted(self, raised: set[tuple[int, bool]]) -> bool:
        """`raised` has the sizes on which f raised, and whether that was an IndexError."""
        return self._either_way or any(self._contradicts(call, raised) for call in self.accepted)

    def _check(self, call: Call, trailing: Shape) -> None:
        m, known = call[0], self.trailing
        calls = self.accepted | {call}
        odd_size, odd_shape = min(calls)
        if known is not None and known != trailing:
            # np.squeeze takes other axes of length 1 from a single point's result too.
            lenient = m == 1 or self.sizes == {1}
            if not (lenient and _squeezed(known) == _squeezed(trailing)):
                if any(_ignores_size(call, other) for other in self.accepted):
                    raise misshapen(self._label, odd_shape, odd_size)
                raise ValueError(
                    f"f gave values{self._label} with the trailing shape {trailing}, but {known} "
                    f"{'before' if self.accepted else 'in the checkpoint'}: it must give one "
                    "shape, with NaN or None for a failed run"
                )
        confirmed = len({size for size, _ in self.accepted}) > 1
        if not confirmed and any(s[:1] != (size,) for size, s in calls):
            if any(size > 1 and size in s[1:] for size, s in calls):
                self._either_way = True  # squeezed for one point, and square for more
                raise misshapen(self._label, odd_shape, odd_size)

    def _contradicts(self, call: Call, raised: set[tuple[int, bool]]) -> bool:
        m, shape = call
        if any(_ignores_size(call, other) for other in self._refused):
            return True
        if shape[:1] != (m,):  # a squeezed result has nothing else to speak for it
            return bool(self._refused or (raised and self._dim in shape))
        # An f for one point takes rows for coordinates: it needs d of them, and gives d of each.
        return m > 1 and any(
            size != m and (m == self._dim or (out_of_range and size < m and self._dim in shape[1:]))
            for size, out_of_range in raised
        )
