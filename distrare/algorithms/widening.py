"""A route to the event that ignores the score, and asks only whether a sample is in the event.

Standard normals are widened by a factor s, until every part of the event is common. Each draw that
hits then starts a Markov chain whose law is the inputs' own within the event, so it narrows until
it has forgotten how wide it was.

The chains are never resampled, so a small part cannot die out as it does in splitting. The price
is that their numbers do not say how likely each part is, which importance sampling must measure.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare import tuning
from distrare.arrays import FURTHEST, Array, Floats, Integers, Rows
from distrare.compiled import kernel, normal, normals, seed_from, uniform
from distrare.families.points import Points
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.moves.walker import accept

FAILURE_COST = 100
_STILL_WIDE = 0.05  # deviations
_LONGEST_STEPS = np.array([1.2, 0.5])  # an angle, and a share of the inputs


@dataclass(frozen=True)
class Event:
    """A score of at least `level`, with the centres of the parts of it that are `known`.

    No input is drawn beyond the `limit`, where nothing matters any more.
    """

    level: float
    limit: float
    known: Floats
    corners: tuple[tuple[int, Integers], ...] = ()  # parts that are cut sets, with their faults

    def scores(self, z: Floats, target: Target, context: Context) -> Floats:
        return target.wide_score(target.inputs.from_normal(z), context)

    def is_new(self, z: Floats, margin: float = tuning.NEW_MODE) -> Array:
        """Which points stop short of every known part."""
        return _is_new(z, shortfalls(z, self.known) > margin, self._faults, tuning.NEW_FAULT)

    @functools.cached_property
    def _faults(self) -> Floats:
        """The centres, with 0 in every input that is no fault of a cut set."""
        faults = np.zeros(self.known.shape)
        for k, own in self.corners:
            faults[k, own] = self.known[k, own]
        return faults


@dataclass(frozen=True)
class Chains(Rows):
    """Points of the event. `width` is what is left of their scale, and `steps` has their sizes."""

    z: Floats
    scores: Floats
    width: Floats
    steps: Floats

    @classmethod
    def at(cls, z: Floats, scores: Floats, width: Floats) -> "Chains":
        return cls(z, scores, width, np.full((len(z), 2), 0.3))


def reach(log_probability: float) -> float:
    """The deviations beyond which one input has this probability."""
    return min(-float(special.ndtri_exp(log_probability)), FURTHEST)


def shortfalls(z: Floats, centres: Floats) -> Floats:
    """How far each point stops short of the plane through each centre, across its direction."""
    depths = np.maximum(np.linalg.norm(centres, axis=1), 1e-9)
    return np.asarray(depths - z @ (centres.T / depths))


def widen(event: Event, scale: float, count: int, target: Target, context: Context) -> Chains:
    """The hits among draws at scales around this one."""
    scales = np.maximum(scale * 2 ** context.rng.uniform(-0.75, 0.75, count), 1.0)
    z = scales[:, None] * normals(context.rng, count, target.model.dimension)
    return hits(event, np.clip(z, -event.limit, event.limit), scales, target, context)


def along_axes(event: Event, tails: Array, target: Target, context: Context) -> Chains:
    """The same with only input k wide: upward for the tail 2k, and downward for 2k + 1.

    An event that many inputs cause together fills every wide draw, which hides a single fault.
    """
    z = normals(context.rng, len(tails), target.model.dimension)
    z[np.arange(len(z)), tails // 2] = event.limit * (1 - 2 * (tails % 2))
    return hits(event, z, np.ones(len(z)), target, context)


def narrow(event: Event, steps: int, chains: Chains, target: Target, context: Context) -> Chains:
    """So many steps, at three evaluations each. A chain ends where a known part explains it."""
    chains = chains[:]
    for _ in range(steps):
        _step(event, chains, target, context)
        if not ((new := event.is_new(chains.z, tuning.EXPLAINED)).all() or (chains := chains[new])):
            break
    return chains


def explore(
    event: Event, chains: Chains, target: Target, context: Context
) -> tuple[Points, Floats]:
    """Samples chain by chain, at four evaluations each, grouped as far as they are related.

    Also returns, for each, the log-probability of the inputs that its chain could not let go of.
    """
    chains, rng, count, kept = chains[:], context.rng, len(chains), []
    anchor, group = chains.z.copy(), np.arange(count)
    for _ in range(tuning.EXPLORING_STEPS):
        _step(event, chains, target, context)
        # Redrawing all the moderate inputs frees at once those that are no cause of the event.
        fresh, bound = normals(rng, *anchor.shape), rng.uniform(1, 3.5, (count, 1))
        moderate = np.maximum(np.abs(chains.z), np.abs(fresh)) < bound
        _try(event, chains, np.where(moderate, fresh, chains.z), target, context)
        free = (np.abs(anchor) < 1.5) + 1e-6
        apart = np.average(np.abs(chains.z - anchor), 1, free) > 0.7  # independent ones give 1
        anchor[apart], group = chains.z[apart], group + count * apart
        kept.append((chains.z.copy(), chains.scores.copy(), group))
    z, scores, groups = map(np.concatenate, zip(*kept, strict=True))
    least = np.abs(z).reshape(len(kept), count, -1).min(axis=0)
    held = special.log_ndtr(-least) * (least > 1.5) * (group >= 3 * count)[:, None]
    by_chain = np.arange(len(z)).reshape(len(kept), count).T.ravel()
    points = Points(z, scores, np.ones(len(z)), groups)[by_chain]
    return points, np.repeat(held.sum(axis=1), len(kept))


def thinned(points: Points, count: int = 1) -> Points:
    """So many samples of each chain that has explored, so that no chain passes for a mode."""
    steps = np.linspace(tuning.EXPLORING_STEPS - 1, 3, count).astype(int)
    return points[np.isin(np.arange(len(points)) % tuning.EXPLORING_STEPS, steps)]


def spread_out(z: Floats, count: int) -> Array:
    """Rows to start chains from: half at even steps, and half each farthest from those before."""
    chosen = [*np.linspace(0, len(z) - 1, (count + 1) // 2).astype(int)]
    squares = (z**2).sum(axis=1)
    distances = squares + (squares[chosen] - 2 * z @ z[chosen].T).min(axis=1)
    while len(chosen) < count:
        chosen.append(i := distances.argmax())
        distances = np.minimum(distances, squares + squares[i] - 2 * z @ z[i])
    return np.array(chosen)


def halfway(z: Floats, others: Floats) -> Floats:
    """Between each point and the nearest of the others, at their distance from the origin.

    A curved edge has such points in the event, and the gap between two parts does not.
    """
    lengths = np.linalg.norm(others, axis=1)
    nearest = (z @ others.T / lengths).argmax(axis=1)
    middle, length = z + others[nearest], np.maximum(np.linalg.norm(z, axis=1), lengths[nearest])
    length *= (z * others[nearest]).sum(axis=1) > 0  # between opposite sides lies the origin
    return np.asarray(middle * (length / (np.linalg.norm(middle, axis=1) + 1e-9))[:, None])


def hits(event: Event, z: Floats, scales: Floats, target: Target, context: Context) -> Chains:
    """A chain from each of the points that is in the event, or whose score is NaN."""
    scores = event.scores(z, target, context)
    return Chains.at(z, scores, scales)[~(scores < event.level)]


def nearest_failure(failed: Floats, limit: float, target: Target, context: Context) -> Floats:
    """Trace points at which the score failed toward the origin, along rays through their causes.

    Returns the nearest point at which it still fails, as a row; or no row if none is within the
    `limit`. It takes at most `FAILURE_COST` evaluations.
    """

    def fails(z: Floats) -> Array:
        return np.isnan(target.wide_score(target.inputs.from_normal(z), context))

    rays = causes(failed)
    depths = np.repeat(limit * np.array([0.7, 0.85, 1]), len(rays))  # the failures may be a band
    still = np.flatnonzero(fails(depths[:, None] * (rays := np.tile(rays, (3, 1)))))
    low, high, rays = 0.0, depths[still].min(initial=limit), rays[still[:4]]
    for _ in range(7 * bool(len(rays))):
        middle = (low + high) / 2
        failing = fails(middle * rays)
        low, high, rays = (low, middle, rays[failing]) if failing.any() else (middle, high, rays)
    return np.asarray(high * rays[:1])


def causes(z: Floats) -> Floats:
    """Up to 20 unit vectors: toward the nearest points and the mean, or their extremes alone."""
    some = np.vstack([z.mean(axis=0), z[np.argsort((z**2).sum(axis=1))[:4]]])
    ranks = np.argsort(np.argsort(-np.abs(some)))
    rays = np.vstack([some * (ranks < count) for count in (1, 2, 4, math.inf)])
    return np.unique(rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-9), axis=0)


def _step(event: Event, chains: Chains, target: Target, context: Context) -> None:
    """Turn all the inputs toward fresh ones, redraw some, and turn one of the most extreme."""
    rng, z, (angle, share) = context.rng, chains.z, chains.steps.T.copy()
    first = _try(event, chains, _turned(seed_from(rng), z, angle), target, context)
    second = _try(event, chains, _redrawn(seed_from(rng), z, share), target, context)
    chains.width[:] *= np.cos(angle * first) * (1 - share * second)
    gains = np.where(np.array([first, second]).T, *tuning.STEP_GAINS)
    np.minimum(chains.steps * gains, _LONGEST_STEPS, out=chains.steps)
    _try(event, chains, _one_turned(seed_from(rng), z, chains.width > _STILL_WIDE), target, context)


@kernel
def _is_new(z: Floats, short: Array, faults: Floats, slack: float) -> Array:
    """Far beyond one fault of a cut set does not make up for another."""
    new = np.ones(len(z), np.bool_)
    for i in range(len(z)):
        for k in range(len(faults)):
            if new[i] and not short[i, k]:
                new[i] = False
                for j in range(z.shape[1]):
                    fault = faults[k, j]
                    if fault and (z[i, j] if fault > 0 else -z[i, j]) < abs(fault) - slack:
                        new[i] = True
    return new


@kernel
def _turned(state: np.uint64, z: Floats, angles: Floats) -> Floats:
    proposals = np.empty_like(z)
    for i in range(len(z)):
        cosine, sine = math.cos(angles[i]), math.sin(angles[i])
        for j in range(z.shape[1]):
            state, fresh = normal(state)
            proposals[i, j] = cosine * z[i, j] + sine * fresh
    return proposals


@kernel
def _redrawn(state: np.uint64, z: Floats, shares: Floats) -> Floats:
    proposals = z.copy()
    for i in range(len(z)):
        for j in range(z.shape[1]):
            state, u = uniform(state)
            if u < shares[i]:
                state, proposals[i, j] = normal(state)
    return proposals


@kernel
def _one_turned(state: np.uint64, z: Floats, wide: Array) -> Floats:
    """The input is chosen with the weight 1 + z^4, which Hastings's ratio makes up for.

    That ratio keeps an idle input from falling, so it is left out while a chain is still `wide`.
    """
    proposals = z.copy()
    for i in range(len(z)):
        total = 0.0
        for j in range(z.shape[1]):
            total += 1 + z[i, j] ** 4
        state, u = uniform(state)
        j, left = 0, u * total - 1 - z[i, 0] ** 4
        while left > 0 and j + 1 < z.shape[1]:
            j, left = j + 1, left - 1 - z[i, j + 1] ** 4
        state, u = uniform(state)
        state, fresh = normal(state)
        angle, old = 1.5 * 15**-u, z[i, j]
        new = math.cos(angle) * old + math.sin(angle) * fresh
        state, u = uniform(state)
        if wide[i] or u * (1 + old**4) * (total - old**4 + new**4) < (1 + new**4) * total:
            proposals[i, j] = new
    return proposals


def _try(event: Event, chains: Chains, z: Floats, target: Target, context: Context) -> Array:
    """Take, in place, the proposals that are in the event. Returns which they are."""
    scores = event.scores(z, target, context)
    accept(chains.z, chains.scores, z, scores, event.level)
    return scores >= event.level
