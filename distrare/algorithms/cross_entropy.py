"""The cross-entropy method. Equations are those of de Boer et al. (2005)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from distrare import tuning
from distrare.arrays import Array, Floats, Integers, log_sum

S = TypeVar("S")


@dataclass(kw_only=True)
class Multilevel:
    """`level` is the highest so far, and `setbacks` counts the iterations since it last rose."""

    parameters: Any = None
    level: float = -math.inf
    iterations: int = 0
    arrivals: int = 0
    setbacks: int = 0


def multilevel(
    state: Multilevel,
    draw: Callable[[Any], S | None],
    quantile: Callable[[S], float],
    refit: Callable[[S, float], Any],
    target: float | None = None,
) -> Iterator[tuple[S, float]]:
    """Algorithm 2.1; with no target and W = 1, algorithm 2.3; with exact means, algorithm 2.2.

    It ends when `draw` gives None, or after a second iteration at the target, whose elite is
    larger than the first's. For a process it is algorithm 2.2 of Rubinstein (1997).
    """
    while state.arrivals < 2 and (sample := draw(state.parameters)):
        # The level is the (1 - rarity) quantile of the scores, or the target if that is lower: (20)
        level = float(quantile(sample) if target is None else min(quantile(sample), target))
        # v = argmax sum I{S(X) >= level} W(X) log f(X; v), where W is the likelihood ratio: (22)
        state.parameters = refit(sample, level)
        arrived = level == target
        state.setbacks = 0 if level > state.level or arrived else state.setbacks + 1
        state.level, state.iterations = max(level, state.level), state.iterations + 1
        state.arrivals += arrived
        yield sample, level


def smoothed(old: Floats, new: Floats, smoothing: float) -> Floats:
    """Equation 35."""
    return old + smoothing * (new - old)


@dataclass(frozen=True)
class Sums:
    """An elite's total log weight, and the weighted means of its statistics and their squares.

    For an exponential family those means solve equation 22, as in equation 24.
    """

    log_weight: float = -math.inf
    means: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, statistics: Floats, log_weights: Floats) -> "Sums":
        total = log_sum(log_weights)
        weights = np.exp(log_weights - total)
        return cls(total, weights @ statistics, weights @ statistics**2)

    def __add__(self, other: "Sums") -> "Sums":
        total = float(np.logaddexp(self.log_weight, other.log_weight))
        share = math.exp(other.log_weight - total) if total > -math.inf else 0.0
        means = smoothed(self.means, other.means, share)
        return Sums(total, means, smoothed(self.squares, other.squares, share))


def least_variance(reweighted: Callable[[Floats], Sums], means: Floats, free: Array) -> Floats:
    """The means that minimise the estimate's variance (29), changing only those that are `free`.

    There they equal their own average under the weights times their own likelihood ratio. The
    variance is convex in the natural parameters, and half steps toward that average converge.
    """
    for _ in range(tuning.VARIANCE_STEPS):
        means = np.where(free, (means + reweighted(means).means) / 2, means)
    return means


def screened(everything: Sums, elite: Sums, nominal: Floats, tolerance: float) -> Array:
    """Which statistics the first level changes (Rubinstein and Kroese, algorithm 8.2.4).

    The change is in standard deviations, which for an exponential is the book's relative change.
    """
    spread = np.sqrt(np.maximum(everything.squares - everything.means**2, 0))
    return np.asarray(np.abs(elite.means - nominal) > tolerance * spread)


def score_weights(scores: Floats) -> Floats | None:
    """For falling scores, weights that rise with them: themselves where they are positive (52)."""
    if not np.isfinite(scores).all() or scores[0] == scores[-1]:
        return None
    if scores[-1] > 0:
        weights = scores
    elif scores[0] < 0:
        weights = -1 / scores
    else:
        weights = scores - scores[-1] + (scores[0] - scores[-1]) / len(scores)
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class Enumeration:
    """Every point of independent discrete inputs, in place of a sample: (25) and (26)."""

    scores: Floats
    marginals: list[Floats]

    @property
    def law(self) -> Floats:
        law = np.ones(1)
        for marginal in self.marginals:
            law = np.outer(law, marginal).ravel()
        return law

    def level(self) -> float:
        order = np.argsort(-self.scores, kind="stable")
        place = np.searchsorted(np.cumsum(self.law[order]), tuning.ELITE_SHARE - 1e-12)
        return float(self.scores[order[place]])

    def refit(self, level: float) -> list[Floats]:
        elite = np.where(self.scores >= level, self.law, 0.0)
        elite /= elite.sum()
        sizes = [len(marginal) for marginal in self.marginals]
        shapes = ((math.prod(sizes[:i]), size, -1) for i, size in enumerate(sizes))
        return [elite.reshape(shape).sum(axis=(0, 2)) for shape in shapes]


def elite_policy(
    states: Integers, actions: Integers, costs: Floats, old: Floats, rarity: float
) -> tuple[Floats, float]:
    """Each action's share among the visits that cost least from their state on (65).

    Also returns the highest threshold of a state that is often visited, such as the start.
    """
    order = np.lexsort((costs, states))
    states, actions, costs = states[order], actions[order], costs[order]
    visits = np.bincount(states, minlength=len(old))
    rank = np.arange(len(states)) - (np.cumsum(visits) - visits)[states]
    elite = rank < np.maximum(rarity * visits, np.minimum(visits / 2, 5))[states]
    counts = np.zeros_like(old)
    np.add.at(counts, (states[elite], actions[elite]), 1.0)
    totals = counts.sum(axis=1, keepdims=True)
    level = float(costs[elite & (2 * visits[states] >= visits.max())].max(initial=-math.inf))
    return np.where(totals > 0, counts / np.maximum(totals, 1), old), level
