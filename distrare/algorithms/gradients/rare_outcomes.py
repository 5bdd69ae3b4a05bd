"""Rare outcomes of discrete inputs whose probabilities move with the parameters.

A fault of probability 1e-5 adds little to a measure, but it is all of the derivative in that
probability. So such outcomes are drawn often on purpose, and weighted back.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from distrare import tuning
from distrare.arrays import Array, Floats
from distrare.compiled import normals
from distrare.inputs.columns import Inputs
from distrare.inputs.densities import atoms
from distrare.inputs.laws import Law

# A column, and a value of its law before the location is added.
RareOutcome: TypeAlias = tuple[int, float]

_BULK = np.linspace(tuning.RARE_OUTCOME, 1 - tuning.RARE_OUTCOME, 50)


def rare_outcomes(base: Inputs, other: Inputs, columns: Array) -> list[RareOutcome]:
    """Those of the masked discrete columns that carry much of the change between two inputs."""
    found = []
    for j in np.flatnonzero(columns).tolist():
        before, after = _law(base, j), _law(other, j)
        if before and after:
            found += [(j, value) for value in _telling(before, after)]
    return found


def occurred(outcome: RareOutcome, inputs: Inputs, x: Array) -> Array:
    """Which rows have an outcome."""
    j, value = outcome
    marginal = inputs.marginals[j]
    assert marginal is not None
    return np.asarray(x[:, j] == marginal.loc + value)


def forced(
    outcomes: list[RareOutcome],
    inputs: Inputs,
    points: Array,
    standard: bool,
    log_ratio: Callable[[Array], Floats] | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Floats]:
    """Give some of a proposal's points a rare outcome. Returns points, inputs and log weights.

    Points are normals if `standard`, and else inputs. `log_ratio` is the proposal's, or None for
    the inputs' own law. Half of the forced points are drawn afresh from that law, since the outcome
    may make the event common. The coordinate that an outcome displaces is kept as one more
    variable, which makes the density of the whole mixture exact.
    """
    count, places = len(points), [(o, _place(_law(inputs, o[0]), o[1])) for o in outcomes]
    lift = (lambda z: z) if standard else inputs.from_normal
    fresh, spare = (lift(normals(rng, count, inputs.dimension)) for _ in range(2))
    share, picks = rng.random(count), rng.integers(len(places), size=count)
    points = np.where((share < tuning.FORCED_SHARE / 2)[:, None], fresh, points)
    for k, ((j, value), (side, beyond, mass)) in enumerate(places):
        rows = np.flatnonzero((share < tuning.FORCED_SHARE) & (picks == k))
        spare[rows, j] = points[rows, j]
        if standard:
            points[rows, j] = side * special.ndtri(beyond + mass * (1 - rng.random(len(rows))))
        else:
            points[rows, j] = getattr(inputs.marginals[j], "loc", 0.0) + value
    x = inputs.from_normal(points) if standard else points
    logs = math.log1p(-tuning.FORCED_SHARE) - (log_ratio(points) if log_ratio else np.zeros(count))
    for outcome, (_, _, mass) in places:
        rows = np.flatnonzero(occurred(outcome, inputs, x))
        part = np.full(len(rows), math.log(tuning.FORCED_SHARE / len(places) / mass))
        if log_ratio and len(rows):
            before = points[rows]
            before[:, outcome[0]] = spare[rows, outcome[0]]
            part += np.logaddexp(0.0, -log_ratio(before)) - math.log(2)
        logs[rows] = np.logaddexp(logs[rows], part)
    return points, x, -logs


def possible(outcomes: list[RareOutcome], inputs: Inputs) -> list[RareOutcome]:
    """Those outcomes, found at other parameters, that can occur with these inputs."""
    return [(j, value) for j, value in outcomes if _place(_law(inputs, j), value)[2] > 0]


def _law(inputs: Inputs, j: int) -> Law | None:
    marginal = inputs.marginals[j]
    return marginal.law if marginal else None


@functools.lru_cache(maxsize=1024)
def _telling(before: Law, after: Law) -> list[float]:
    """The rare values whose part in the chi-squared distance rivals that of the common ones."""
    values, bulk = atoms(before), before.call("ppf", _BULK)
    with np.errstate(all="ignore"):
        mass = np.exp(before.log_density(values))
        own, rest = (
            np.expm1(after.log_density(x) - before.log_density(x)) ** 2 for x in (values, bulk)
        )
        parts = np.where(mass > 0, mass * own, 0.0)
    telling = (mass < tuning.RARE_OUTCOME) & (parts > max(rest.mean() / 4, parts.max() / 1000))
    return [float(value) for value in values[telling]]


@functools.lru_cache(maxsize=1024)
def _place(law: Law | None, value: float) -> tuple[float, float, float]:
    """The nearer tail as a sign, the probability beyond a value in that tail, and its own."""
    if law is None:
        return 1.0, 0.0, 0.0
    mass = math.exp(float(law.log_density(value)))
    lower = atoms(law)[atoms(law) < value].max(initial=-math.inf)
    previous = lower if hasattr(law.source, "xk") else value - 1
    below, above = float(law.call("cdf", previous)), float(law.call("sf", value))
    return (1.0, below, mass) if below < above else (-1.0, above, mass)
