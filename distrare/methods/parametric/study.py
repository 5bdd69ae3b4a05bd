"""One measure at one point: learn a reference, pick an estimator, and draw in rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distrare.errors import RunError
from distrare.methods.parametric.balance import Balance
from distrare.methods.parametric.evidence import Evidence
from distrare.methods.parametric.pilot import COST_BESIDES, COST_OF_A_ROW, Request, diagnose
from distrare.methods.parametric.plan import Plan, Sample
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.protocol import Block, Engine, Goal, pieces
from distrare.model.context import Context
from distrare.stats.moments import Moments, Terms, joined

ALWAYS = (
    "No way out of the event was found, so its probability cannot be told from 1. Check that the "
    "score can fall short of the level, and that it measures how near a sample is to that."
)

_FEWEST_ROWS = 8
_KEPT_NUMBERS = 2**22
_MOST_NARROWINGS = 5
_SUSPECT = 2.0  # standard errors between the gradients of two bandwidths


@dataclass(frozen=True)
class Batch:
    """What some units say. See `Evidence`."""

    axes: Moments
    crossed: Moments | None
    bandwidths: Moments | None
    balances: dict[str, Balance]


@dataclass
class Study(Evidence):
    """Gathers the evidence. The first samples are `kept` where a response surface is wanted."""

    narrowings: int = 0
    planned: int = 0
    blocks: int = 0
    kept: list[Sample] | None = None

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

    def moved(self, at: Point, key: tuple[int, ...]) -> "Study":
        """A study at a point nearby, with the same reference and estimator."""
        assert self.plan is not None
        study = Study(self.name, at, key, self.ranges, self.learning, replace(self.plan, at=at))
        study.interest, study.narrowings = self.interest, self.narrowings
        return study

    def prepare(self, problem: Measures, request: Request, engine: Engine) -> Iterator[None]:
        """Make the plan, if the budget allows."""
        if self.plan:
            return
        engine = engine.scope(*self.key)
        yield from self.learning.run(problem, self.name, self.at, engine.scope(0), self.interest)
        if not (reference := self.learning.reference):
            return
        plan = Plan(self.name, self.at, reference, outcomes=request.outcomes)
        size = len(self.ranges)
        if size and not reference.obstacle:
            spare = engine.remaining - COST_BESIDES * size - reference.cost
            each = (2 if reference.tilt is not None else 1) * (1 + COST_OF_A_ROW * size)
            rows = int(min(200 if reference.slow else 2048, spare / each))
            if rows < _FEWEST_ROWS:
                return
            request = replace(request, ranges=self.ranges)
            task = partial(diagnose, plan, request, rows, engine.remaining)
            (plan,) = engine.map([Block((1,), task)])
        self.plan = plan
        yield

    def extend(self, engine: Engine) -> Iterator[None]:
        """Draw up to the planned number of units, as far as the budget allows."""
        for batch, sample in engine.map(self.due(engine)):
            self.add(batch)
            if sample and self._has_room():
                self.kept = [*(self.kept or []), sample]
            yield

    def add(self, more: "Batch | Study") -> None:
        assert more.axes is not None
        self.axes, self.blocks = joined(self.axes, more.axes), self.blocks + 1
        self.crossed = joined(self.crossed, more.crossed) if more.crossed else self.crossed
        self.bandwidths = (
            joined(self.bandwidths, more.bandwidths) if more.bandwidths else self.bandwidths
        )
        self.balances = {
            name: self.balances[name] + part if name in self.balances else part
            for name, part in more.balances.items()
        }

    def narrow(self, engine: Engine) -> bool:
        """Start again with half of push-out's bandwidth, if it seems biased and the budget allows."""
        if not (self.plan and self.bandwidths) or self.narrowings >= _MOST_NARROWINGS:
            return False
        if self._bias() < _SUSPECT or engine.remaining < 3 * self.count * self.unit_cost:
            return False
        self.plan = replace(self.plan, bandwidth=self.plan.bandwidth / 2)
        self.narrowings, self.planned = self.narrowings + 1, 2 * self.count
        self.axes = self.crossed = self.bandwidths = None
        self.balances = {}
        return True

    def due(self, engine: Engine) -> list[Block]:
        """The blocks still to run. Each gives a `Batch`, and its sample where that is kept."""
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
) -> tuple[Batch, Sample | None]:
    sample = plan.draw(count, problem, context)
    terms = plan.terms(sample, points, problem, context, axes - 1 if plan.bandwidth else 0)
    if not np.isfinite(terms.top).all():
        raise RunError(f"A score of {plan.name} is infinite near {plan.at}, so it has no mean.")
    size, bandwidths = 1 + len(points), None
    crossed = Moments.of(terms.first(size)) if size > axes else None
    if plan.bandwidth:
        rows = np.r_[:axes, size : len(terms.top)]
        bottom = terms.bottom[rows] if len(terms.bottom) > 1 else terms.bottom
        bandwidths = Moments.of(Terms(terms.top[rows], bottom, terms.shift))
    beside = dict(zip(plan.steps or {}, points[1::2], strict=False))
    balances = {name: Balance.of(plan, sample, beside[name], problem) for name in plan.watched}
    batch = Batch(Moments.of(terms.first(axes)), crossed, bandwidths, balances)
    return batch, sample if keep else None
