"""Which contestant runs next on all samples: a pure decision, from the scores so far."""

import enum
from typing import NamedTuple


class Contestant(enum.Enum):
    """The ways to learn a kernel. Of two with equal scores, the earlier wins."""

    SPARSE = "sparse"
    SMOOTH = "smooth"
    WARPED = "smooth, with an output warp"


# The sparse learner has chosen far more from the samples, so its score is less sure: without this
# handicap, the worst fit of a real table is 1.4 times worse. An output warp makes a refit slower
# and nonlinear, so it must gain something.
HANDICAPS = {Contestant.SPARSE: 1.3, Contestant.SMOOTH: 1.0, Contestant.WARPED: 1.05}
# A forecast is rough, so a contestant goes on if it is within this factor of the best.
MARGIN = 2.5


class Standings(NamedTuple):
    """The scores so far. Each is a relative error, and none is below the level of rounding.

    Attributes:
        pilot: The score of each contestant in the pilot.
        final: The scores of those that have since been run to the end.
        gain: The factor by which going from the pilot to all samples cut the leader's score.
        pilot_is_whole: Whether the pilot had all samples.
    """

    pilot: dict[Contestant, float]
    final: dict[Contestant, float]
    gain: float
    pilot_is_whole: bool


def leader(scores: dict[Contestant, float]) -> Contestant:
    """Return the contestant with the least score, after the handicaps."""
    present = [contestant for contestant in Contestant if contestant in scores]
    return min(present, key=lambda contestant: HANDICAPS[contestant] * scores[contestant])


def next_contestant(standings: Standings) -> Contestant | None:
    """Return the contestant to run to the end next, or None if the choice is settled.

    A contestant's *forecast* is its score in the pilot, cut by the leader's gain. All scores count
    with their handicaps.

    | Situation                                               | Next                       |
    |---------------------------------------------------------|----------------------------|
    | None has been run to the end.                           | the pilot's leader         |
    | The least forecast is below the best final score, times | the one with that forecast |
    | `MARGIN` if the pilot had only some of the samples.     |                            |
    | Otherwise.                                              | none                       |
    """
    if not standings.final:
        return leader(standings.pilot)
    forecasts = {
        contestant: score / standings.gain
        for contestant, score in standings.pilot.items()
        if contestant not in standings.final
    }
    if not forecasts:
        return None
    challenger = leader(forecasts)
    holder = leader(standings.final)
    margin = 1 if standings.pilot_is_whole else MARGIN
    to_beat = margin * HANDICAPS[holder] * standings.final[holder]
    return challenger if HANDICAPS[challenger] * forecasts[challenger] < to_beat else None
