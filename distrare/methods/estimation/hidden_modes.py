"""Hidden failure modes: parts of the event that the score does not lead to.

A rare fault that fails the system outright is one: no level of splitting meets it. So each input,
and each pair, is set far into its tails, with the others drawn as usual. Where that is in the
event and the pilot never went, a scan in that direction measures the mode.

Tail k is the upper one of input k, and tail ``dimension + k`` its lower one. A way is a row of two
tails, which are the same for a single input.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.splitting import Lineage
from distrare.arrays import Array, Floats, Integers
from distrare.compiled import normals
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.families.points import Points
from distrare.methods.protocol import Block, Engine, spread
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.results.text import from_log


@dataclass(frozen=True)
class HiddenMode:
    """The event has about `log_probability` where ``sides * x[columns] >= sides * values``."""

    columns: Integers
    sides: Integers
    values: Floats
    log_probability: float
    points: Points

    def share_of(self, samples: Array) -> float:
        return float(((samples[:, self.columns] - self.values) * self.sides >= 0).all(1).mean())

    def spelled(self, names: list[str]) -> str:
        return " and ".join(
            f"{names[column]} {'>=' if side > 0 else '<='} {value:.4g}"
            for column, side, value in zip(self.columns, self.sides, self.values, strict=True)
        )


def find_hidden_modes(
    target: Target, pilot: Lineage, log_probability: float, engine: Engine
) -> tuple[list[HiddenMode], bool]:
    """The parts that are noticeable beside a probability, and whether the search was cut short."""
    least, dimension = log_probability + math.log(tuning.HIDDEN_SHARE), target.model.dimension
    search = _Search(target, pilot.levels[-1].threshold, engine)
    far = -float(special.ndtri_exp(least))
    reach = np.hstack([pilot.states, -pilot.states])
    tails = np.flatnonzero(reach.max(axis=0) < far - 1)
    ways = search.hits(0, np.column_stack([tails, tails]), far, 4 if target.cheap else 2)
    found = search.scans(1, ways, far)
    if dimension <= tuning.MOST_FOR_PAIRS.usual(target.cheap):
        tails = np.setdiff1d(tails, ways)
        pairs = tails[np.column_stack(np.triu_indices(len(tails), 1))]
        pairs = pairs[pairs[:, 1] - pairs[:, 0] != dimension]
        reached = reach[:1000, pairs].sum(axis=2).max(axis=0) / math.sqrt(2)
        tries = 4 if target.cheap and len(pairs) < 200 else 1
        ways = search.hits(2, pairs[reached < far - 1], far + tuning.CORNER, tries)
        found += search.scans(4, search.hits(3, ways, far, 8), far + tuning.CORNER)
    return [mode for mode in found if mode.log_probability > least - 1], search.cut


def with_hidden_modes(points: Points, log_probability: float, modes: list[HiddenMode]) -> Points:
    """Points of this probability and those of the modes, each weighed by its own up to that."""
    worth = float(points.weights.sum())
    for mode in modes:
        share = math.exp(min(mode.log_probability - log_probability, 0.0))
        points += mode.points.worth_at_least(share * worth)
    return points


def missed_modes(
    modes: list[HiddenMode], samples: Array, total: float, tolerated: float, names: list[str]
) -> list[Diagnostic]:
    """Whether samples of a `total` log-probability lack modes of more than the `tolerated` one."""
    missed = [
        mode
        for mode in modes
        if tuning.SCARCE * mode.share_of(samples) < math.exp(min(mode.log_probability - total, 0))
    ]
    if np.logaddexp.reduce([-math.inf, *(mode.log_probability for mode in missed)]) <= tolerated:
        return []
    worst = max(missed, key=lambda mode: mode.log_probability)
    probability = from_log(worst.log_probability, 1)
    return [diagnostic("hidden-mode", where=worst.spelled(names), probability=probability)]


def finds_a_way(target: Target, level: float, engine: Engine) -> bool:
    """Whether any of some far-flung draws scores at least `level`."""
    count = engine.budget.allot(tuning.FAR_DRAWS, target.cheap)
    return any([*engine.map(spread(partial(_far_flung, level), count, target.batch))])


@dataclass
class _Search:
    """Draws along ways. Depths are in standard deviations."""

    target: Target
    level: float
    engine: Engine
    cut: bool = False

    def hits(self, key: int, ways: Integers, depth: float, tries: int) -> Integers:
        """The ways that lead into the event, the surest first."""
        affordable = self.engine.budget.affordable(tries, max(len(ways), 1), tuning.HIDDEN_BUDGET)
        self.cut, tries = self.cut or affordable < tries, affordable
        if not (tries and len(ways)):
            return ways[:0]
        hit, _ = self._draw(key, ways, np.full(tries, depth))
        counts = hit.sum(axis=1)
        return ways[np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]]

    def scans(self, key: int, ways: Integers, deepest: float) -> list[HiddenMode]:
        budget, most = self.engine.budget, tuning.MOST_SCANS
        shortest, longest = tuning.SHORTEST_SCAN, tuning.LONGEST_SCAN
        affordable = budget.affordable(longest * most, share=tuning.HIDDEN_BUDGET, least=shortest)
        self.cut |= affordable < longest * min(len(ways), most)
        ways = ways[: min(affordable // shortest, most)]
        if not (len(ways) and budget.affords(affordable)):
            return []
        # Each draw is weighted by the normal tail between its depth and the next deeper one.
        steps = np.linspace(0, 1, min(affordable // len(ways), longest)) ** 1.5
        depths = deepest - (deepest - tuning.NEAREST_HIDDEN) * steps
        log_tails = special.log_ndtr(-depths)
        log_slices = log_tails + np.log(-np.expm1(-np.diff(log_tails, prepend=-np.inf)))
        hit, points = self._draw(key, ways, depths)
        owners, places = np.nonzero(hit)
        return [
            self._measured(way, points[owners == i], log_slices[places[owners == i]])
            for i, way in enumerate(ways)
            if hit[i].sum() > 1
        ]

    def _measured(self, way: Integers, hits: Points, log_weights: Floats) -> HiddenMode:
        """The shallowest hit does not count, since by luck it could outweigh all the others."""
        lower, columns = np.divmod(np.unique(way), self.target.model.dimension)
        sides, x = 1 - 2 * lower, self.target.inputs.from_normal(hits.z[:-1])
        values = sides * (sides * x[:, columns]).min(axis=0).astype(float)
        points = Points.independent(hits.z, hits.scores, np.minimum(log_weights, log_weights[-2]))
        log_probability = float(np.logaddexp.reduce(log_weights[:-1]))
        return HiddenMode(columns, sides, values, log_probability, points)

    def _draw(self, key: int, ways: Integers, depths: Floats) -> tuple[Array, Points]:
        """A draw along each way at each depth: which are in the event, and those draws."""
        each, deep = np.repeat(ways, len(depths), axis=0), np.tile(depths, len(ways))
        size = self.target.model.block_size
        blocks = (
            Block((key, i), partial(_look, each[i : i + size], deep[i : i + size], self.level))
            for i in range(0, len(each), size)
        )
        masks, parts = zip(*self.engine.map(blocks), strict=True)
        return np.concatenate(masks).reshape(len(ways), -1), sum(parts[1:], parts[0])


def _look(
    ways: Integers, depths: Floats, level: float, target: Target, context: Context
) -> tuple[Array, Points]:
    z = normals(context.rng, len(ways), target.model.dimension)
    lower, columns = np.divmod(ways, z.shape[1])
    directions = np.zeros_like(z)
    directions[np.arange(len(z))[:, None], columns] = 1 - 2 * lower
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    z += (depths - (z * directions).sum(axis=1))[:, None] * directions
    scores = target.score(target.inputs.from_normal(z), context)
    hit = scores >= level
    return hit, Points.independent(z[hit], scores[hit], np.zeros(hit.sum()))


def _far_flung(level: float, count: int, target: Target, context: Context) -> bool:
    """Half of the draws are wide in all directions, and half are far along one axis."""
    rng, dimension, half = context.rng, target.model.dimension, count // 2
    z, distance = normals(rng, count, dimension), rng.uniform(*tuning.FAR_DEPTHS, count)
    z[:half] *= np.sqrt(1 + distance[:half, None] ** 2 / dimension)
    shifts = (distance * rng.choice([-1, 1], count))[half:]
    z[np.arange(half, count), rng.integers(dimension, size=count - half)] += shifts
    return bool((target.score(target.inputs.from_normal(z), context) >= level).any())
