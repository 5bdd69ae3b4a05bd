"""Probabilities and quantiles."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, cast

from distrare.checks import between
from distrare.errors import InputError
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.cross_entropy import CrossEntropyEstimator
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.failed_calls import Tolerant
from distrare.methods.estimation.monte_carlo import MonteCarlo
from distrare.methods.estimation.questions import AtLevel, AtProbability, Question
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.switching import process_run
from distrare.methods.protocol import Method, Problem
from distrare.methods.settings import CrossEntropy, HolmesDiaconisRoss, Splitting
from distrare.model.measures import Kind
from distrare.model.model import Model
from distrare.model.process import Process
from distrare.model.target import Target
from distrare.results.probability import ProbabilityResult
from distrare.results.quantile import QuantileResult
from distrare.verbs.options import Keywords, checked, named, side
from distrare.verbs.solve import solve

Choice: TypeAlias = str | Splitting | CrossEntropy | HolmesDiaconisRoss

_ESTIMATORS: dict[str, Callable[[Target, Question], Estimator[Any]]] = {
    "auto": Automatic,
    "splitting": SplittingEstimator,
    "cross-entropy": CrossEntropyEstimator,
    "monte-carlo": MonteCarlo,
    "holmes-diaconis-ross": partial(SplittingEstimator, settings=HolmesDiaconisRoss()),
}


def estimate(
    model: Model | Process,
    *,
    above: float | None = None,
    below: float | None = None,
    kind: Kind | None = None,
    method: Choice = "auto",
    **keywords: Unpack[Keywords],
) -> ProbabilityResult:
    """The probability that a model's score reaches a level.

    Parameters
    ----------
    model : Model or Process
        The inputs and the score.
    above, below : float
        The event is ``score >= above`` or ``score <= below``. Give one of them.
    kind : {"steady-state", "overflow"}, optional
        For a process: the long-run share of time in the event (the default), or the probability
        of reaching it within a cycle.
    method : str, Splitting, CrossEntropy or HolmesDiaconisRoss
        ``"auto"``, ``"splitting"``, ``"cross-entropy"``, ``"monte-carlo"``,
        ``"holmes-diaconis-ross"``, or a method with its settings.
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
    out : path or URI, optional
        A folder for checkpoints and the result. The same call resumes from it.
    progress : bool, optional
        Whether to show a progress bar; by default only on a terminal or in a notebook.

    Returns
    -------
    ProbabilityResult

    Examples
    --------
    >>> from scipy import stats
    >>> model = Model([stats.expon()] * 10, lambda x: x.sum(axis=1))
    >>> print(f"{estimate(model, above=60, rng=1).probability:.0e}")
    3e-16
    """
    upper, level = side(above, below)
    run = _run(model, upper, AtLevel(level if upper else -level), kind, method)
    return cast(ProbabilityResult, solve(*run, checked("estimate", keywords)))


def quantile(
    model: Model | Process,
    probability: float,
    tail: Literal["upper", "lower"] = "upper",
    *,
    kind: Kind | None = None,
    method: Choice = "auto",
    **keywords: Unpack[Keywords],
) -> QuantileResult:
    """The level that a model's score passes with a given probability.

    Parameters
    ----------
    model : Model or Process
        The inputs and the score.
    probability : float
        The probability of the tail, strictly between 0 and 1.
    tail : {"upper", "lower"}
        Whether the score is above or below the level with that probability.
    kind, method, **keywords
        As for `estimate`. `rel_error` is that of the tail probability at the quantile.

    Returns
    -------
    QuantileResult
    """
    probability = between("probability", probability, 0, 1)
    if tail not in ("upper", "lower"):
        raise InputError(f"tail must be 'upper' or 'lower', not {tail!r}.")
    common = probability > 0.5  # then the other tail is the rare one
    question = AtProbability(probability, tail)
    run = _run(model, (tail == "upper") != common, question, kind, method, reversed_event=common)
    return cast(QuantileResult, solve(*run, checked("quantile", keywords)))


def _run(
    model: Model | Process,
    upper: bool,
    question: Question,
    kind: Kind | None,
    method: Choice,
    reversed_event: bool = False,
) -> tuple[Problem, Method[Any]]:
    if isinstance(model, Process):
        return process_run(model, upper, question, kind, method)
    target = Target(model, upper, reversed_event=reversed_event)
    if kind is not None:
        raise InputError(f"kind={kind!r} is for a Process, not a Model. Leave it out.")
    chosen = estimator(target, question, method)
    if model.on_error == "raise":
        return target, chosen
    return target, Tolerant(chosen)


def estimator(target: Target, question: Question, method: Choice) -> Estimator[Any]:
    """The estimator that a verb's `method` argument asks for."""
    if isinstance(method, Splitting):
        _refuse(method, "patience")
        return SplittingEstimator(target, question, method)
    if isinstance(method, CrossEntropy):
        _refuse(method, "patience", "weighted", "adaptive")
        return CrossEntropyEstimator(target, question, method)
    if isinstance(method, HolmesDiaconisRoss):
        return SplittingEstimator(target, question, method)
    return named(method, _ESTIMATORS, [Splitting, CrossEntropy, HolmesDiaconisRoss])(
        target, question
    )


def _refuse(settings: object, *names: str) -> None:
    for name in names:
        if getattr(settings, name):
            raise InputError(f"The setting {name} is for optimisers; leave it out of an estimate.")
