"""From the calls so far to what the processes should see of them."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from distrare import tuning
from distrare.algorithms import slopes
from distrare.algorithms.additive import Additive, Curves
from distrare.algorithms.emulator import chosen, usable
from distrare.algorithms.reduction import Reduction, View, keys_of
from distrare.algorithms.slopes import Slope
from distrare.arrays import Array, Floats, Integers
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.subject import is_large
from distrare.model.target import Target


def is_usual(z: Floats) -> Array:
    """Which calls are about as wide as the inputs' law. In many inputs, no others are like it."""
    return np.asarray((z**2).mean(axis=1) < tuning.USUAL_WIDTH**2)


@dataclass(frozen=True)
class Reducer:
    """Of these calls, of which the `diverged` have no heights. Rows have so many `offsets`.

    `rough` has the column of each output's coarse value. `rows_at` gives rows with those for other
    offsets and normals.
    """

    data: Data
    target: Target
    offsets: int
    level: float
    diverged: Array
    rough: Sequence[int | None]
    rows_at: Callable[[Floats, Floats], Floats] | None = None

    @functools.cached_property
    def z(self) -> Floats:
        return self.data.rows[:, : self.target.model.dimension]

    @functools.cached_property
    def centres(self) -> Integers:
        return slopes.centres(self.z, self.target.inputs.continuous & is_large(self.target))

    @functools.cached_property
    def apart(self) -> Array:
        """Which calls are no small step from another."""
        return np.asarray(self.centres == np.arange(len(self.data)))

    @functools.cached_property
    def typical(self) -> Array:
        """Those that a process may learn from."""
        return self.apart & is_usual(self.z) if is_large(self.target) else self.apart

    @functools.cached_property
    def sound(self) -> Array:
        inputs = self.data.rows[:, -self.z.shape[1] :]
        return np.asarray(usable(inputs) & usable(self.data.margins) & ~self.diverged)

    @functools.cached_property
    def usual(self) -> Floats:
        """Each output's margin at the first calls."""
        gaps = np.abs(self.data.margins[self.sound & self.typical][: 2 * tuning.ROUND] - self.level)
        middle, most = np.median(gaps, axis=0), gaps.max(axis=0)
        return np.asarray(np.where(middle, middle, np.where(most, most, 1.0)))

    @functools.cached_property
    def coarse(self) -> list[int | None]:
        """For each output, the column of its coarse margin, if that ranks the calls as it does."""
        return [
            own if own is not None and self._follows(k, own) else None
            for k, own in enumerate(self.rough)
        ]

    def _follows(self, k: int, column: int) -> bool:
        own = self.sound & self.typical
        margins = self.data.margins[own, k]
        rough = np.nan_to_num(self.data.rows[own, column], nan=np.median(margins))
        ranks = stats.rankdata([rough, margins], axis=1)
        return bool(np.ptp(ranks, axis=1).all() and np.corrcoef(ranks)[0, 1] > tuning.USEFUL_COARSE)

    @functools.cached_property
    def gradients(self) -> Floats | None:
        """The user's, for each call and output, unless the calls refute them."""
        data = self.data
        if not np.isfinite(data.gradients).any():
            return None
        given = data.gradients.reshape(*data.margins.shape, -1)
        values = np.where(self.sound[:, None], data.margins, np.nan)
        moved = self.data.rows[:, : self.z.shape[1] + self.offsets]
        still = np.pad(given, [(0, 0), (0, 0), (0, self.offsets)])
        return given if slopes.agree(moved, values, still) else None

    @property
    def doubts(self) -> list[Diagnostic]:
        """What should have steered, and does not."""
        model = self.target.model
        useless = bool(model._coarse) and all(column is None for column in self.coarse)
        wrong = bool(self.data.gradients.size) and self.gradients is None
        found = [diagnostic("useless-approximation")] * useless
        return found + [diagnostic("wrong-gradient")] * wrong

    def slopes(self, last: list[Slope], hits: Integers) -> list[Slope]:
        """Those that calls have measured; or else the user's, at these hits and earlier ones."""
        found: list[Slope] = []
        if not is_large(self.target):
            return found
        if (given := self.gradients) is not None:
            calls = dict.fromkeys([*(slope.call for slope in last), *hits.tolist()])
            known = np.vstack(self._given_directions(given))
            axes = slopes.directions(known)
            vectors = {i: slopes.unit(given[i]) for i in calls if np.isfinite(given[i]).all()}
            return [Slope(i, 0, own, 0.0, slopes.novelty(own, axes)) for i, own in vectors.items()]
        before = {(slope.call, slope.count): slope for slope in last}
        for call in dict.fromkeys(self.centres[~self.apart].tolist()):  # as they were begun
            own = np.flatnonzero(self.centres == call)[1:]
            if not (slope := before.get((call, len(own)))):
                steps = (self.z[own] - self.z[call]) / tuning.SLOPE_STEP
                rises = np.where(self.sound[own, None], self.data.margins[own], np.nan)
                earlier = [*self._coarse_slopes, *(each.vectors for each in found)]
                slope = Slope.fit(call, steps, rises, np.vstack(earlier))
            found.append(slope)
        return found

    def reduction(self, known: list[Slope], last: Reduction | None) -> Reduction | None:
        """None where the normals themselves will do."""
        data, large = self.data, is_large(self.target)
        coarse = self.target.model._coarse
        if not (large or coarse or data.entries.size or self.target.inputs.discrete.any()):
            return None
        additive, owners, guides = None, np.empty(0, int), None
        if large or data.entries.size:
            additive, owners, guides = self._additive(last.additive if last else None)
        ranked = self._ranked(additive)
        views = [
            self._view(k, self._directions(k, known), ranked, np.flatnonzero(owners == k))
            for k in range(data.margins.shape[1])
        ]
        rows = data.rows[self.apart]
        seen = [view.of(rows, guides) for view in views]
        return Reduction(views, additive, keys_of(rows), seen)

    def _view(self, k: int, directions: Floats, ranked: Integers, entries: Integers) -> View:
        inputs, size = self.target.inputs, self.z.shape[1]
        large = is_large(self.target)
        # A discrete input's normal says no more than its value, unless others depend on it.
        normals = np.flatnonzero((~inputs.discrete | inputs.coupled) & (not large))
        columns = np.append(normals, size + np.arange(self.offsets))
        linear, ranked = (ranked if large else np.arange(size)) - size, ranked - size
        knots = [np.unique(self.data.rows[:, j]) for j in ranked]
        own = self.coarse[k], entries, linear, self.level, float(self.usual[k])
        return View(directions, columns, ranked.tolist(), knots, *own)

    def _ranked(self, additive: Additive | None) -> Integers:
        """The discrete inputs; among very many, those that weigh most."""
        discrete = np.flatnonzero(self.target.inputs.discrete)
        if not (is_large(self.target) and additive and len(discrete) > tuning.MOST_RANKED):
            return discrete
        weights = np.abs(additive.weights[0]).max(axis=1) if 0 in additive.kinds else 0 * self.z[0]
        order = np.argsort(-weights[discrete], kind="stable")
        return np.sort(discrete[order[: tuning.MOST_RANKED]])

    def _directions(self, k: int, known: list[Slope]) -> Floats:
        vectors = [
            slope.vectors[k] / np.hypot(1, slope.error / tuning.FINE_SLOPE) for slope in known
        ]
        if is_large(self.target) and self.gradients is not None:
            vectors += [*self._given_directions(self.gradients)[k]]
        vectors += [*self._coarse_slopes[k]]
        return slopes.directions(np.reshape(vectors, (-1, self.z.shape[1])))

    @functools.cached_property
    def _coarse_slopes(self) -> list[Floats]:
        return [self._differences(k) for k in range(len(self.coarse))]

    def _differences(self, k: int) -> Floats:
        """The coarse model's slopes near the level, if a few directions hold most of them."""
        size, column = self.z.shape[1], self.coarse[k]
        wanted = tuning.FULLY_SEEN < size <= tuning.MOST_DIFFERENCES
        if column is None or not (self.rows_at and wanted):
            return np.empty((0, size))
        own = np.flatnonzero(self.typical & self.sound)
        own = own[np.argsort(np.abs(self.data.margins[own, k] - self.level), kind="stable")]
        steps = tuning.SLOPE_STEP * np.eye(size + 1, size) * self.target.inputs.continuous
        places = self.data.rows[own[: tuning.COARSE_SLOPES]]
        rows = (self.rows_at(row[size:][: self.offsets], row[:size] + steps) for row in places)
        values = np.array([each[:, column].copy() for each in rows])
        with np.errstate(invalid="ignore"):
            found = slopes.unit(np.nan_to_num(values[:, :-1] - values[:, -1:], posinf=0, neginf=0))
        squares = np.linalg.svd(found, compute_uv=False) ** 2
        few = squares[tuning.MOST_DIRECTIONS // 2 :].sum() < tuning.SLOPE_ERROR**2 * squares.sum()
        return found[: len(found) * few] / math.sqrt(len(found))

    def _given_directions(self, gradients: Floats) -> list[Floats]:
        """For each output, the gradients of the calls that are nearest to its level."""
        found = []
        for k in range(gradients.shape[1]):
            own = self.typical & self.sound & np.isfinite(gradients[:, k]).all(axis=1)
            gaps = np.abs(self.data.margins[own, k] - self.level) / self.usual[k]
            weights = 1 / (1 + (tuning.GUIDE_DEPTH * gaps) ** 2)
            weights /= max(weights.max(initial=0), 1e-300)
            found.append(weights[:, None] * slopes.unit(gradients[own, k]))
        return found

    def _additive(self, last: Additive | None) -> tuple[Additive | None, Integers, Floats | None]:
        """The output of each of its columns, and their values at each call that is apart."""
        data, size = self.data, self.z.shape[1]
        plain = np.setdiff1d(np.arange(data.margins.shape[1]), data.owners)
        plain = plain[: len(plain) * is_large(self.target)]
        owners = np.concatenate([data.owners, plain])
        order = owners.argsort(kind="stable")
        values = np.hstack([data.entries, data.margins[:, plain]])[:, order]
        # Later wide calls only test it until one has a slope, or it could bend to a new part.
        wide = data.wide & self.apart & ~self.typical
        wide &= ~wide[self.centres[~self.apart]].any()
        sound = self.sound & usable(values) & ~(wide & (np.cumsum(wide) > tuning.LARGE_ROUND))
        single, steps = (np.flatnonzero(sound & own) for own in (self.apart, ~self.apart))
        if len(single) < tuning.FEWEST_CALLS:
            return None, np.empty(0, int), None
        most = tuning.ADDITIVE_CALLS + size
        single = single[
            chosen(data.scores[single], self.level, max(most - len(steps), tuning.ADDITIVE_CALLS))
        ]
        used = np.concatenate([single, steps[: most - len(single)]])
        gaps = np.abs(data.margins[used] - self.level) / self.usual
        # Whatever is not additive grows with a call's width, and with its value.
        spreads = np.maximum((self.z[used] ** 2).mean(axis=1), np.hypot(1, gaps.max(axis=1)))
        groups = np.where(self.apart[used], -1, self.centres[used])
        weights = 1 / spreads / np.where(groups < 0, 1, 2 * tuning.SLOPE_STEP)
        curves = self._curves()
        fit, left_out = Additive.fit(curves, data.rows[used], values[used], weights, groups, last)
        guides = fit(data.rows[self.apart])
        guides[np.cumsum(self.apart)[single] - 1] = left_out[: len(single)]
        return fit, owners[order], guides

    def _curves(self) -> Curves:
        inputs, size = self.target.inputs, self.z.shape[1]
        z = np.outer([-1.0, 0.0, 1.0], np.ones(size))
        low, middle, high = inputs.from_normal(z).astype(float)
        spread = np.abs(high - low) / 2
        straight = np.abs(high + low - 2 * middle) < 1e-9 * spread
        far = inputs.from_normal(np.full((1, size), 3.0))[0] - middle
        straight &= (np.abs(far - 3 * spread) < 1e-9 * spread) & ~inputs.discrete
        reach = np.abs(self.data.rows[self.sound, -size:] - middle).max(axis=0)
        spread = np.where(inputs.discrete | ~(spread > 0), reach, spread)
        alone = straight & inputs.is_marginal & (not inputs.coupled)
        shrinks = np.divide(1, spread, out=np.zeros(size), where=(spread > 0) & ~alone)
        coarse = [column for column in self.coarse if column is not None]
        far = tuning.CLIFF * float(self.usual.max())
        own = [*range(size, size + self.offsets)], coarse, (self.level - far, self.level + far)
        return Curves(middle, shrinks, inputs.continuous, *own)
