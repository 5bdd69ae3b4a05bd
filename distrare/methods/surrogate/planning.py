"""The calls of one round of learning."""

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
            return 2 * (tuning.ROUND + self.offsets)
        return tuning.ROUND + 2 * (self.target.model.dimension + self.offsets)

    @property
    def first_steps(self) -> int:
        """Around the first call: to check a gradient, or else for a first slope."""
        model = self.target.model
        if model._gradient:
            return tuning.FEWEST_STEPS
        return tuning.SLOPE_CALLS * (is_large(self.target) and not model._coarse)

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
        purpose = Purpose.CHECK if self.target.model._gradient else Purpose.SLOPE
        around = self._around(plan[0].t, plan[0].z, steps, purpose, rng) if steps else []
        return [plan[0]._replace(seed=_seed(z[0])) if steps else plan[0], *around, *plan[1:]]

    def steered(self, fit: Fit, most: float, placing: Placing, rng: np.random.Generator) -> Plan:
        """The fit's batch, and the wide calls that its event still needs."""
        assert fit.batch is not None
        depth, count = max(fit.depth, 1.0), 0
        if fit.unvisited > tuning.UNVISITED:
            misses = math.log(tuning.UNVISITED / 2 / fit.unvisited)
            count = math.ceil(misses / special.log_ndtr(tuning.WIDE_DEPTH))
        total = self.rounded(len(fit.batch) + count * (not self.batch), most)
        count = min(count, total - min(tuning.ROUND, total // 2))
        steered = fit.batch[: total - count]
        scales = np.full(total - len(steered), depth / tuning.WIDE_DEPTH)
        wide = wide_points(scales, self.target.model.dimension, rng).clip(-1.3 * depth, 1.3 * depth)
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
            plan += self._around(t, z, count, Purpose.SLOPE, rng)
        # If a wide hit marks a part of the event, usual points along its slope are hits too.
        for slope in fit.slopes if fit.proposal else []:
            z, t = np.split(data.rows[slope.call, : size + self.offsets], [size])
            if (
                data.wide[slope.call]
                and is_finished(slope, fit, size)
                and not is_followed(slope, fit, data)
            ):
                axis = slope.vectors[self._deciding(data.margins[slope.call])]
                rests = rng.standard_normal((2, size))
                points = rests + np.outer(fit.depth + tuning.FURTHER - rests @ axis, axis)
                plan += [Planned(t, point, Purpose.STEERED) for point in points]
        return plan

    def _deciding(self, margins: Floats) -> int:
        return int(margins.argmin() if self.target.every else margins.argmax())

    def _steps(self, fit: Fit, data: Data, more: bool) -> Iterator[tuple[int, int]]:
        """Calls, and how many more steps to take around each."""
        size = self.target.model.dimension
        if self.target.model._gradient and "wrong-gradient" not in fit.doubts:
            return
        unfinished = [slope for slope in fit.slopes if not is_finished(slope, fit, size)]
        for slope in unfinished:
            yield slope.call, _grown(slope, slope is fit.slopes[0], size) - slope.count
        if not fit.slopes:  # the first is taken alone, since it makes all later ones cheaper
            first = fit.sites[0] if fit.sites else int(np.isfinite(data.scores).argmax())
            if more or fit.unexplained:
                yield first, tuning.SLOPE_CALLS
        elif not (unfinished and unfinished[0] is fit.slopes[0]):
            taken = {slope.call for slope in fit.slopes}
            sites = dict.fromkeys(
                [*data.places(fit.unexplained)[: tuning.IDLE_SLOPES].tolist(), *fit.sites * more]
            )
            fresh = [call for call in sites if call not in taken]
            for call in fresh[: max(tuning.NEW_SLOPES - len(unfinished), 0)]:
                yield call, min(tuning.SLOPE_CALLS, whole_slope(size))

    def _around(
        self, t: Floats, z: Floats, count: int, purpose: Purpose, rng: np.random.Generator
    ) -> Plan:
        steps = steps_around(z, count, self.target.inputs.continuous, rng)
        return [Planned(t, step, purpose, _seed(z)) for step in steps]


def _grown(slope: Slope, first: bool, size: int) -> int:
    """Its squared error falls about as its calls grow, and to nothing when they match the inputs."""
    growth = np.clip((slope.error / tuning.SLOPE_ERRORS[not first]) ** 2, *tuning.SLOPE_GROWTH)
    count = max(int(growth * slope.count), tuning.SLOPE_CALLS)
    return whole_slope(size) if 2 * count > whole_slope(size) else count


def _seed(z: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(z).tobytes())
