"""Parts of the event that one or two extreme inputs cause, and that the score does not lead to.

A rare fault that fails the system outright is such a part: no level of splitting meets it. So each
input, and each pair, is set far into its tails, with the others drawn as usual. Where that is in
the event and the pilot never went, a scan in that direction measures the part.

Tail k is the upper one of input k, and tail ``dimension + k`` its lower one. A way is a row of two
tails, which are the same for a single input.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import normals
from distrare.families.points import Points
from distrare.methods.estimation.findings import Findings
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.protocol import Block, Engine
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.results.text import from_log

_LEAST_SHARE = math.log(1 / 30)  # of the probability, for a part that is looked for
_BUDGET = 0.03  # the share of what is left that each step may take
_MOST_FOR_PAIRS = {True: 32, False: 10}  # inputs, by whether the score is cheap
_SCAN, _SHORTEST_SCAN = 48, 16
_MOST_SCANS = 16
_NEAREST = 1.5  # deviations; any level of splitting sees what is nearer
_CORNER = 1.5
_SCARCE = 10  # how many times too few samples in a part show that it was missed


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
    target: Target, pilot: SplittingRun, log_probability: float, engine: Engine
) -> tuple[list[HiddenMode], bool]:
    """The parts that are noticeable beside a probability, and whether the budget cut the look."""
    least, dimension = log_probability + _LEAST_SHARE, target.model.dimension
    search, far = _Search(target, pilot.levels[-1].level, engine), -float(special.ndtri_exp(least))
    reach = np.hstack([pilot.states, -pilot.states])
    tails = np.flatnonzero(reach.max(axis=0) < far - 1)
    ways = search.hits(0, np.column_stack([tails, tails]), far, 4 if target.cheap else 2)
    found = search.scans(1, ways, far)
    if dimension <= _MOST_FOR_PAIRS[target.cheap]:
        tails = np.setdiff1d(tails, ways)
        pairs = tails[np.column_stack(np.triu_indices(len(tails), 1))]
        pairs = pairs[pairs[:, 1] - pairs[:, 0] != dimension]
        reached = reach[:1000, pairs].sum(axis=2).max(axis=0) / math.sqrt(2)
        tries = 4 if target.cheap and len(pairs) < 200 else 1
        # Two faults make a corner, and a line meets that further out than its nearest point.
        ways = search.hits(2, pairs[reached < far - 1], far + _CORNER, tries)
        found += search.scans(4, search.hits(3, ways, far, 8), far + _CORNER)
    return [mode for mode in found if mode.log_probability > least - 1], search.cut


def with_hidden_modes(
    points: Points, pilot: SplittingRun, hidden_modes: list[HiddenMode]
) -> Points:
    """The pilot's points and those of the other parts, weighed by their probability up to its."""
    worth = float(points.weights.sum())
    for mode in hidden_modes:
        share = math.exp(min(mode.log_probability - pilot.log_probability, 0.0))
        points += mode.points.worth_at_least(share * worth)
    return points


def doubts_about(
    target: Target, hidden_modes: list[HiddenMode], level: float, tolerated: float, found: Findings
) -> list[str]:
    """A doubt if the samples above `level` lack more than a `tolerated` log-probability."""
    if found.samples is None or not len(found.samples):
        return []
    total = found.curve.at(level)[0]
    missed = [
        mode
        for mode in hidden_modes
        if _SCARCE * mode.share_of(found.samples) < math.exp(min(mode.log_probability - total, 0.0))
    ]
    logs = [mode.log_probability for mode in missed]
    if np.logaddexp.reduce([-math.inf, *logs]) <= tolerated:
        return []
    worst = missed[int(np.argmax(logs))]
    return [
        f"The estimate misses a part of the event, where {worst.spelled(target.inputs.names)}. "
        f"That has a probability of about {from_log(worst.log_probability, 1)} or more, and the "
        "score does not lead toward it. Estimate that case separately, or start again with "
        "method='auto'."
    ]


@dataclass
class _Search:
    """Draws along ways. Depths are in standard deviations."""

    target: Target
    level: float
    engine: Engine
    cut: bool = False

    def hits(self, key: int, ways: Integers, depth: float, tries: int) -> Integers:
        """The ways that lead into the event, the surest first."""
        affordable = _BUDGET * self.engine.remaining / max(len(ways), 1)
        self.cut |= affordable < tries
        tries = int(min(tries, affordable))
        if not (tries and len(ways)):
            return ways[:0]
        hit, _ = self._draw(key, ways, np.full(tries, depth))
        counts = hit.sum(axis=1)
        return ways[np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]]

    def scans(self, key: int, ways: Integers, deepest: float) -> list[HiddenMode]:
        remaining = self.engine.remaining
        affordable = int(min(max(_BUDGET * remaining, _SHORTEST_SCAN), _SCAN * _MOST_SCANS))
        self.cut |= affordable < _SCAN * min(len(ways), _MOST_SCANS)
        ways = ways[: min(affordable // _SHORTEST_SCAN, _MOST_SCANS)]
        if not len(ways) or affordable > remaining:
            return []
        # Each draw stands for the slice of the tail out to the one before it.
        steps = np.linspace(0, 1, min(affordable // len(ways), _SCAN)) ** 1.5
        depths = deepest - (deepest - _NEAREST) * steps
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
        """The last hit is the likeliest, and does not count: a lucky one would outweigh all."""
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
