"""One measure at one point: learn a reference, pick an estimator, and draw in rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare.errors import RunError
from distrare.methods.moments import Moments, joined
from distrare.methods.parametric.diagnosis import COST_BESIDES, COST_OF_A_ROW, Request, diagnose
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.reference import Learning
from distrare.methods.parametric.samples import Plan, Sample
from distrare.methods.parametric.stencil import Expansion, Range, Stencil
from distrare.methods.protocol import Block, Engine, Goal, pieces
from distrare.model.context import Context

_FEWEST_ROWS = 8
_MOST_DOMINANCE = 0.25
_KEPT_NUMBERS = 2**22


@dataclass
class Study:
    """`axes` has every unit. `crossed` has those that were carried to the Hessian's points too.

    The first samples are `kept` where a response surface is wanted. `key` names the streams.
    """

    name: str
    at: Point
    key: tuple[int, ...]
    ranges: dict[str, Range] = field(default_factory=dict)
    learning: Learning = field(default_factory=Learning)
    plan: Plan | None = None
    axes: Moments | None = None
    crossed: Moments | None = None
    planned: int = 0
    blocks: int = 0
    kept: list[Sample] | None = None

    @property
    def count(self) -> int:
        return self.axes.count if self.axes else 0

    @property
    def obstacle(self) -> str | None:
        return self.plan.reference.obstacle if self.plan else None

    @property
    def stencil(self) -> Stencil:
        return Stencil.around(self.at, (self.plan and self.plan.steps) or {}, self.ranges)

    @property
    def unit_cost(self) -> float:
        """About how many evaluations a unit takes."""
        assert self.plan is not None
        return self.plan.reference.cost + self.plan.rescoring * 2 * len(self.ranges)

    @property
    def affordable(self) -> int:
        """The most units to draw, unasked, for an error that may never come down."""
        assert self.plan is not None
        return int(self.plan.reference.effort / max(self.unit_cost, len(self.ranges) + 1))

    @property
    def sound(self) -> bool:
        """Whether enough units share the estimate for its error to be believed."""
        if not (self.plan and self.axes):
            return False
        if self.axes.effective[0] < self.plan.reference.enough:
            return False
        return bool(self.plan.reference.ladder or self.axes.dominance[0] <= _MOST_DOMINANCE)

    def moved(self, at: Point, key: tuple[int, ...]) -> "Study":
        """A study at a point nearby, with the same reference and estimator."""
        assert self.plan is not None
        return Study(self.name, at, key, self.ranges, self.learning, replace(self.plan, at=at))

    def prepare(
        self, problem: Measures, request: Request, engine: Engine, least: float = -math.inf
    ) -> Iterator[None]:
        """Make the plan, if the budget allows."""
        if self.plan:
            return
        engine = engine.scope(*self.key)
        yield from self.learning.run(problem, self.name, self.at, engine.scope(0), least)
        if not (reference := self.learning.reference):
            return
        plan, size = Plan(self.name, self.at, reference), len(self.ranges)
        if size and not reference.obstacle:
            spare = engine.remaining - COST_BESIDES * size - reference.cost
            each = (2 if reference.tilt is not None else 1) * (1 + COST_OF_A_ROW * size)
            rows = int(min(200 if reference.slow else 2048, spare / each))
            if rows < _FEWEST_ROWS:
                return
            task = partial(diagnose, plan, replace(request, ranges=self.ranges), rows)
            (plan,) = engine.map([Block((1,), task)])
        self.plan = plan
        yield

    def extend(self, engine: Engine) -> Iterator[None]:
        """Draw up to the planned number of units, as far as the budget allows."""
        for axes, crossed, sample in engine.map(self.due(engine)):
            self.add(axes, crossed)
            if sample and self._has_room():
                self.kept = [*(self.kept or []), sample]
            yield

    def add(self, axes: Moments, crossed: Moments | None) -> None:
        self.axes, self.blocks = joined(self.axes, axes), self.blocks + 1
        self.crossed = joined(self.crossed, crossed) if crossed else self.crossed

    def due(self, engine: Engine) -> list[Block]:
        """The blocks still to run. Each gives two `Moments`, and its sample where that is kept."""
        plan, stencil, budget, blocks = self.plan, self.stencil, engine.remaining, []
        assert plan is not None
        # Scoring every unit at every pair of parameters would cost far more than the gradient.
        stride = len(self.ranges) if plan.rescoring else 1
        both = [stencil.points(False), stencil.points(True)]
        keep, reference = self._has_room(), plan.reference
        sizes = pieces(
            min(self.planned - self.count, 2**16 * reference.block_size), reference.block_size
        )
        for i, wanted in enumerate(sizes, self.blocks):
            crossed = bool(stencil.pairs) and i % stride == 0
            cost = reference.cost + plan.rescoring * (len(both[crossed]) - 1)
            if crossed and wanted * cost > budget / 2 and plan.rescoring:
                crossed, cost = False, reference.cost + plan.rescoring * (len(both[0]) - 1)
            if not (size := int(min(wanted, budget / cost))):
                break
            budget -= size * cost
            early = keep and (reference.slow or i < 256)
            task = partial(_measured, plan, size, both[crossed], len(both[0]) + 1, early)
            blocks.append(Block((*self.key, 2, i), task))
        return blocks

    def expansion(self, problem: Measures) -> Expansion:
        log = problem.event(self.name) is not None
        if self.axes is None:
            return Expansion.flat(self.at, log, -math.inf if self.obstacle else math.nan)
        return self.stencil.expansion(log, self.axes, self.crossed)

    def doubts(self, problem: Measures) -> list[str]:
        if not (self.plan and self.axes):
            return []
        if not self.axes.mass[0]:
            return [f"All {self.count:,} samples gave 0, so there is no error to go by."]
        doubts = []
        if not self.sound:
            doubts.append(
                f"A few samples dominate the estimate: {self.count:,} of them weigh as much as "
                f"{self.axes.effective[0]:.0f} equal ones. Allow more evaluations."
            )
        if self.plan.reach:
            gap, variance = self.axes.estimates(
                True, np.diff(np.eye(2, len(self.axes.mass)), axis=0)
            )
            if abs(gap[0]) > 4 * math.sqrt(variance[0, 0]) + 0.003:
                doubts.append(
                    "The score's density is not smooth at the level, which biases the push-out "
                    "estimator. Use 'differences'."
                )
        return doubts

    def _has_room(self) -> bool:
        if self.kept is None:
            return False
        return not self.kept or len(self.kept) * self.kept[0].numbers < _KEPT_NUMBERS


def fineness(goal: Goal) -> float:
    """Biases go with the square of a step, and stay well below the error that is asked for."""
    return min(max(math.sqrt((goal.rel_error or 0.01) / 0.01), 0.2), 1.0)


def _measured(
    plan: Plan,
    count: int,
    points: list[Point],
    axes: int,
    keep: bool,
    problem: Measures,
    context: Context,
) -> tuple[Moments, Moments | None, Sample | None]:
    sample = plan.draw(count, problem, context)
    terms = plan.terms(sample, points, problem, context)
    if not np.isfinite(terms.top).all():
        raise RunError(f"A score of {plan.name} is infinite near {plan.at}, so it has no mean.")
    crossed = Moments.of(terms) if len(terms.top) > axes else None
    return Moments.of(terms.first(axes)), crossed, sample if keep else None
