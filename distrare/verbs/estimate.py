"""Probabilities and quantiles."""

from dataclasses import dataclass
from typing import Any, Literal, Unpack, cast

from distrare.checks import between
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import AtLevel, AtProbability, Question
from distrare.methods.protocol import Method, Problem
from distrare.model.measures import Kind
from distrare.model.model import Model
from distrare.model.outputs import one_output
from distrare.model.process import Process
from distrare.model.simulator import Simulator
from distrare.model.target import Target
from distrare.results.probability import ProbabilityResult
from distrare.results.quantile import QuantileResult
from distrare.verbs.events import Choice, Event, Levels, tail_method
from distrare.verbs.options import Keywords, checked, with_keywords
from distrare.verbs.reuse import Earlier
from distrare.verbs.solve import solve
from distrare.verbs.trajectories import path_run


@with_keywords
def estimate(
    model: Model | Process | Simulator,
    *,
    above: Levels | None = None,
    below: Levels | None = None,
    when: Literal["any", "all"] = "any",
    parts: bool = True,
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
        That of an array may be an array too.
    when : {"any", "all"}
        Whether the event is that any of those outputs passes its level, or that all of them do.
    parts : bool
        If false, no evaluations are spent on each output's own probability.
    kind : {"steady-state", "overflow"}, optional
        For a process: the long-run share of time in the event (the default), or the probability
        of reaching it within a cycle.
    within : float, optional
        A horizon: the event counts if it happens by this time from a process's start, or within
        so many of a simulator's advances.
    method : str, Splitting, CrossEntropy, Surrogate or HolmesDiaconisRoss
        ``"auto"``, ``"splitting"``, ``"cross-entropy"``, ``"monte-carlo"``,
        ``"surrogate"``, ``"holmes-diaconis-ross"``, or a method with its settings.
    reuse : Result, table, path or URI, optional
        An earlier run of the same slow model; or old runs as a DataFrame, an Arrow table, or a CSV,
        Parquet, Arrow or .xlsx file, with a column for each input and output. They train the
        surrogate and are not counted.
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
    event, options = Event.of(above, below, when), checked("estimate", keywords)
    if parts not in (True, False):
        raise InputError(f"parts must be True or False, not {parts!r:.80}.")
    call = _Call(AtLevel(event.level), kind, within, method, reuse, options.goal, parts)
    run = call.run(model, event.upper, limits=event.limits, every=event.every)
    return cast(ProbabilityResult, solve(*run, options))


@with_keywords
def quantile(
    model: Model | Process | Simulator,
    probability: float,
    tail: Literal["upper", "lower"] = "upper",
    *,
    output: str | None = None,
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
    output : str, optional
        For a score that returns a dict: the output whose quantile this is. An array counts by its
        entry that is furthest in the tail.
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
    run = call.run(
        model,
        (tail == "upper") != common,
        reversed_event=common,
        limits=one_output(output, 1.0 if tail == "upper" else -1.0),
    )
    return cast(QuantileResult, solve(*run, options))


@dataclass(frozen=True)
class _Call:
    question: Question
    kind: Kind | None
    within: float | None
    method: Choice
    reuse: Earlier | None
    goal: Goal
    parts: bool = True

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
        return target, tail_method(
            target, self.question, self.method, self.goal, self.reuse, self.parts
        )
