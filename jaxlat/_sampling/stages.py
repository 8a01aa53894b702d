"""The numbers of samples at which a run with `tol=` fits, and sees whether it can stop."""

import math
from collections.abc import Iterator

# From experiment: with fewer samples, the error estimate is too often far too small.
FIRST_STAGE = 32
# A stage is not fitted if failed runs leave it fewer samples than this.
MIN_SUCCESSES = 0.75 * FIRST_STAGE
# In many dimensions, the first stage has so many samples for each.
_SAMPLES_PER_INPUT = 2
_GROWTH = 1.5
# A stage within this factor of the cap is skipped, as the last small step would gain little.
_MIN_LAST_GROWTH = 1.1


def stage_sizes(dim: int, done: int, cap: int, batch_size: int | None) -> Iterator[int]:
    """Yield the total number of samples after each stage, up to `cap`.

    The run starts with `done` samples from a checkpoint. Stages are whole batches, but for the
    first with new points. It has the remainder beside a whole batch, or two whole ones, so that f
    sees both of its batch sizes there.
    """
    step = batch_size or 1
    size = max(FIRST_STAGE, _SAMPLES_PER_INPUT * dim)
    if done >= size:
        yield done
        if done >= cap:
            return
        size = math.ceil(_GROWTH * done)
    size = max(size, done + step + 1)
    while True:
        size += (cap - size) % step  # so that whole batches lead from here to the cap
        if _MIN_LAST_GROWTH * size >= cap:
            break
        yield size
        size = math.ceil(_GROWTH * size)
    yield cap
