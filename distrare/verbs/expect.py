"""Means."""

from collections.abc import Callable
from typing import Any, Unpack, cast

from distrare.errors import InputError
from distrare.methods.estimation.means import Mean
from distrare.methods.surrogate.means import EmulatedMean
from distrare.model.averaged import Averaged
from distrare.model.model import Model
from distrare.model.process import Process
from distrare.model.simulator import Simulator
from distrare.model.target import Target
from distrare.results.mean import MeanResult
from distrare.verbs.options import Keywords, checked, side, with_keywords
from distrare.verbs.solve import solve
from distrare.verbs.surrogate import surrogate_settings
from distrare.verbs.trajectories import path_mean


@with_keywords
def expect(
    model: Model | Process | Simulator,
    *,
    of: Callable[..., Any] | None = None,
    above: float | None = None,
    below: float | None = None,
    within: float | None = None,
    **keywords: Unpack[Keywords],
) -> MeanResult:
    """The mean of a model's score or of another function, however rare the outcomes that carry it.

    Parameters
    ----------
    model : Model, Process or Simulator
        A process's mean is over time in its steady state, and a simulator's is at its paths' end.
    of : callable, optional
        What to average in place of the score. It takes what the score takes, and gives a number
        for each sample, a row of numbers, or a dict of numbers.
    above, below : float, optional
        Give one for the mean given that ``score >= above`` or ``score <= below``. At the end
        of a path, it is given that the path has reached that level.
    within : float, optional
        A horizon, as for `estimate`. The mean is then of the state at that time.
    **keywords
        As for `estimate`. `rel_error` holds for every column.

    Returns
    -------
    MeanResult

    References
    ----------
    Rubinstein and Kroese, Simulation and the Monte Carlo Method, chapter 8.

    Examples
    --------
    >>> from scipy import stats
    >>> model = Model(stats.expon(), lambda x: x[:, 0])
    >>> print(f"{expect(model, above=30, rng=1).value:.1f}")
    31.0
    """
    options, given = checked("expect", keywords), not (above is None and below is None)
    upper, level = side(above, below) if given else (True, 0.0)
    if of is not None and not callable(of):
        raise InputError(f"of must be a function that takes what the score takes, not {of!r:.80}.")
    height = (level if upper else -level) if given else None
    if isinstance(model, Process | Simulator):
        return cast(MeanResult, solve(*path_mean(model, upper, of, height, within), options))
    target = Target(model, upper, black_box=True)
    if within is not None:
        raise InputError(f"within={within!r} is for a Process or a Simulator. Leave it out.")
    if model.on_error != "raise" and (given or not of):
        raise InputError(
            f"on_error={model.on_error!r} gives a failed sample no score, so the mean has no "
            "value. Use on_error='raise', and return a number from the score."
        )
    averaged = Averaged(target, of, height)
    method = EmulatedMean if surrogate_settings([target], "auto")[0] else Mean
    return cast(MeanResult, solve(averaged, method(target, height, averaged), options))
