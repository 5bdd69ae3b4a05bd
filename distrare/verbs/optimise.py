"""Minima and maxima."""

from collections.abc import Callable
from typing import Any, TypeAlias, Unpack, cast

from distrare.errors import InputError
from distrare.inputs.spaces import Choices
from distrare.methods.optimisation.cross_entropy import CrossEntropyOptimiser
from distrare.methods.optimisation.deterministic import DeterministicOptimiser
from distrare.methods.optimisation.policy import PolicyOptimiser
from distrare.methods.optimisation.splitting import SplittingOptimiser
from distrare.methods.protocol import Method
from distrare.methods.settings import CrossEntropy, Splitting
from distrare.model.model import Model
from distrare.model.target import Target
from distrare.moves import walker_for
from distrare.moves.crank_nicolson import CrankNicolson
from distrare.moves.searching import search_of
from distrare.results.optimum import OptimumResult
from distrare.verbs.options import Keywords, checked, named, with_keywords
from distrare.verbs.solve import solve
from distrare.verbs.surrogate import unserved

Choice: TypeAlias = str | Splitting | CrossEntropy

_COMMON = {"method", "population", "rarity", "patience"}


@with_keywords
def minimize(
    model: Model, *, method: Choice = "auto", **keywords: Unpack[Keywords]
) -> OptimumResult:
    """The point with the lowest score that a search can find.

    Parameters
    ----------
    model : Model
        The space to search and the score. Distributions among the inputs say where to start
        looking, and their supports are the bounds. A noisy score is minimised in the mean.
    method : str, Splitting or CrossEntropy
        ``"auto"``, ``"splitting"``, ``"cross-entropy"``, ``"deterministic-cross-entropy"``, or a
        method with its settings. ``"auto"`` is splitting for finite spaces and for models with a
        move or a search, and cross-entropy for continuous or mixed inputs and for noisy scores.
    max_evaluations, max_time : optional
        A budget, which is spent on more restarts for as long as it lasts. With neither, the run
        ends when restarts stop finding anything better.
    rel_error : float, optional
        End the run when it stalls even if some budget is left. For a noisy score, then evaluate
        the best point until `fun` has this relative standard error.
    **keywords
        As for `estimate`.

    Returns
    -------
    OptimumResult

    References
    ----------
    Botev and Kroese (2008), An efficient algorithm for rare-event probability estimation,
    combinatorial optimization, and counting.

    de Boer, Kroese, Mannor and Rubinstein (2005), A tutorial on the cross-entropy method.

    Examples
    --------
    >>> from distrare import Box
    >>> bowl = Model(Box([-5, -5], [5, 5]), lambda x: ((x - [1, 2]) ** 2).sum(axis=1))
    >>> minimize(bowl, rng=1).x.round(6)
    array([1., 2.])
    """
    target = Target(model, above=False, optimising=True)
    options = checked("minimize", keywords, rel_error=None)
    return cast(OptimumResult, solve(target, optimiser(target, method), options))


@with_keywords
def maximize(
    model: Model, *, method: Choice = "auto", **keywords: Unpack[Keywords]
) -> OptimumResult:
    """The point with the highest score that a search can find.

    The arguments and the result are as for `minimize`.

    References
    ----------
    Botev and Kroese (2008), An efficient algorithm for rare-event probability estimation,
    combinatorial optimization, and counting.

    de Boer, Kroese, Mannor and Rubinstein (2005), A tutorial on the cross-entropy method.

    Examples
    --------
    >>> from distrare import Bits
    >>> maximize(Model(Bits(4), lambda x: x @ [3, -1, 2, -5]), rng=1).x
    array([1, 0, 1, 0])
    """
    target = Target(model, above=True, optimising=True)
    options = checked("maximize", keywords, rel_error=None)
    return cast(OptimumResult, solve(target, optimiser(target, method), options))


def optimiser(target: Target, method: Choice) -> Method[Any]:
    """The optimiser that a verb's `method` argument asks for."""
    if target.model._offline:
        raise unserved("an optimiser takes no surrogate")
    if target.inputs.is_constant:
        raise InputError(
            "Every input is a constant, so there is nothing to choose. Bounds are given as "
            "Box(lower, upper), not as pairs."
        )
    if isinstance(method, Splitting):
        _only(method, {"moves"}, "an optimiser")
        return SplittingOptimiser(target, method)
    if isinstance(method, CrossEntropy):
        return _cross_entropy(target, method)
    choices: dict[str, Callable[[Target], Method[Any]]] = {
        "auto": _auto,
        "splitting": SplittingOptimiser,
        "cross-entropy": lambda target: _cross_entropy(target, CrossEntropy()),
        DeterministicOptimiser.name: DeterministicOptimiser,
    }
    return named(method, choices, [Splitting, CrossEntropy])(target)


def _auto(target: Target) -> Method[Any]:
    model = target.model
    unmoved = model.move is None and model.family is not None
    continuous = isinstance(walker_for(target), CrankNicolson)
    if not search_of(target) and (unmoved or continuous or model.noisy or _has_episodes(target)):
        return _cross_entropy(target, CrossEntropy())
    return SplittingOptimiser(target)


def _cross_entropy(target: Target, settings: CrossEntropy) -> Method[Any]:
    if _has_episodes(target):
        _only(settings, {"smoothing"}, "policy search")
        if not isinstance(target.model.inputs, Choices) or target.model.noisy:
            raise InputError(
                "A model with episodes needs the inputs Choices(states, actions), and a score that "
                "is not noisy."
            )
        return PolicyOptimiser(target, settings)
    _only(settings, {"smoothing", "family", "weighted", "adaptive"}, "an optimiser")
    if isinstance(settings.family, str):
        raise InputError(
            f"family={settings.family!r} is for estimates. An optimiser takes its family from the "
            "inputs; leave it out, or give a Family of your own."
        )
    return CrossEntropyOptimiser(target, settings)


def _has_episodes(target: Target) -> bool:
    return getattr(target.model, "episodes", None) is not None and not target.above


def _only(settings: Splitting | CrossEntropy, allowed: set[str], user: str) -> None:
    for name in sorted(settings._identity().keys() - _COMMON - allowed):
        raise InputError(
            f"{type(settings).__name__}({name}={getattr(settings, name)!r:.80}) means nothing to "
            f"{user}. Leave {name} out."
        )
