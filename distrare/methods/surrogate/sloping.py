"""The calls that measure slopes among many inputs, and that follow them."""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.algorithms.slopes import Slope, steps_around, whole_slope
from distrare.arrays import Floats
from distrare.diagnostics.codes import diagnostic
from distrare.methods.surrogate.data import Data, Planned, Purpose
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.reducing import is_usual
from distrare.methods.surrogate.subject import is_large
from distrare.methods.surrogate.unexplained import is_finished, is_followed
from distrare.model.target import Target


@dataclass(frozen=True)
class Sloping:
    fit: Fit
    data: Data
    target: Target

    def plan(self, more: bool, rng: np.random.Generator) -> list[Planned]:
        """Those that are due. With `more`, further ones too, to bring the noise down."""
        data, target, plan = self.data, self.target, list[Planned]()
        if target.model._gradient and not data.gradients.size:  # the calls were reused
            place = self._place(int(np.isfinite(data.scores).argmax()))
            return steps_from(target, *place, tuning.FEWEST_STEPS + 1, Purpose.CHECK, rng)
        if not is_large(target):
            return plan
        if not target.model._gradient or diagnostic("wrong-gradient") in self.fit.doubts:
            for call, count in self._steps(more):
                plan += steps_from(target, *self._place(call), max(count, 0), Purpose.SLOPE, rng)
        for slope in self.fit.slopes if self.fit.proposal else []:
            due = data.wide[slope.call] and is_finished(slope, self._size)
            if due and not is_followed(slope, self.fit, data):
                plan += self._along(slope, rng)
        return plan

    @property
    def _size(self) -> int:
        return self.target.model.dimension

    def _place(self, call: int) -> tuple[Floats, Floats]:
        """Its offsets and its normals."""
        row = self.data.rows[call]
        return row[self._size :][: len(self.fit.t)], row[: self._size]

    def _along(self, slope: Slope, rng: np.random.Generator) -> list[Planned]:
        """If a wide hit marks a part of the event, usual points along its slope are hits too."""
        margins, depth = self.data.margins[slope.call], self.fit.depth
        axis = slope.vectors[margins.argmin() if self.target.every else margins.argmax()]
        depths = np.linspace(depth / 2, depth + tuning.FURTHER, tuning.FEWEST_CALLS)
        rests = rng.standard_normal((len(depths), self._size))
        points = rests + np.outer(depths - rests @ axis, axis)
        return [Planned(self._place(slope.call)[0], point, Purpose.STEERED) for point in points]

    def _steps(self, more: bool) -> Iterator[tuple[int, int]]:
        """Calls, and how many more steps to take around each."""
        fit, data, size = self.fit, self.data, self._size
        slopes, taken = fit.slopes, {slope.call for slope in fit.slopes}
        if not slopes:
            scores = np.where(is_usual(data.rows[:, :size]), data.scores, np.nan)
            first = int(np.nan_to_num(np.abs(scores - fit.level), nan=np.inf).argmin())
            yield from [(first, tuning.SLOPE_CALLS)] * bool(more or fit.unexplained)
            return
        unfinished = [slope for slope in slopes if not is_finished(slope, size)]
        yield from ((own.call, _more_steps(own, tuning.SLOPE_ERROR, size)) for own in unfinished)
        if unfinished and unfinished[0] is slopes[0]:  # it will make all later ones cheaper
            return
        sites = [call for call in data.places(fit.unexplained).tolist() if call not in taken]
        sites = sites[: tuning.IDLE_SLOPES]
        usual = is_usual(data.rows[[own.call for own in slopes], :size])
        latest = [*itertools.compress(slopes[1:], usual[1:])][-tuning.NEW_SLOPES :]
        if more and not unfinished:
            # Slopes that differ by less than their errors need finer steps, not other places.
            novelty, error = np.mean([(own.novelty, own.error) for own in latest] or [(1, 0)], 0)
            coarse = error > max(tuning.FINER * novelty, tuning.FINE_SLOPE)
            if novelty > max(error, tuning.SLOPE_ERROR / 2):
                sites += fit.sites
            elif coarse and fit.noise > tuning.MOSTLY_NOISE:
                longest = max([slopes[0], *latest], key=lambda own: own.count)
                yield longest.call, _more_steps(longest, tuning.FINE_SLOPE, size)
        fresh = [call for call in dict.fromkeys(sites) if call not in taken]
        for call in fresh[: max(tuning.NEW_SLOPES - len(unfinished), 0)]:
            yield call, min(tuning.SLOPE_CALLS, whole_slope(size))


def steps_from(
    target: Target, t: Floats, z: Floats, count: int, purpose: Purpose, rng: np.random.Generator
) -> list[Planned]:
    """All steps from one point share their noise, in whichever round they are made."""
    seed = zlib.crc32(np.ascontiguousarray(z).tobytes())
    steps = steps_around(z, count, target.inputs.continuous, rng)
    return [Planned(t, step, purpose, seed) for step in steps]


def _more_steps(slope: Slope, error: float, size: int) -> int:
    """Its squared error falls as its steps grow, and to nothing once they match the inputs."""
    growth = np.clip(2 * (slope.error / error) ** 2, *tuning.SLOPE_GROWTH)
    count = max(int(growth * slope.count), tuning.SLOPE_CALLS)
    return (whole_slope(size) if 3 * count > 2 * whole_slope(size) else count) - slope.count
