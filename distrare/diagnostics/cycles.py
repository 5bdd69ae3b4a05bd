"""Whether the cycles of a process carry its estimate evenly, and agree with its equations."""

from distrare import tuning
from distrare.arrays import Array, Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.results.text import percent
from distrare.stats.moments import Moments

_ROUNDING = 1e-9  # a relative difference that means nothing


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
    wrong = abs(misses) > tuning.UNBALANCED * errors + rounding
    claim = " and ".join(claim for claim, holds in zip(claims, wrong, strict=True) if holds)
    return [diagnostic("unbalanced", claim=claim)] if claim else []
