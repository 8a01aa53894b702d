"""How large each batch is.

A schedule uses two sizes: one cannot confirm the shape of f's results, and each further one would
have a jitted f compiled again. Nothing is padded, so no point is evaluated twice. A run in stages
has a schedule for each, and the later ones keep to the sizes of the first.
"""

import math
from collections import deque

from jaxlat._sampling.batching import find_telling_size
from jaxlat._sampling.results import Results

# About so many tasks keep a pool of workers busy, without much overhead.
_TARGET_TASKS = 1024
# A batch should take about this long, as that is what a crash may cost.
_TARGET_SECONDS = 1.0
# If the larger size is expected to take this long, single points are used in its place.
_SLOW_SECONDS = 4 * _TARGET_SECONDS
# A clock may show no time at all for a quick f.
_MIN_SECONDS_PER_POINT = 1e-9
# However quick f is, a batch has at most so many points, and a run about so many batches or more.
_MAX_BATCH = 4096
_MIN_BATCHES = 16
# The smallest size that can leave a remainder of more than one point.
_MIN_SIZE_WITHOUT_SINGLES = 3


class Schedule:
    """Batch sizes that are settled in advance. They must add up to the number of points.

    Subclasses change their sizes as batches end or fail.
    """

    def __init__(self, sizes: list[int]) -> None:
        self._queue = deque(sizes)

    def next_size(self) -> int:
        """Return the size of the next batch, or 0 if none is to start before another ends."""
        return self._queue[0] if self._queue else 0

    def note_start(self) -> None:
        """Note that a batch of `next_size` has started."""
        self._queue.popleft()

    def note_finish(self, size: int, seconds: float) -> None:
        """Learn from a batch that has been accepted."""

    def reschedule(self, size: int, error: Exception) -> bool:
        """Find another size for a batch on which f raised, and tell whether there is one."""
        return False


def choose_schedule(
    results: Results, count: int, cap: int, batch_size: int | None, parallel: bool
) -> Schedule:
    """Choose the schedule for `count` more points, in a run that ends with at most `cap`.

    | Call | Sizes |
    |---|---|
    | with ``batch_size=`` | that size, and a remainder |
    | with ``executor=`` | single points, and one size that makes about _TARGET_TASKS tasks |
    | otherwise | single points, and one size that takes about _TARGET_SECONDS |
    """
    if batch_size is not None:
        return _GivenSize(results, count, batch_size)
    if parallel:
        return _schedule_for_workers(results, count)
    return _Timed(results, count, cap)


def _schedule_for_workers(results: Results, count: int) -> Schedule:
    """Schedule one single point, then batches of a larger size, and then the rest singly."""
    ideal_size = math.ceil((results.count_done() + count) / _TARGET_TASKS)
    earlier_sizes = results.sizes_of_this_run() - {1}
    large_size = max(earlier_sizes, default=find_telling_size(ideal_size, {results.dim}))
    large_count = max(count - 1, 0) // large_size
    if ideal_size == 1:  # a larger batch then serves only to confirm f
        needed = 0 if results.batching.confirmed else 1
        large_count = min(large_count, needed)
    singles = [1] * (count - large_count * large_size)
    return Schedule(singles[:1] + [large_size] * large_count + singles[1:])


class _GivenSize(Schedule):
    """Batches of the caller's size, and a remainder as the second size.

    If there is no remainder and f needs checking, one batch is split into *pieces*. The first piece
    is a trial. If it passes, the others follow, and if f raises, the batch may be put back whole.
    """

    def __init__(self, results: Results, count: int, size: int) -> None:
        size = min(size, count)
        self._size = size
        self._dim = results.dim
        self._batching = results.batching
        self._pieces: list[int] = []
        self._trial_under_way = False
        if count == 0:
            super().__init__([])
            return

        whole_count, remainder = divmod(count, size)
        sizes = [size] * whole_count
        if remainder:
            # A pointwise f may pass on d points, so then the other size goes first.
            position = 0 if size == self._dim else 1
            sizes.insert(position, remainder)
        elif size > 1 and not self._batching.vouches_for(size):
            sizes.pop()
            self._pieces = _split_batch(size, is_only_batch=whole_count == 1)
        super().__init__(sizes)

    def next_size(self) -> int:
        if self._trial_is_next():
            return self._pieces[0]
        return super().next_size()

    def note_start(self) -> None:
        if self._trial_is_next():
            self._trial_under_way = True
        else:
            super().note_start()

    def note_finish(self, size: int, seconds: float) -> None:
        if self._is_trial(size):
            self._queue.extendleft(self._pieces[1:])
            self._end_trial()

    def reschedule(self, size: int, error: Exception) -> bool:
        if not (self._is_trial(size) and self._batching.may_need_exactly(self._size, error)):
            return False
        self._queue.append(self._size)
        self._end_trial()
        return True

    def _trial_is_next(self) -> bool:
        """Tell whether the trial is due: at once if f may pass by chance, and otherwise last."""
        if not self._pieces or self._trial_under_way:
            return False
        urgent = self._size == self._dim or self._batching.may_be_chance()
        return urgent or not self._queue

    def _is_trial(self, size: int) -> bool:
        return self._trial_under_way and size != self._size

    def _end_trial(self) -> None:
        self._pieces = []
        self._trial_under_way = False


def _split_batch(size: int, is_only_batch: bool) -> list[int]:
    """Split a batch into as few pieces as give the run two sizes in all."""
    if is_only_batch:
        return [1, size - 1]
    smallest_factor = next(factor for factor in range(2, size + 1) if size % factor == 0)
    return [size // smallest_factor] * smallest_factor


class _Timed(Schedule):
    """Single points, which time f and make up any remainder, and one larger size.

    The queue stays empty unless f refuses a single point. It then gets all the sizes at once.
    """

    def __init__(self, results: Results, count: int, cap: int) -> None:
        super().__init__([])
        self._results = results
        self._remaining = count
        self._cap = cap
        self._finished_sizes: set[int] = set()
        self._seconds_per_point: float | None = None
        self._large_size = _find_earlier_large_size(results, count)

    def next_size(self) -> int:
        if self._queue or self._remaining == 0:
            return super().next_size()
        batching = self._results.batching
        if self._seconds_per_point is None or not batching.accepted:
            return 1
        if self._large_size is None:
            self._large_size = self._choose_large_size(self._seconds_per_point)
        is_quick = self._large_size * self._seconds_per_point < _SLOW_SECONDS
        needs_second_size = len(batching.sizes) < 2
        if (is_quick or needs_second_size) and self._large_size <= self._remaining:
            return self._large_size
        return 1

    def note_start(self) -> None:
        size = self._queue.popleft() if self._queue else self.next_size()
        self._remaining -= size

    def note_finish(self, size: int, seconds: float) -> None:
        if size in self._finished_sizes:  # the first call at a size may have compiled
            self._seconds_per_point = seconds / size
        self._finished_sizes.add(size)

    def reschedule(self, size: int, error: Exception) -> bool:
        # An f that squeezes its input, or reads a table, may work on all but a single point.
        if self._finished_sizes or size > 1 or 1 in self._results.sizes_of_this_run():
            return False
        count = self._remaining + 1  # with the point that failed
        for large_size in range(max(_MIN_SIZE_WITHOUT_SINGLES, count // _TARGET_TASKS), count):
            large_count, remainder = divmod(count, large_size)
            if remainder > 1 and self._results.dim not in (large_size, remainder):
                self._queue.extend([large_size, remainder] + [large_size] * (large_count - 1))
                self._remaining = count
                return True
        return False

    def _choose_large_size(self, seconds_per_point: float) -> int:
        """Choose, from about half the affordable size up to it, the one with the fewest calls."""
        affordable = int(_TARGET_SECONDS / max(seconds_per_point, _MIN_SECONDS_PER_POINT))
        most = max(2, min(affordable, self._cap // _MIN_BATCHES, _MAX_BATCH, self._remaining))
        ambiguous = self._results.batching.ambiguous_sizes
        candidates = [find_telling_size(size, ambiguous) for size in range(most // 2, most + 1)]

        def count_calls(size: int) -> int:
            large_count, single_count = divmod(self._remaining, size)
            return large_count + single_count

        return min(candidates, key=count_calls)


def _find_earlier_large_size(results: Results, count: int) -> int | None:
    """Find a size above 1 for which f may have been compiled, and that suits `count` points."""
    in_this_run = results.sizes_of_this_run() - {1}
    if in_this_run:
        return max(in_this_run)
    # A resumed run keeps the sizes of a timed schedule, unless the plan has outgrown them.
    earlier = {len(batch.rows) for batch in results.batches}
    if len(earlier) == 2 and 1 in earlier and count <= _TARGET_TASKS * max(earlier):
        return max(earlier)
    return None
