"""Probabilities and quantiles."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, cast

from distrare.checks import between
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.cross_entropy import CrossEntropyEstimator
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.failed_calls import Tolerant
from distrare.methods.estimation.monte_carlo import MonteCarlo
from distrare.methods.estimation.outputs import Outputs
from distrare.methods.estimation.questions import AtLevel, AtProbability, Question
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.protocol import Method, Problem
from distrare.methods.settings import CrossEntropy, HolmesDiaconisRoss, Splitting, Surrogate
from distrare.methods.surrogate.estimator import SurrogateEstimator
from distrare.model.measures import Kind
from distrare.model.model import Model
from distrare.model.outputs import Limit
from distrare.model.process import Process
from distrare.model.simulator import Simulator
from distrare.model.target import Target
from distrare.results.probability import ProbabilityResult
from distrare.results.quantile import QuantileResult
from distrare.verbs.options import Keywords, by_name, checked, named, side, with_keywords
from distrare.verbs.reuse import Earlier, reused
from distrare.verbs.solve import solve
from distrare.verbs.surrogate import check_budget, surrogate_settings
from distrare.verbs.trajectories import path_run

Choice: TypeAlias = str | Splitting | CrossEntropy | HolmesDiaconisRoss | Surrogate
Levels: TypeAlias = float | Mapping[str, float]

_ESTIMATORS: dict[str, Callable[[Target, Question], Estimator[Any]]] = {
    "auto": Automatic,
    "splitting": SplittingEstimator,
    "cross-entropy": CrossEntropyEstimator,
    "monte-carlo": MonteCarlo,
    "surrogate": partial(SurrogateEstimator, settings=Surrogate()),
    "holmes-diaconis-ross": partial(SplittingEstimator, settings=HolmesDiaconisRoss()),
}


@with_keywords
def estimate(
    model: Model | Process | Simulator,
    *,
    above: Levels | None = None,
    below: Levels | None = None,
    when: Literal["any", "all"] = "any",
    kind: Kind | None = None,
    within: float | None = None,
    method: Choice = "auto",
    reuse: Earlier | None = None,
    **keywords: Unpack[Keywords],
) -> ProbabilityResult:
    """The probability that a model's score reaches a level.

    Parameters
    ----------
    model : Model, Process or Simulator
        The inputs and the score.
    above, below : float or dict
        The event is ``score >= above`` or ``score <= below``. Give one of them. For a score that
        returns a dict, give either or both as a dict with a level for each output that matters.
    when : {"any", "all"}
        Whether the event is that any of those outputs passes its level, or that all of them do.
    kind : {"steady-state", "overflow"}, optional
        For a process: the long-run share of time in the event (the default), or the probability
        of reaching it within a cycle.
    within : float, optional
        A horizon: the event counts if it happens by this time from a process's start, or within
        so many of a simulator's advances.
    method : str, Splitting, CrossEntropy, Surrogate or HolmesDiaconisRoss
        ``"auto"``, ``"splitting"``, ``"cross-entropy"``, ``"monte-carlo"``,
        ``"surrogate"``, ``"holmes-diaconis-ross"``, or a method with its settings.
    reuse : Result, path or URI, optional
        An earlier run of the same slow model. Its calls train the surrogate and are not counted.
    rel_error, max_evaluations, max_time : optional
        When to stop: at this standard error over the estimate, this many evaluations, or this many
        seconds, whichever comes first. With none of them, at ``rel_error=0.05``.
    rng : int, SeedSequence or Generator, optional
        The seed. The same one gives the same answer on any number of workers.
    workers : int, optional
        The number of Ray actors, or -1 for every CPU. By default the run stays in this process,
        unless Ray is connected, this is a Ray job, or `address` is given.
    address : str, optional
        A Ray cluster: ``"auto"`` or ``"ray://host:10001"``.
    runtime_env : dict, optional
        As in Ray, for the run's workers: ``env_vars``, ``working_dir``, ``py_modules``, ``pip``
        and so on. With variables or a folder that this process lacks, it takes at least one worker.
    out : path or URI, optional
        A folder for checkpoints and the result. The same call resumes from it.
    progress : bool, optional
        Whether to show a progress bar; by default only on a terminal or in a notebook.

    Returns
    -------
    ProbabilityResult

    References
    ----------
    Botev and Kroese (2008), An efficient algorithm for rare-event probability estimation,
    combinatorial optimization, and counting.

    de Boer, Kroese, Mannor and Rubinstein (2005), A tutorial on the cross-entropy method.

    Examples
    --------
    >>> from scipy import stats
    >>> model = Model([stats.expon()] * 10, lambda x: x.sum(axis=1))
    >>> print(f"{estimate(model, above=60, rng=1).probability:.0e}")
    3e-16
    """
    if when not in ("any", "all"):
        raise InputError(f"when must be 'any' or 'all', not {when!r}.")
    limits, options = _limits(above, below), checked("estimate", keywords)
    if len(limits) > 1:
        upper, level = True, 0.0
    elif limits:  # one output needs no common scale
        upper, level = limits[0].sign > 0, limits[0].level
        limits = (Limit(limits[0].output, 1.0, 0.0),)
    else:
        upper, level = side(cast(Any, above), cast(Any, below))
    call = _Call(AtLevel(level if upper else -level), kind, within, method, reuse, options.goal)
    run = call.run(model, upper, limits=limits, every=when == "all" and len(limits) > 1)
    return cast(ProbabilityResult, solve(*run, options))


@with_keywords
def quantile(
    model: Model | Process | Simulator,
    probability: float,
    tail: Literal["upper", "lower"] = "upper",
    *,
    kind: Kind | None = None,
    within: float | None = None,
    method: Choice = "auto",
    reuse: Earlier | None = None,
    **keywords: Unpack[Keywords],
) -> QuantileResult:
    """The level that a model's score passes with a given probability.

    Parameters
    ----------
    model : Model, Process or Simulator
        The inputs and the score.
    probability : float
        The probability of the tail, strictly between 0 and 1.
    tail : {"upper", "lower"}
        Whether the score is above or below the level with that probability.
    kind, within, method, reuse, **keywords
        As for `estimate`. `rel_error` is that of the tail probability at the quantile.

    Returns
    -------
    QuantileResult
        Its `value` is the value at risk, and its `shortfall` the mean score beyond that.

    References
    ----------
    Botev and Kroese (2008), An efficient algorithm for rare-event probability estimation,
    combinatorial optimization, and counting.

    de Boer, Kroese, Mannor and Rubinstein (2005), A tutorial on the cross-entropy method.

    Examples
    --------
    >>> from scipy import stats
    >>> result = quantile(Model(stats.expon(), lambda x: x[:, 0]), 1e-9, rng=1)
    >>> print(f"{result.value:.0f} {result.shortfall:.0f}")
    21 22
    """
    probability = between("probability", probability, 0, 1)
    if tail not in ("upper", "lower"):
        raise InputError(f"tail must be 'upper' or 'lower', not {tail!r}.")
    common = probability > 0.5  # then the other tail is the rare one
    question = AtProbability(probability, tail)
    options = checked("quantile", keywords)
    call = _Call(question, kind, within, method, reuse, options.goal)
    run = call.run(model, (tail == "upper") != common, reversed_event=common)
    return cast(QuantileResult, solve(*run, options))


def _limits(above: Levels | None, below: Levels | None) -> tuple[Limit, ...]:
    if not any(isinstance(levels, Mapping) for levels in (above, below)):
        return ()
    limits = tuple(
        Limit(output, sign, between(f"The level of {output!r}", level, -math.inf, math.inf))
        for label, sign, levels in (("above", 1.0, above), ("below", -1.0, below))
        for output, level in by_name(label, {} if levels is None else levels, 0).items()
    )
    if not limits:
        raise InputError("above and below name no output. Give a level for at least one.")
    return limits


@dataclass(frozen=True)
class _Call:
    question: Question
    kind: Kind | None
    within: float | None
    method: Choice
    reuse: Earlier | None
    goal: Goal

    def run(
        self, model: Model | Process | Simulator, upper: bool, **how: Any
    ) -> tuple[Problem, Method[Any]]:
        if isinstance(model, Process | Simulator):
            if how.get("limits") or self.reuse is not None:
                raise InputError(f"Named outputs and reuse are for a Model, not {model!r}.")
            return path_run(model, upper, self.question, self.kind, self.within, self.method)
        target = Target(model, upper, **how)
        for name in ("kind", "within"):
            if (given := getattr(self, name)) is not None:
                raise InputError(f"{name}={given!r} is for a Process, not a Model. Leave it out.")
        emulated, settings = surrogate_settings([target], self.method, self.reuse is not None)
        calls = None if self.reuse is None else reused(self.reuse, target)
        part: Callable[[Target], Estimator[Any]]
        part = partial(estimator, question=self.question, method=self.method)
        if emulated:
            part = partial(
                SurrogateEstimator, question=self.question, settings=settings, reuse=calls
            )
        if settings and not calls:
            check_budget(self.goal, SurrogateEstimator(target, self.question).learner.least)
        whole = partial(_tolerant, part)
        return target, Outputs(target, whole, part) if len(target.limits) > 1 else whole(target)


def _tolerant(make: Callable[[Target], Estimator[Any]], target: Target) -> Method[Any]:
    return make(target) if target.model.on_error == "raise" else Tolerant(make(target))


def estimator(target: Target, question: Question, method: Choice) -> Estimator[Any]:
    """The estimator that a verb's `method` argument asks for."""
    surrogate_settings([target], method)  # refuses one that cannot serve
    if isinstance(method, Splitting):
        _refuse(method, "patience")
        return SplittingEstimator(target, question, method)
    if isinstance(method, CrossEntropy):
        _refuse(method, "patience", "weighted", "adaptive")
        return CrossEntropyEstimator(target, question, method)
    if isinstance(method, HolmesDiaconisRoss):
        return SplittingEstimator(target, question, method)
    return named(method, _ESTIMATORS, [Splitting, CrossEntropy, HolmesDiaconisRoss, Surrogate])(
        target, question
    )


def _refuse(settings: object, *names: str) -> None:
    for name in names:
        if getattr(settings, name):
            raise InputError(f"The setting {name} is for optimisers; leave it out of an estimate.")
