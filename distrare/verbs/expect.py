"""Means."""

from collections.abc import Callable
from typing import Any, Unpack, cast

from distrare.errors import InputError
from distrare.methods.estimation.means import Mean
from distrare.model.averaged import Averaged
from distrare.model.model import Model
from distrare.model.target import Target
from distrare.results.mean import MeanResult
from distrare.verbs.options import Keywords, checked, side
from distrare.verbs.solve import solve


def expect(
    model: Model,
    *,
    of: Callable[..., Any] | None = None,
    above: float | None = None,
    below: float | None = None,
    **keywords: Unpack[Keywords],
) -> MeanResult:
    """The mean of a model's score or of another function, however rare the outcomes that carry it.

    Parameters
    ----------
    model : Model
        The inputs and the score.
    of : callable, optional
        What to average in place of the score. It takes what the score takes, and gives a number
        for each sample, a row of numbers, or a dict of numbers.
    above, below : float, optional
        Give one for the mean given that ``score >= above`` or ``score <= below``.
    **keywords
        As for `estimate`. `rel_error` holds for every column.

    Returns
    -------
    MeanResult

    Examples
    --------
    >>> from scipy import stats
    >>> model = Model(stats.expon(), lambda x: x[:, 0])
    >>> print(f"{expect(model, above=30, rng=1).value:.1f}")
    31.0
    """
    options, given = checked("expect", keywords), not (above is None and below is None)
    upper, level = side(above, below) if given else (True, 0.0)
    target = Target(model, upper, black_box=True)
    if of is not None and not callable(of):
        raise InputError(f"of must be a function that takes what the score takes, not {of!r:.80}.")
    if model.on_error != "raise" and (given or not of):
        raise InputError(
            f"on_error={model.on_error!r} gives a failed sample no score, so the mean has no "
            "value. Use on_error='raise', and return a number from the score."
        )
    averaged = Averaged(target, of, target.sign * level if given else None)
    return cast(MeanResult, solve(averaged, Mean(averaged), options))
