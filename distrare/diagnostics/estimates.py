"""Why an estimate cannot go on, and whether its populations, draws or cycles can be believed."""

import math

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.importance import Importance, Validation
from distrare.algorithms.modes import Mode
from distrare.algorithms.splitting import Level, Step
from distrare.arrays import Array, Floats, log_sum
from distrare.diagnostics.codes import CAUTION, Diagnostic, diagnostic
from distrare.inputs.columns import Inputs
from distrare.model.outputs import Limit
from distrare.model.scoring import shown
from distrare.model.target import Target
from distrare.results.base import Status
from distrare.results.text import from_log, percent
from distrare.stats.moments import Moments
from distrare.stats.tails import Tally

_LEAST_LOG_PROBABILITY = -1000 * math.log(10)
_ROUNDING = 1e-9  # a relative difference that means nothing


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
    if is_uneven(size, effective):
        return [diagnostic("uneven-populations", size=size, effective=effective)]
    return []


def is_uneven(size: int, effective: float) -> bool:
    """Whether too few of so many populations carry the answer."""
    return effective < min(size / 5, 30)


def _stuck(target: Target, floor: float | None) -> Diagnostic:
    remedy = (
        "A score that draws from a generator of its own does that: make those draws inputs, or "
        "write the model as a Simulator. Otherwise give them more tries with Splitting(moves=...)."
    )
    if target.model.move is not None:
        remedy = "Check the model's move, or give it more tries with Splitting(moves=...)."
    elif target.model.noisy:
        remedy = "Make the score's own random draws inputs of the model."
    return diagnostic("stuck-chains", where=_at(target, floor), remedy=remedy)


def _at(target: Target, level: float | None) -> str:
    return "" if level is None else f" at the level {target.sign * level:.6g}"


def hidden_modes(missed: list[Mode], tolerated: float, inputs: Inputs) -> list[Diagnostic]:
    """Whether the modes that an estimate misses hold more than the `tolerated` log-probability."""
    if log_sum([mode.log_sure for mode in missed]) <= tolerated:
        return []
    worst = max(missed, key=lambda mode: mode.log_sure)
    x, causes = inputs.from_normal(worst.points.z).T, np.argsort(-np.abs(worst.centre))[:6]
    where = " and ".join(
        inputs.names[j]
        + (f" >= {min(x[j]):.4g}" if worst.centre[j] > 0 else f" <= {max(x[j]):.4g}")
        for j in sorted(causes[np.abs(worst.centre[causes]) > 2])
    )
    where = where or f"many inputs act together, most of all {inputs.names[causes[0]]}"
    return [diagnostic("hidden-mode", where=where, probability=from_log(worst.log_probability, 1))]


def failed_calls(
    target: Target, own: tuple[float, float], failed: tuple[float, float], count: int
) -> list[Diagnostic]:
    """Whether the other choice of `on_error` would move a tail by more than its error.

    The tail and the failed calls each come as a log-probability with its relative error.
    """
    (log_tail, error), (log_failed, failed_error) = own, failed
    if math.isnan(log_failed):
        return [diagnostic("unmeasured-failures", failures=count)]
    if log_failed + math.log1p(2 * failed_error) <= log_tail + math.log(max(error, _ROUNDING)):
        return []
    if target.failures_count and log_failed - log_tail > tuning.REFUTED * math.hypot(
        error, failed_error
    ):
        return [
            diagnostic("below-part", limit="of failed calls", probability=from_log(log_failed, 2))
        ]
    figure = from_log(log_sum([log_tail, log_failed]), 2)
    if target.failures_count:
        share = math.exp(min(log_failed - log_tail, 0.0))
        rest, spread = 1 - share, max(math.hypot(error, share * failed_error), _ROUNDING)
        figure = from_log(log_tail + math.log(rest + 2 * spread * (rest < 3 * spread)), 2)
        figure = f"at most {figure}" if rest < 3 * spread else figure
    other = "safe" if target.model.on_error == "event" else "event"
    facts = {"failed": from_log(log_failed, 2), "own": from_log(log_tail, 2), "figure": figure}
    return [diagnostic("failed-calls", other=other, **facts)]


def failing_score(target: Target, z: Floats | None, own: tuple[float, float]) -> list[Diagnostic]:
    """Whether the half-space beyond a point at which the score fails outweighs a tail's error."""
    log_failed = -math.inf if z is None else float(special.log_ndtr(-np.linalg.norm(z)))
    if z is None or log_failed <= own[0] + math.log(np.clip(own[1], _ROUNDING, 1)):
        return []
    sample = shown(target.model, target.inputs.from_normal(z[None])[0])
    return [diagnostic("failing-score", sample=sample, failed=from_log(log_failed, 1))]


def smaller_than_part(
    limit: Limit, own: tuple[float, float], part: tuple[float, float]
) -> list[Diagnostic]:
    """Whether one of the ways to fail is clearly likelier than any of them was found to be."""
    if part[0] - own[0] > tuning.REFUTED * math.hypot(part[1], own[1]):
        return [diagnostic("below-part", limit=limit, probability=from_log(part[0], 2))]
    return []


def unsound_weights(state: Importance, least: tuple[float, float]) -> list[Diagnostic]:
    """`least` has the fewest effective draws and degrees of freedom that will do."""
    size = state.phases[-1].tally.count
    log_probability, error, freedom = state.curve().rows[0, 1:]
    if state.effective < least[0]:
        return [diagnostic("degenerate-weights", size=size, effective=state.effective)]
    heavy = [diagnostic("heavy-tailed-weights")] if freedom < least[1] else []
    return invalidated(state.validation, size, log_probability, error) or heavy


def invalidated(
    validation: Validation, size: int, log_probability: float, error: float
) -> list[Diagnostic]:
    """Whether so many draws, with this estimate, have missed what splitting met."""
    unseen = validation.unseen(log_probability, size)
    if unseen > (tuning.ROUGH_ERROR if validation.allowed else error) / 2:
        return [diagnostic("uncovered-part", share=percent(unseen))]
    low = validation.rough - log_probability > 5 * math.hypot(validation.error, error) + 0.1
    return [diagnostic("below-splitting")] * bool(low)


def sampling_checks(state: Importance, target: Target) -> list[Diagnostic]:
    found, tally = unsound_weights(state, tuning.TRUSTED_WEIGHTS), state.phases[-1].tally
    if tally.count >= tuning.DRAW_PATIENCE * tuning.FIRST_DRAWS.usual(target.cheap):
        found = [each.beyond_help() for each in found]
    return found + lucky_noise(state, target)


def lucky_noise(state: Importance | None, target: Target) -> list[Diagnostic]:
    """Whether the weights are so uneven that a score's own noise must make much of the event."""
    if not (state and state.drawn and target.model.noisy):
        return []
    variance = state.latest.tally.relative_variance[0]
    return [diagnostic("noisy-event")] * bool(variance > tuning.LUCKY_VARIANCE)


def contradiction(
    split: tuple[float, float], sampled: tuple[float, float], is_trial: bool
) -> list[Diagnostic]:
    """Whether splitting's log-probability and error lie below those of abandoned sampling.

    Bad weights make an estimate too low far more often than too high. So a higher one suggests
    that the proposal has drawn from a part of the event which splitting never met.
    """
    excess = sampled[0] - split[0] - 4 * split[1]
    measured = sampled[1] < 0.25 and excess > -math.log1p(-4 * sampled[1])
    found = diagnostic("below-sampling", probability=from_log(sampled[0], 2))
    if measured or excess > math.log(tuning.BEYOND_CHANCE):
        return [found]
    return [found.giving(CAUTION)] if excess > 0 and not is_trial else []


def uneven_cycles(moments: Moments, row: int) -> list[Diagnostic]:
    if moments.is_even(row, tuning.ENOUGH_CYCLES, tuning.MOST_DOMINANCE):
        return []
    return [diagnostic("uneven-cycles", size=moments.count, effective=moments.effective[row])]


def long_uneven(until: int, count: int) -> list[Diagnostic]:
    """Drawing until the weights look even favours samples that lack the largest."""
    recent = until >= max(tuning.LONG_UNEVEN, count / tuning.EVEN_PROOF)
    return [diagnostic("long-uneven-cycles", size=until)] if recent else []


def long_cycles(moments: Moments, row: int, lengths: Moments) -> list[Diagnostic]:
    """Whether the mean length rests on few cycles, or one makes half of all the variance."""
    # Time above the level is in both parts of the ratio, so its variance may cancel.
    variance = max(moments.estimates(True)[1][row, row], lengths.estimates(True)[1][0, 0])
    share = lengths.peak[0] / max(lengths.mass[0], 1e-300)
    few = lengths.effective[0] < min(tuning.ENOUGH_CYCLES, lengths.count / 2)
    if few or (share - 1 / lengths.count) ** 2 > variance / 2 + _ROUNDING**2:
        return [diagnostic("long-cycles", size=moments.count, share=percent(share))]
    return []


def unbalanced(
    claims: list[str], misses: Array, errors: Array, rounding: Floats | float = _ROUNDING
) -> list[Diagnostic]:
    """A chain's or network's steady state can be solved for, which shows what cycles missed.

    `misses` are the estimates less the solved values, and each claim says what its miss means.
    """
    wrong = abs(misses) > tuning.UNBALANCED[len(claims) > 1] * errors + rounding
    claim = " and ".join(claim for claim, holds in zip(claims, wrong, strict=True) if holds)
    return [diagnostic("unbalanced", claim=claim)] if claim else []
