"""Why a splitting run cannot go on, and whether its populations can be believed."""

import math

from distrare import tuning
from distrare.algorithms.splitting import Level, Step
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.model.target import Target
from distrare.results.base import Status
from distrare.stats.tally import Tally

_LEAST_LOG_PROBABILITY = -1000 * math.log(10)


def receding(target: Target, levels: list[Level], wanted: float | None) -> Diagnostic | None:
    """Why the levels will never arrive, if that is plain by now."""
    here, window = target.sign * levels[-1].threshold, tuning.LEVEL_WINDOW
    if levels[-1].log_probability < _LEAST_LOG_PROBABILITY:
        return diagnostic("below-limit", level=here)
    if wanted is None or len(levels) <= 2 * window:
        return None
    first, middle, last = (levels[-1 - back].threshold for back in (2 * window, window, 0))
    if last - middle < (middle - first) / 2 and wanted - last > 100 * (last - middle):
        return diagnostic("bounded-score", level=here, wanted=target.sign * wanted)
    return None


def impassable(target: Target, step: Step) -> Diagnostic:
    """Why no state of a step has passed its level, or why it found none."""
    stage = step.stage
    if step.survivors.stuck > tuning.STUCK_SHARE * stage.chains:
        return _stuck(target, stage.floor)
    if math.isnan(step.level):
        return diagnostic("flat-score", where=_at(target, stage.floor), size=stage.size)
    return diagnostic("levels-too-far-apart", size=stage.size, level=target.sign * step.level)


def poor_mixing(target: Target, levels: list[Level]) -> list[Diagnostic]:
    worst = max(levels, key=lambda level: level.stuck)
    stuck = worst.stuck > tuning.STUCK_SHARE
    return [_stuck(target, worst.stage.floor).giving(Status.UNRELIABLE)] if stuck else []


def uneven_populations(tally: Tally, last: int, died: int) -> list[Diagnostic]:
    """Whether populations are too small for the levels up to the `last`."""
    size = tally.count
    effective = size / (1 + tally.relative_variance[last])
    if died > size / 2:
        return [diagnostic("extinct-populations", died=died, size=size)]
    if effective < min(size / 5, 30):
        return [diagnostic("uneven-populations", size=size, effective=effective)]
    return []


def _stuck(target: Target, floor: float | None) -> Diagnostic:
    remedy = "Give them more tries with Splitting(moves=...)."
    if target.model.move is not None:
        remedy = "Check the model's move, or give it more tries with Splitting(moves=...)."
    elif target.model.noisy:
        remedy = "Make the score's own random draws inputs of the model."
    return diagnostic("stuck-chains", where=_at(target, floor), remedy=remedy)


def _at(target: Target, level: float | None) -> str:
    return "" if level is None else f" at the level {target.sign * level:.6g}"
