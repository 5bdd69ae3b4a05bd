"""The calls of one round of learning."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.audit import wide_points
from distrare.algorithms.slopes import Slope, steps_around, whole_slope
from distrare.arrays import Floats
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.reducing import is_usual
from distrare.methods.surrogate.subject import Data, Planned, Purpose, is_large
from distrare.methods.surrogate.unexplained import is_finished, is_followed
from distrare.model.target import Target

Plan = list[Planned]
Placing = Callable[[int, np.random.Generator], Floats]  # offsets for so many calls


@dataclass(frozen=True)
class Planner:
    """A system's calls have so many `offsets`. Without a `batch`, rounds grow as is useful."""

    target: Target
    offsets: int
    batch: int | None

    @property
    def design(self) -> int:
        """The calls of a first design: enough for a trend, and for a bend in each input."""
        if is_large(self.target):
            return tuning.ROUND * (1 if self.target.model._gradient else 2) + 2 * self.offsets
        return tuning.ROUND + 2 * (self.target.model.dimension + self.offsets)

    @property
    def first_steps(self) -> int:
        """Around the first call, to check a gradient."""
        return tuning.FEWEST_STEPS * bool(self.target.model._gradient)

    def rounded(self, count: float, most: float) -> int:
        """Whole rounds, unless a budget leaves fewer calls."""
        unit = self.batch or tuning.ROUND
        count = min(count, max(tuning.LONGEST_STEP_OF_CALLS, unit))
        return int(min(unit * math.ceil(count / unit), most))

    def blind(
        self,
        fit: Fit | None,
        made: int,
        rounds: int,
        most: float,
        placing: Placing,
        rng: np.random.Generator,
    ) -> Plan:
        """A first design, after so many calls have been `made`; and wider ones with no event."""
        dimension, steps = self.target.model.dimension, self.first_steps * (not rounds)
        count = self.rounded(max(self.design - made, tuning.ROUND) + steps, most)
        steps = min(steps, max(count - tuning.ROUND, 0))
        widest = min(tuning.FIRST_WIDTH * (1 + rounds * bool(fit)), tuning.WIDEST)
        scales = np.geomspace(1, widest, count - steps)
        if not is_large(self.target):
            z = wide_points(scales, dimension, rng)
        else:  # a call that is wide in all of many inputs is like no other
            z = wide_points(np.ones(count - steps), dimension, rng)
            if (
                fit
                and fit.emulator.reduction
                and len(axes := fit.emulator.reduction.axes(dimension))
            ):
                z += (scales[:, None] - 1) * (z @ np.linalg.pinv(axes) @ axes)
        plan = [Planned(*each, Purpose.WIDE) for each in zip(placing(len(z), rng), z, strict=True)]
        around = self._around(plan[0].t, plan[0].z, steps, Purpose.CHECK, rng) if steps else []
        return [plan[0]._replace(seed=_seed(z[0])) if steps else plan[0], *around, *plan[1:]]

    def steered(
        self, fit: Fit, rounds: int, most: float, placing: Placing, rng: np.random.Generator
    ) -> Plan:
        """The fit's batch, and the wide calls that its event still needs."""
        assert fit.batch is not None
        depth, count = max(fit.depth, 1.0), 0
        # Among many inputs a first fit may be far off in depth, and so would its wide calls be.
        vague = fit.misclassified > tuning.VAGUE_FIT and rounds < tuning.FEWEST_FITS
        if fit.unvisited > tuning.UNVISITED and not (vague and is_large(self.target)):
            misses = math.log(tuning.UNVISITED / 2 / fit.unvisited)
            count = math.ceil(misses / special.log_ndtr(tuning.WIDE_DEPTH))
        total = self.rounded(len(fit.batch) + count * (not self.batch), most)
        count = min(count, total - min(tuning.ROUND, total // 2))
        steered = fit.batch[: total - count]
        scales = np.full(total - len(steered), depth / tuning.WIDE_DEPTH)
        # Calls that were cut off at the same place could tie, as diverged ones do.
        ends = tuning.WIDE_REACH * depth * np.linspace(1, 1.001, len(scales))[:, None]
        wide = wide_points(scales, self.target.model.dimension, rng).clip(-ends, ends)
        purposes = [Purpose.STEERED] * len(steered) + [Purpose.WIDE] * len(wide)
        own = placing(len(purposes), rng), np.vstack([steered, wide]), purposes
        return [Planned(*each) for each in zip(*own, strict=True)]

    def sloping(self, fit: Fit, data: Data, more: bool, rng: np.random.Generator) -> Plan:
        """The calls that slopes are due. With `more`, new ones too, to bring the noise down."""
        size, plan = self.target.model.dimension, list[Planned]()
        if self.target.model._gradient and not data.gradients.size:  # the calls were reused
            z, t = np.split(
                data.rows[np.isfinite(data.scores).argmax(), : size + self.offsets], [size]
            )
            return self._around(t, z, tuning.FEWEST_STEPS + 1, Purpose.CHECK, rng)
        if not is_large(self.target):
            return plan
        for call, count in self._steps(fit, data, more):
            z, t = np.split(data.rows[call, : size + self.offsets], [size])
            plan += self._around(t, z, max(count, 0), Purpose.SLOPE, rng)
        # If a wide hit marks a part of the event, usual points along its slope are hits too.
        for slope in fit.slopes if fit.proposal else []:
            z, t = np.split(data.rows[slope.call, : size + self.offsets], [size])
            if (
                data.wide[slope.call]
                and is_finished(slope, size)
                and not is_followed(slope, fit, data)
            ):
                axis = slope.vectors[self._deciding(data.margins[slope.call])]
                depths = np.linspace(fit.depth / 2, fit.depth + tuning.FURTHER, tuning.FEWEST_CALLS)
                rests = rng.standard_normal((len(depths), size))
                points = rests + np.outer(depths - rests @ axis, axis)
                plan += [Planned(t, point, Purpose.STEERED) for point in points]
        return plan

    def _deciding(self, margins: Floats) -> int:
        return int(margins.argmin() if self.target.every else margins.argmax())

    def _steps(self, fit: Fit, data: Data, more: bool) -> Iterator[tuple[int, int]]:
        """Calls, and how many more steps to take around each."""
        size = self.target.model.dimension
        if self.target.model._gradient and "wrong-gradient" not in fit.doubts:
            return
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
            longest = max([slopes[0], *latest], key=lambda own: own.count)
            if novelty > max(error, tuning.SLOPE_ERROR / 2):
                sites += fit.sites
            elif fit.noise > tuning.MOSTLY_NOISE and error > max(
                tuning.FINER * novelty, tuning.FINE_SLOPE
            ):
                yield longest.call, _more_steps(longest, tuning.FINE_SLOPE, size)
        fresh = [call for call in dict.fromkeys(sites) if call not in taken]
        for call in fresh[: max(tuning.NEW_SLOPES - len(unfinished), 0)]:
            yield call, min(tuning.SLOPE_CALLS, whole_slope(size))

    def _around(
        self, t: Floats, z: Floats, count: int, purpose: Purpose, rng: np.random.Generator
    ) -> Plan:
        steps = steps_around(z, count, self.target.inputs.continuous, rng)
        return [Planned(t, step, purpose, _seed(z)) for step in steps]


def _more_steps(slope: Slope, error: float, size: int) -> int:
    """Its squared error falls as its steps grow, and to nothing once they match the inputs."""
    growth = np.clip(2 * (slope.error / error) ** 2, *tuning.SLOPE_GROWTH)
    count = max(int(growth * slope.count), tuning.SLOPE_CALLS)
    return (whole_slope(size) if 3 * count > 2 * whole_slope(size) else count) - slope.count


def _seed(z: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(z).tobytes())
