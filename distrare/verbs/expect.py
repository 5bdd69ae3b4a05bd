"""Means."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, cast

from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.cross_entropy import CrossEntropyEstimator
from distrare.methods.estimation.mean_search import Way
from distrare.methods.estimation.means import Mean
from distrare.methods.estimation.monte_carlo import MonteCarlo
from distrare.methods.estimation.outputs import scaled
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.protocol import Method
from distrare.methods.settings import CrossEntropy
from distrare.methods.surrogate.means import EmulatedMean
from distrare.model.averaged import Averaged
from distrare.model.model import Model
from distrare.model.outputs import every_one, one_output
from distrare.model.process import Process
from distrare.model.simulator import Simulator
from distrare.model.solver import Offline
from distrare.results.mean import MeanResult
from distrare.verbs.events import Choice, Event, Levels, finder_for
from distrare.verbs.options import Keywords, checked, with_keywords
from distrare.verbs.reuse import Earlier
from distrare.verbs.solve import solve
from distrare.verbs.surrogate import Emulation
from distrare.verbs.trajectories import path_mean

_WAYS: dict[type, tuple[Way, ...]] = {
    SplittingEstimator: ("event", "splitting"),
    CrossEntropyEstimator: ("event", "mixture"),
    MonteCarlo: ("event",),
}


@with_keywords
def expect(
    model: Model | Process | Simulator,
    *,
    of: Callable[..., Any] | None = None,
    output: str | None = None,
    above: Levels | None = None,
    below: Levels | None = None,
    when: Literal["any", "all"] = "any",
    within: float | None = None,
    method: Choice = "auto",
    reuse: Earlier | None = None,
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
    output : str, optional
        For a score that returns a dict: the output that is averaged, and that a plain level is for.
    above, below, when : optional
        The mean is given this event, which is named as for `estimate`. At the end of a path, it is
        given that the path has reached the level.
    within : float, optional
        A horizon, as for `estimate`. The mean is then of the state at that time.
    method, reuse, **keywords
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
    event = Event.of(above, below, when) if given else Event(True, 0.0, every=every_one(when))
    level, own = event.level if given else None, one_output(output)
    if of is not None and (not callable(of) or isinstance(of, Offline)):
        raise InputError(f"of must be a function that takes what the score takes, not {of!r:.80}.")
    if isinstance(model, Process | Simulator):
        if event.limits or own or reuse is not None:
            raise InputError(f"Named outputs and reuse are for a Model, not {model!r}.")
        run = path_mean(model, event.upper, of, level, within, method)
        return cast(MeanResult, solve(*run, options))
    if within is not None:
        raise InputError(f"within={within!r} is for a Process or a Simulator. Leave it out.")
    if of and own and (event.limits or not given):
        raise InputError("Give either of or output, to say what is averaged.")
    if len(event.limits) > 1 and not (of or own):
        raise InputError("The event names several outputs. Say what is averaged, by output or of.")
    limits, every = event.limits or own, event.every and given
    averaged = Averaged(model, event.upper, black_box=True, limits=limits, every=every, level=level)
    averaged = replace(averaged, of=of, output=None if limits == own else output)
    if model.on_error != "raise" and (given or not of):
        raise InputError(
            f"on_error={model.on_error!r} gives a failed sample no score, so the mean has no "
            "value. Use on_error='raise', and return a number from the score."
        )
    if reuse is not None and of and not given:
        raise InputError(
            "reuse holds calls of the score, which this mean never makes. Leave it out."
        )
    _sampling(method, averaged)  # an unknown one is refused first
    emulation = Emulation.of(averaged, method, reuse)
    make = partial(_method, method, emulation, options.goal)
    return cast(MeanResult, solve(averaged, scaled(averaged, make, emulation.first), options))


def _method(method: Choice, emulation: Emulation, goal: Goal, averaged: Averaged) -> Method[Any]:
    attempt = partial(EmulatedMean, averaged, averaged.level)
    return emulation.before(_sampling(method, averaged), attempt, goal)


def _sampling(method: Choice, averaged: Averaged) -> Mean:
    if averaged.level is None and (
        getattr(method, "levels", None)
        or (isinstance(method, CrossEntropy) and method != CrossEntropy())
    ):
        raise InputError("Those settings are for finding an event. Give above or below.")
    finder = finder_for(averaged, AtLevel(averaged.floor), method, must_draw=True)
    ways = _WAYS.get(type(getattr(finder, "otherwise", finder)), Mean.ways)
    if averaged.model.noisy:  # a population's survivors cannot be scored again
        again = averaged.output or averaged.level is None
        if again and isinstance(finder, SplittingEstimator):
            raise InputError(
                "Splitting cannot repeat this noisy score's values. Use method='auto'."
            )
        ways = tuple(way for way in ways if way != "splitting")
        ways = ("mixture",) if averaged.output and "mixture" in ways else ways
    return Mean(averaged, averaged.level, finder, ways)
