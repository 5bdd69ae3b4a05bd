"""A few wide draws in place of the second route, on a budget that has no room for it."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from distrare import tuning
from distrare.algorithms import corners
from distrare.algorithms.modes import Modes
from distrare.algorithms.splitting import event_points
from distrare.algorithms.widening import Event, reach, widen
from distrare.arrays import Floats, total
from distrare.families.clusters import fit_mixture
from distrare.families.points import Points
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.protocol import Block, Engine, slices, spread
from distrare.model.target import Target


def search_for_modes(target: Target, pilot: SplittingRun, engine: Engine) -> Points | None:
    """Samples of the corners that the pilot has missed, each weighed by its probability."""
    budget, size, seen = engine.budget, pilot.log_probability, event_points(pilot)
    parts = Modes(np.array([component.mean for component in fit_mixture(seen).components]))
    known = parts.centres(target.model.dimension, with_modes=False)
    event = Event(pilot.levels[-1].threshold, reach(size + math.log(tuning.NOTICEABLE)), known)
    task = partial(widen, event, math.sqrt(-size))
    count = budget.allot(tuning.MODE_SEARCH, target.cheap)
    wide = engine.map(spread(task, count, target.batch, 0))
    z = np.vstack([known[:0], *(hits.z[hits.scores >= event.level] for hits in wide)])
    z = z[event.is_new(z)][: budget.allot(tuning.CORNERS, target.cheap, tuning.CORNER_COST)]
    z = np.vstack([z, _single_faults(event, size, target, engine)])
    blocks = (Block((1, i), partial(corners.corner, event, hit)) for i, hit in enumerate(z))
    traced = [corner for corner in engine.map(blocks) if corner is not None]
    found = []
    for i, share in enumerate(_shares(traced, seen, size)):
        if share:
            points = corners.beyond(traced[i], event.level, engine.rng(i))
            found.append(replace(points, weights=np.full(len(points), share / len(points))))
    return cast(Points | None, total(found))


def _shares(traced: list[Floats], seen: Points, size: float) -> Floats:
    """Each corner's weight beside the samples that the pilot has `seen` of a part of this size.

    If those are single faults too, it met a few of many by chance, and the corners know better.
    """
    gaps = np.array([corners.log_size(corner) - size for corner in traced])
    shares = seen.weights.sum() * np.exp(np.minimum(gaps, 0))
    depths = [np.abs(corner).max() for corner in traced if np.count_nonzero(corner) == 1]
    deepest = np.quantile(np.abs(seen.z).max(axis=1), 0.25)
    if len(depths) > 1 and deepest > tuning.AS_DEEP * min(depths):
        return np.asarray(shares * max(tuning.USABLE_FIT / shares.mean(), 1))
    return np.asarray(shares * (gaps > -tuning.FAINT_CORNER))


def _single_faults(event: Event, size: float, target: Target, engine: Engine) -> Floats:
    """The new hits with one input alone far out. A few wide draws find too few of many such."""
    dimension = target.model.dimension
    axes = reach(size - tuning.FAINT_CORNER - math.log(dimension)) * np.eye(dimension)
    z = np.vstack([axes, -axes])
    if not engine.budget.affords(len(z), tuning.MODE_SEARCH.share):
        return z[:0]
    blocks = slices(event.scores, z, target.batch, 2)
    z = z[(np.concatenate([*engine.map(blocks)]) >= event.level) & event.is_new(z)]
    return z[: engine.budget.affordable(len(z), corners.HALVINGS + 1, tuning.SINGLE_FAULT_SHARE)]
