"""The best parameters of a system, under limits on measures of any rarity."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack, cast

from scipy import special

from distrare.algorithms.gradients.stencil import Range, nudged
from distrare.algorithms.program import Limit, Program
from distrare.arrays import Point
from distrare.checks import by_name, number
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.failed_calls import Failing
from distrare.methods.estimation.outputs import scaled
from distrare.methods.parametric.approximation import ApproximationDesign
from distrare.methods.parametric.sample_path import SamplePathDesign
from distrare.methods.protocol import Method
from distrare.methods.settings import SamplePath, StochasticApproximation, Surrogate
from distrare.methods.sides import with_sides
from distrare.methods.surrogate.design import SurrogateDesign
from distrare.model.measures import ByName, Expectation, Measure, Probability
from distrare.model.systems import Measures
from distrare.results.design import DesignResult
from distrare.verbs.options import Keywords, checked, named, with_keywords
from distrare.verbs.reuse import Earlier
from distrare.verbs.solve import solve
from distrare.verbs.surrogate import Emulation

_METHODS: dict[str, SamplePath | StochasticApproximation] = {
    "auto": SamplePath(),
    "sample-path": SamplePath(),
    "surrogate": SamplePath(),
    "stochastic-approximation": StochasticApproximation(),
}


@with_keywords
def design(
    objective: Callable[..., float],
    *,
    measures: Mapping[str, Probability | Expectation | Callable[..., float]],
    bounds: Mapping[str, tuple[float, float]],
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    start: Mapping[str, float] | None = None,
    method: str | SamplePath | StochasticApproximation | Surrogate = "auto",
    reuse: Earlier | None = None,
    **keywords: Unpack[Keywords],
) -> DesignResult:
    """The parameters that minimise an objective, with each measure within its limits.

    The search is local. The limits are checked at the answer by a fresh, independent run.

    Parameters
    ----------
    objective : callable
        Takes any parameters and measures, by name, and returns the number to minimise.
    measures : dict
        Each a `Probability`, an `Expectation`, or a plain function that takes parameters and the
        other measures by name.
    bounds : dict
        A finite ``(low, high)`` for each parameter. Equal ends fix it.
    limits : dict, optional
        A ``(low, high)`` for any of the measures. None leaves an end open, and equal ends make an
        equality.
    start : dict, optional
        Where to start, for any of the parameters; by default in the middle of the bounds.
    method : str, SamplePath, StochasticApproximation or Surrogate
        ``"auto"``, ``"sample-path"``, ``"stochastic-approximation"``, ``"surrogate"``, or one with
        its settings. ``"auto"`` is the sample-path method; where every measure is the probability
        of a slow score, it tries a surrogate first.
    reuse : Result, table, path or URI, optional
        An earlier run of the same slow system, or of its model at the start. As for `estimate`.
    **keywords
        As for `estimate`. `rel_error` is that of each measure, and the parameters are sought to a
        quarter of it. Without it they are sought to 0.25%, and the measures to 5%.

    Returns
    -------
    DesignResult

    References
    ----------
    Rubinstein and Kroese, Simulation and the Monte Carlo Method, chapter 7.

    Rubinstein (1997), Optimization of computer simulation models with rare events.

    Examples
    --------
    >>> from scipy import stats
    >>> from distrare import Model
    >>> def system(rate):
    ...     return Model([stats.expon(scale=1 / rate)] * 10, lambda x: x.sum(axis=1))
    >>> result = design(
    ...     lambda rate: rate**2,
    ...     measures={"risk": Probability(system, above=60)},
    ...     bounds={"rate": (0.5, 2.0)},
    ...     limits={"risk": (None, 1e-9)},
    ...     rng=1,
    ... )
    >>> round(result.x["rate"], 1)
    0.7
    """
    ranges = {n: Range(*_ends("bounds", n, pair)) for n, pair in by_name("bounds", bounds).items()}
    point = _start(ranges, by_name("start", {} if start is None else start, 0))
    given = by_name("measures", measures, 0)
    simulated = {name: item for name, item in given.items() if isinstance(item, Measure)}
    formulas = {
        n: ByName(f"Measure {n!r}", item) for n, item in given.items() if n not in simulated
    }
    goal = ByName("The objective", objective)
    _check_names(goal, simulated, formulas, point)
    logs = frozenset(name for name, item in simulated.items() if isinstance(item, Probability))
    allowed = {}
    for name, pair in by_name("limits", {} if limits is None else limits, 0).items():
        if name not in given:
            raise InputError(f"limits has the unknown measure {name!r}; they are {list(given)}.")
        allowed[name] = _limit(name, *_ends("limits", name, pair), name in logs)
    free = {name: ends for name, ends in ranges.items() if ends.low < ends.high}
    if not free:
        raise InputError("The bounds fix every parameter, so there is nothing to choose.")
    asked, method = method, SamplePath() if isinstance(method, Surrogate) else method
    if not isinstance(method, SamplePath | StochasticApproximation):
        method = named(method, _METHODS, [SamplePath, StochasticApproximation, Surrogate])
    options = checked("design", keywords, rel_error=None)
    problem = Measures(simulated, point, nudged(point, free))
    program = Program(goal, formulas, free, allowed, logs)
    for name in simulated:
        try:
            problem.model(name, point)
        except InputError as error:
            where = "That is at the start, which the keyword start can move"
            raise InputError(f"Measure {name!r}: {error} {where}: {point}.") from None
    emulation = Emulation.of(problem, asked, reuse).within(len(free))
    make = partial(_method, program, method, emulation, options.goal)
    return cast(DesignResult, solve(problem, scaled(problem, make), options))


def _method(
    program: Program,
    settings: SamplePath | StochasticApproximation,
    emulation: Emulation,
    goal: Goal,
    problem: Measures,
) -> Method[Any]:
    search = (
        SamplePathDesign(problem, program, settings)
        if isinstance(settings, SamplePath)
        else ApproximationDesign(problem, program, settings)
    )
    main = emulation.before(search, partial(SurrogateDesign, search), goal)
    return with_sides(main, Failing.of(problem))


def _ends(label: str, name: str, pair: Any) -> tuple[float, float]:
    where = f"The {label} of {name!r}"
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"{where} must be a pair (low, high), not {pair!r:.80}.") from None
    low = -math.inf if low is None else number(where, low)
    high = math.inf if high is None else number(where, high)
    if low > high:
        raise InputError(f"{where} are reversed: {pair!r}. Give the lower end first.")
    return low, high


def _limit(name: str, low: float, high: float, is_probability: bool) -> Limit:
    if not is_probability:
        return Limit(low, high)
    if high <= 0 or low >= 1:
        raise InputError(
            f"The limits of {name!r}, {low:g} to {high:g}, leave no probability strictly between 0 "
            "and 1. Simulation cannot show that one is exactly 0 or 1."
        )
    return Limit(float(special.logit(max(low, 0))), float(special.logit(min(high, 1))))


def _start(ranges: dict[str, Range], given: dict[str, object]) -> Point:
    for name in given.keys() - ranges.keys():
        raise InputError(f"start has the unknown parameter {name!r}; they are {list(ranges)}.")
    point = {}
    for name, ends in ranges.items():
        if not math.isfinite(ends.high - ends.low):
            raise InputError(
                f"The bounds of {name!r} must be finite, not {ends.low} to {ends.high}."
            )
        point[name] = number(f"The start of {name!r}", given.get(name, (ends.low + ends.high) / 2))
        if not ends.low <= point[name] <= ends.high:
            raise InputError(f"The start of {name!r}, {point[name]:g}, is outside its bounds.")
    return point


def _check_names(
    objective: ByName, simulated: dict[str, Measure], formulas: dict[str, ByName], point: Point
) -> None:
    for name in point.keys() & {*simulated, *formulas}:
        raise InputError(f"{name!r} names both a parameter and a measure. Rename one of them.")
    systems = [function for measure in simulated.values() for function in measure._functions]
    for function in systems:
        function.check(point)
    known = [*point, *simulated]
    for name, formula in formulas.items():
        formula.check(known)
        known.append(name)
    objective.check(known)
    for name in point:
        if not any(function.takes(name) for function in (objective, *systems, *formulas.values())):
            raise InputError(f"bounds has the unknown parameter {name!r}: no function takes it.")
