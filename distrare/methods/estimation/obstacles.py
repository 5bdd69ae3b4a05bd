"""Why a run cannot go on, and how far it still has to go."""

import math
from collections.abc import Sequence
from typing import Protocol

from distrare.methods.estimation.questions import AtLevel, AtProbability, Question
from distrare.model.target import Target

LEAST_LOG_PROBABILITY = -1000 * math.log(10)
STUCK = 0.9  # the share of chains that may end where they began
_WINDOW = 12


class Foothold(Protocol):
    @property
    def level(self) -> float: ...

    @property
    def log_probability(self) -> float: ...


def levels_left(question: Question, passed: Sequence[Foothold], rarity: float) -> float:
    """A guess at the number of levels still to come, with some to spare."""
    if isinstance(question, AtProbability):
        reached = passed[-1].log_probability if passed else 0.0
        return (question.log_probability - reached) / math.log(rarity) + 1
    assert isinstance(question, AtLevel)
    if len(passed) < 3:
        return 1.0
    left = 2 * (question.level - passed[-1].level) / (passed[-1].level - passed[-3].level)
    return 1.3 * left + 1 if math.isfinite(left) else 1.0


def receding(target: Target, question: Question, passed: Sequence[Foothold]) -> str | None:
    """Why the levels will never arrive, if that is plain by now."""
    here = f"{target.sign * passed[-1].level:.6g}"
    if passed[-1].log_probability < LEAST_LOG_PROBABILITY:
        return f"The probability fell below the limit of 1e-1000 at the level {here}."
    if not isinstance(question, AtLevel) or len(passed) <= 2 * _WINDOW:
        return None
    first, middle, last = (passed[-1 - back].level for back in (2 * _WINDOW, _WINDOW, 0))
    gain, gap = last - middle, question.level - last
    if gain < (middle - first) / 2 and gap > 100 * gain:
        return (
            f"The levels are closing in on about {here}, short of {target.sign * question.level:g}."
            " Check that the score can get there, and that it rises on the way."
        )
    return None


def plateau(target: Target, floor: float | None, wanted: float | None, size: int) -> str:
    """Why none of so many samples passed."""
    if wanted is not None:
        return (
            f"None of {size:,} samples passed the level {target.sign * wanted:g}. "
            "Give levels that are closer together, or let them be found."
        )
    where = "" if floor is None else f" at the level {target.sign * floor:.6g}"
    return (
        f"The score is flat{where}: none of {size:,} samples did better. If the event is "
        "possible, use a score that measures how near a sample is to it."
    )


def chains_do_not_move(target: Target, level: float | None) -> str:
    model = target.model
    remedy = (
        "Check the model's move, or give it more tries with Splitting(moves=...)."
        if model.move is not None
        else "Make the score's own random draws inputs of the model."
        if model.noisy
        else "Give them more tries with Splitting(moves=...)."
    )
    where = "" if level is None else f" at the level {target.sign * level:.6g}"
    return f"The chains do not move{where}. {remedy}"
