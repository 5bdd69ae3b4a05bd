"""Whether importance sampling has covered the event, and whether its weights can be believed."""

import math

from distrare import tuning
from distrare.algorithms.importance import Importance
from distrare.diagnostics.codes import CAUTION, Diagnostic, diagnostic
from distrare.model.model import Model
from distrare.results.text import from_log, percent

_BEYOND_CHANCE = math.log(5)


def unsound_weights(state: Importance, least: tuple[int, int]) -> list[Diagnostic]:
    """`least` has the fewest effective draws and degrees of freedom that will do."""
    phase = state.phases[-1]
    size, (log_probability, error, freedom) = phase.tally.count, state.curve().rows[0, 1:]
    if (effective := 1 / (error**2 + 1 / max(size, 1))) < least[0]:
        return [diagnostic("degenerate-weights", size=size, effective=effective)]
    if (unseen := phase.unseen(log_probability, size)) > error / 2:
        return [diagnostic("uncovered-part", share=percent(unseen))]
    if state.rough - log_probability > 5 * math.hypot(state.error, error) + 0.1:
        return [diagnostic("below-splitting")]
    return [diagnostic("heavy-tailed-weights")] if freedom < least[1] else []


def sampling_checks(state: Importance, model: Model) -> list[Diagnostic]:
    found = unsound_weights(state, tuning.TRUSTED_WEIGHTS)
    if not state.validated or (state.error > tuning.THIN_VALIDATION and model.dimension > 2):
        found.append(diagnostic("unexplored"))
    if model.noisy and state.phases[-1].tally.relative_variance[0] > tuning.LUCKY_VARIANCE:
        found.append(diagnostic("noisy-event"))
    return found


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
    if measured or excess > _BEYOND_CHANCE:
        return [found]
    return [found.giving(CAUTION)] if excess > 0 and not is_trial else []
