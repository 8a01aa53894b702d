"""Which learner runs next on all samples: a pure decision, from the scores so far."""

import enum
from typing import NamedTuple


class Learner(enum.Enum):
    """The contestants. Of two with equal scores, the earlier wins."""

    SPARSE = "sparse"
    SMOOTH = "smooth"
    WARPED = "smooth, with an output warp"


# The sparse learner has chosen far more from the samples, so its score is less sure: without this
# handicap, the worst fit of a real table is 1.4 times worse. An output warp makes a refit slower
# and nonlinear, so it must gain something.
HANDICAPS = {Learner.SPARSE: 1.3, Learner.SMOOTH: 1.0, Learner.WARPED: 1.05}
# A forecast is rough, so a learner goes on if it is within this factor of the best.
MARGIN = 2.5


class Standings(NamedTuple):
    """The scores so far. Each is a relative error, and none is below the level of rounding.

    Attributes:
        pilot: The score of each learner in the pilot.
        final: The scores of those that have since been run to the end.
        gain: The factor by which going from the pilot to all samples cut the leader's score.
        pilot_is_whole: Whether the pilot had all samples.
    """

    pilot: dict[Learner, float]
    final: dict[Learner, float]
    gain: float
    pilot_is_whole: bool


def leader(scores: dict[Learner, float]) -> Learner:
    """Return the learner with the least score, after the handicaps."""
    present = [learner for learner in Learner if learner in scores]
    return min(present, key=lambda learner: HANDICAPS[learner] * scores[learner])


def next_learner(standings: Standings) -> Learner | None:
    """Return the learner to run to the end next, or None if the choice is settled.

    A learner's *forecast* is its score in the pilot, cut by the leader's gain. All scores count
    with their handicaps.

    | Situation                                               | Next                     |
    |---------------------------------------------------------|--------------------------|
    | No learner has been run to the end.                     | the pilot's leader       |
    | The least forecast is below the best final score, times | the learner that has it  |
    | `MARGIN` if the pilot had only some of the samples.     |                          |
    | Otherwise.                                              | none                     |
    """
    if not standings.final:
        return leader(standings.pilot)
    forecasts = {
        learner: score / standings.gain
        for learner, score in standings.pilot.items()
        if learner not in standings.final
    }
    if not forecasts:
        return None
    challenger = leader(forecasts)
    holder = leader(standings.final)
    margin = 1 if standings.pilot_is_whole else MARGIN
    to_beat = margin * HANDICAPS[holder] * standings.final[holder]
    return challenger if HANDICAPS[challenger] * forecasts[challenger] < to_beat else None
