"""Derivatives of a measure in a system's parameters."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack, cast

from distrare.algorithms.gradients.stencil import Range, nudged
from distrare.checks import between, by_name
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.failed_calls import Failing
from distrare.methods.estimation.outputs import scaled
from distrare.methods.parametric.sensitivity import NAME, Sensitivity
from distrare.methods.protocol import Method
from distrare.methods.settings import GRADIENTS, Gradient, Surrogate
from distrare.methods.sides import with_sides
from distrare.methods.surrogate.sensitivity import SurrogateSensitivity
from distrare.model.measures import Expectation, Measure, Probability
from distrare.model.systems import Measures
from distrare.results.sensitivity import SensitivityResult
from distrare.verbs.options import Keywords, checked, named, with_keywords
from distrare.verbs.reuse import Earlier
from distrare.verbs.solve import solve
from distrare.verbs.surrogate import Emulation


@with_keywords
def sensitivity(
    measure: Probability | Expectation,
    at: Mapping[str, float],
    *,
    method: Gradient | Literal["surrogate"] | Surrogate = "auto",
    reuse: Earlier | None = None,
    **keywords: Unpack[Keywords],
) -> SensitivityResult:
    """A measure's value, gradient and Hessian, and its response surface, from one sample.

    Parameters
    ----------
    measure : Probability or Expectation
        What to differentiate.
    at : dict
        The value of each parameter, for up to 200.
    method : str or Surrogate
        ``"score-function"`` (Rubinstein and Kroese, section 7.2), ``"pathwise"``, ``"hybrid"``
        (Spall, equation 15.4), ``"push-out"``, ``"differences"``, or ``"auto"`` for the first of
        those that is valid. One that is not valid is refused. For the probability of a slow
        score, ``"auto"`` first tries ``"surrogate"``.
    reuse, **keywords
        As for `estimate`. `rel_error` is that of the gradient's norm.

    Returns
    -------
    SensitivityResult

    References
    ----------
    Rubinstein and Kroese, Simulation and the Monte Carlo Method, chapter 7.

    Spall (2003), Introduction to Stochastic Search and Optimization, chapter 15.

    Examples
    --------
    >>> from scipy import stats
    >>> from distrare import Model
    >>> def system(rate):
    ...     return Model([stats.expon(scale=1 / rate)] * 10, lambda x: x.sum(axis=1))
    >>> result = sensitivity(Probability(system, above=60), at={"rate": 1.0}, rng=1)
    >>> round(result.gradient["rate"] / result.value)
    -51
    """
    if not isinstance(measure, Measure):
        raise InputError(f"Expected a Probability or an Expectation, not {measure!r:.80}.")
    point = {n: between(n, v, -math.inf, math.inf) for n, v in by_name("at", at).items()}
    for name in point:
        if not measure._takes(name):
            raise InputError(f"at has the unknown parameter {name!r}: the system does not take it.")
    for function in measure._functions:
        function.check(point)
    choices = {name: name for name in GRADIENTS} | {"surrogate": "auto"}
    estimator = "auto" if isinstance(method, Surrogate) else named(method, choices, [Surrogate])
    options = checked("sensitivity", keywords)
    problem = Measures({NAME: measure}, point, nudged(point, dict.fromkeys(point, Range())))
    problem.model(NAME, point)
    emulation = Emulation.of(problem, method, reuse).within(len(point))
    make = partial(_method, estimator, emulation, options.goal)
    return cast(SensitivityResult, solve(problem, scaled(problem, make), options))


def _method(estimator: str, emulation: Emulation, goal: Goal, problem: Measures) -> Method[Any]:
    sampling = Sensitivity(problem, estimator)
    main = emulation.before(sampling, partial(SurrogateSensitivity, sampling), goal)
    return with_sides(main, Failing.of(problem))
