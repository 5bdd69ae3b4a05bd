"""The calls of one round of learning."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.audit import wide_points
from distrare.arrays import Floats
from distrare.methods.protocol import Engine
from distrare.methods.surrogate.data import Planned, Purpose, evaluated
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.sloping import steps_from
from distrare.methods.surrogate.subject import Subject, is_large
from distrare.model.target import PROBE_CALLS, Target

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
            reduction = fit.emulator.reduction if fit else None
            if reduction and len(axes := reduction.axes(dimension)):
                z += (scales[:, None] - 1) * (z @ np.linalg.pinv(axes) @ axes)
        plan = [Planned(*each, Purpose.WIDE) for each in zip(placing(len(z), rng), z, strict=True)]
        if made < tuning.FEWEST_CALLS:
            plan[:PROBE_CALLS] = [planned._replace(trusted=True) for planned in plan[:PROBE_CALLS]]
        if steps:
            checks = steps_from(self.target, plan[0].t, z[0], steps, Purpose.CHECK, rng)
            plan[:1] = [plan[0]._replace(seed=checks[0].seed), *checks]
        return plan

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
        # A fit that is good before any wide call, as from old runs, needs few calls near its edge.
        good = fit.unvisited > 1 / 2 and fit.misclassified < tuning.MOST_MISTAKEN
        near = tuning.ROUND // 2 if good else len(fit.batch)
        total = self.rounded(near + count * (not self.batch), most)
        count = min(
            total if good and not self.batch else count, total - min(tuning.ROUND, near, total // 2)
        )
        steered = fit.batch[: total - count]
        scales = np.full(total - len(steered), depth / tuning.WIDE_DEPTH)
        # Calls that were cut off at the same place could tie, as diverged ones do.
        ends = tuning.WIDE_REACH * depth * np.linspace(1, 1.001, len(scales))[:, None]
        wide = wide_points(scales, self.target.model.dimension, rng).clip(-ends, ends)
        purposes = [Purpose.STEERED] * len(steered) + [Purpose.WIDE] * len(wide)
        own = placing(len(purposes), rng), np.vstack([steered, wide]), purposes
        return [Planned(*each) for each in zip(*own, strict=True)]


def first_margins(batch: int | None, target: Target, engine: Engine) -> Floats | None:
    """Make the first design, which a surrogate inherits. Gives its usual calls' margins."""
    planner = Planner(target, 0, batch)
    if target.cheap or not engine.budget.affords(planner.design + 2 * tuning.ROUND):
        return None
    most = engine.budget.remaining - 2 * tuning.ROUND
    plan = planner.blind(None, 0, 0, most, in_place, engine.rng())
    [calls] = evaluated([(Subject(), plan)], target, engine)
    wide = (
        call.margins for call, own in zip(calls, plan, strict=True) if own.purpose == Purpose.WIDE
    )
    return np.vstack([*wide][: tuning.FEWEST_CALLS])


def in_place(count: int, rng: np.random.Generator) -> Floats:
    return np.empty((count, 0))
