"""A few wide draws in place of the second route, on a budget that has no room for it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from distrare import tuning
from distrare.algorithms import corners
from distrare.algorithms.modes import Modes
from distrare.algorithms.splitting import event_points
from distrare.algorithms.widening import Event, reach, widen
from distrare.families.clusters import fit_mixture
from distrare.families.points import Points
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.protocol import Block, Engine, spread
from distrare.model.target import Target


def glance(target: Target, pilot: SplittingRun, engine: Engine) -> Points | None:
    """Samples of the corners that the pilot has missed, each weighed by its probability."""
    budget, size, seen = engine.budget, pilot.log_probability, event_points(pilot)
    parts = Modes(np.array([component.mean for component in fit_mixture(seen).components]))
    known = parts.centres(target.model.dimension, with_modes=False)
    event = Event(pilot.levels[-1].threshold, reach(size + math.log(tuning.NOTICEABLE)), known)
    task, count = partial(widen, event, math.sqrt(-size)), budget.allot(tuning.GLANCE, target.cheap)
    wide = engine.map(spread(task, count, target.batch, 0))
    z = np.vstack([known[:0], *(hits.z[hits.scores >= event.level] for hits in wide)])
    z = z[event.is_new(z)][: budget.allot(tuning.CORNERS, target.cheap, tuning.CORNER_COST)]
    blocks = (Block((1, i), partial(corners.corner, event, hit)) for i, hit in enumerate(z))
    found = []
    for i, corner in enumerate([*engine.map(blocks)]):
        if corner is not None and (gap := corners.log_size(corner) - size) > -tuning.FAINT_CORNER:
            points = corners.beyond(corner, event.level, engine.rng(i))
            share = seen.weights.sum() * math.exp(min(gap, 0)) / len(points)
            found.append(replace(points, weights=np.full(len(points), share)))
    return sum(found[1:], found[0]) if found else None
