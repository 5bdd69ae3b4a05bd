"""From a verb's levels and method to a target, and to the method that finds its event."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

from numpy.typing import ArrayLike

from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.cross_entropy import CrossEntropyEstimator
from distrare.methods.estimation.cut_sets import SampledCutSets
from distrare.methods.estimation.estimator import Finder
from distrare.methods.estimation.failed_calls import Failing
from distrare.methods.estimation.monte_carlo import MonteCarlo
from distrare.methods.estimation.outputs import Part, scaled
from distrare.methods.estimation.questions import Question
from distrare.methods.estimation.shortfall import RareLosses
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.systems import with_systems
from distrare.methods.protocol import Method
from distrare.methods.settings import CrossEntropy, HolmesDiaconisRoss, Splitting, Surrogate
from distrare.methods.sides import Side, with_sides
from distrare.methods.surrogate.estimator import SurrogateEstimator
from distrare.methods.surrogate.parts import SharedParts
from distrare.model.outputs import Limit, every_one, named_levels
from distrare.model.target import Target
from distrare.verbs.options import named, side
from distrare.verbs.reuse import Earlier
from distrare.verbs.surrogate import Emulation

Choice: TypeAlias = str | Splitting | CrossEntropy | HolmesDiaconisRoss | Surrogate
Levels: TypeAlias = float | Mapping[str, ArrayLike]

_FINDERS: dict[str, Callable[..., Finder[Any]]] = {
    "auto": Automatic,
    "splitting": SplittingEstimator,
    "cross-entropy": CrossEntropyEstimator,
    "monte-carlo": MonteCarlo,
    "surrogate": Automatic,  # which a surrogate goes before
    "holmes-diaconis-ross": partial(SplittingEstimator, settings=HolmesDiaconisRoss()),
}


@dataclass(frozen=True)
class Event:
    """The oriented score reaches the `level`. With `limits`, that score is their margin."""

    upper: bool
    level: float
    limits: tuple[Limit, ...] = ()
    every: bool = False

    @classmethod
    def of(cls, above: Levels | None, below: Levels | None, when: object = "any") -> "Event":
        limits = tuple(Limit.of(*named) for named in named_levels(above, below))
        every = every_one(when)
        if len(limits) > 1:
            return cls(True, 0.0, limits, every)
        for limit in limits:  # one output needs no common scale
            return cls(limit.sign > 0, limit.sign * limit.level, (limit.plain,))
        upper, level = side(cast(Any, above), cast(Any, below))
        return cls(upper, level if upper else -level)


def finder_for(target: Target, question: Question, method: Choice, **how: bool) -> Finder[Any]:
    """The one that a verb's `method` argument asks for."""
    for name in ("patience", "weighted", "adaptive"):
        if isinstance(method, Splitting | CrossEntropy) and getattr(method, name, None):
            raise InputError(f"The setting {name} is for optimisers; leave it out of an estimate.")
    if isinstance(method, Splitting | HolmesDiaconisRoss):
        finder: Finder[Any] = SplittingEstimator(target, question, method, **how)
        return (
            with_systems(finder) if isinstance(method, Splitting) and not method.levels else finder
        )
    if isinstance(method, CrossEntropy):
        return CrossEntropyEstimator(target, question, method, **how)
    settings = [Splitting, CrossEntropy, HolmesDiaconisRoss, Surrogate]
    name = "surrogate" if isinstance(method, Surrogate) else method
    finder = named(name, _FINDERS, settings)(target, question, **how)
    return with_systems(finder) if name in ("auto", "splitting") else finder


def tail_method(
    target: Target,
    question: Question,
    method: Choice,
    goal: Goal,
    reuse: Earlier | None = None,
    parts: bool = True,
) -> Method[Any]:
    """For a probability, a quantile or a count, with the side studies that it needs."""
    finder_for(target, question, method)  # an unknown one is refused first
    emulation = Emulation.of(target, method, reuse)
    plain = partial(_plain, question, method, goal, emulation)
    return scaled(
        target, partial(_with_sides, question, plain, emulation, parts), emulation.first, parts
    )


def _plain(
    question: Question, method: Choice, goal: Goal, emulation: Emulation, target: Target
) -> Method[Any]:
    attempt = partial(SurrogateEstimator, target, question)
    return emulation.before(finder_for(target, question, method), attempt, goal)


def _with_sides(
    question: Question,
    plain: Callable[[Target], Method[Any]],
    emulation: Emulation,
    parts: bool,
    target: Target,
) -> Method[Any]:
    sides: list[Side] = [*Failing.of(target)]
    if parts and (count := len(target.limits)) > 1:
        each = [Part(target, plain, k) for k in range(count)]
        shared = emulation.tried and not target.cheap
        sides += [SharedParts(target, each, emulation.batch, emulation.reuse)] if shared else each
    if question.ceiling is None:
        sides.append(RareLosses(target))
    else:
        sides += SampledCutSets.of(target)
    return with_sides(plain(target), sides)
