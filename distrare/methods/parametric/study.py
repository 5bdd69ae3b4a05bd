"""One measure at one point: learn a reference, pick an estimator, and draw in rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller

import numpy as np

from distrare import tuning
from distrare.arrays import Point, total
from distrare.diagnostics.parametric import push_out_bias
from distrare.errors import RunError
from distrare.methods.budget import Goal, shortfall
from distrare.methods.fallback import may_give_way
from distrare.methods.parametric.evidence import Evidence, Sums
from distrare.methods.parametric.pilot import COST_BESIDES, COST_OF_A_ROW, Request, complete
from distrare.methods.parametric.plan import Plan, Sample, Work
from distrare.methods.parametric.reference import Learning, Reference
from distrare.methods.protocol import Block, Engine, pieces
from distrare.methods.rounds import Functional, Rounds, Source, Standing, Summing, sample
from distrare.model.context import Context
from distrare.model.systems import Measures
from distrare.stats.moments import Moments, Terms

_GOLDEN = (math.sqrt(5) - 1) / 2
_FEWEST_ROWS = 8
_KEPT_NUMBERS = 2**22


@dataclass
class Study(Evidence, Rounds):
    """Gathers the evidence. The first samples are `kept` where a response surface is wanted.

    `second` is the search for populations, once a proposal has failed.
    """

    narrowings: int = 0
    second: Learning | None = None
    first_share: float = 0.0  # of the units that were effective where the reference was learnt
    kept: list[Sample] | None = None

    @property
    def unit_cost(self) -> float:
        """About how many evaluations a unit takes."""
        rescoring = self.plan.rescoring if self.plan else 0
        return self.reference.cost + rescoring * 2 * len(self.ranges)

    @property
    def most(self) -> int:
        """The units at which to give up on an error that does not fall, with no budget given."""
        return int(self.reference.effort / max(self.unit_cost, len(self.ranges) + 1))

    def patience(self, goal: Goal, replaceable: bool = False) -> float:
        """Rounds grow fourfold, so they end at about the `most`; or with a budget, at its end."""
        if replaceable:
            return min(
                self.most / 2,
                tuning.DRAW_PATIENCE * tuning.FIRST_DRAWS.usual(not self.reference.slow),
            )
        return math.inf if goal.limited else self.most / 2

    def standing(
        self, problem: Measures, error: float, persist: bool, ratio: float = 0
    ) -> Standing:
        """Rounds go on beyond the `most` only for an error that they `persist` in.

        `ratio` is what else rests on these units, as its error over what that may be.
        """
        if self.obstacle or self.flaws(problem):
            return Standing(math.inf, final=True)
        least = min(shortfall(self.count, ratio, 1.0), self.most - self.count)
        return Standing(error, persist, persist, max(least, 0))

    def moved(self, at: Point, key: tuple[int, ...]) -> "Study":
        """A study at a point nearby, with the same reference and estimator."""
        assert self.plan is not None
        empty = vars(Sums()) | {"planned": 0, "blocks": 0}
        empty["first_share"] = self.first_share or self.effective / max(self.count, 1)
        learning = replace(self.learning, reference=replace(self.reference, validation=None))
        plan = replace(self.plan, at=at)
        return replace(self, at=at, key=key, plan=plan, learning=learning, **empty)

    def prepare(self, problem: Measures, request: Request, engine: Engine) -> Iterator[None]:
        """Make the plan, if the budget allows."""
        if self.plan:
            return
        engine = engine.scope(*self.key)
        beside = self._beside()
        yield from self.learning.run(
            problem, self.name, self.at, beside, engine.scope(0), self.interest
        )
        if not self.learning.done:
            return
        reference, budget, size = self.reference, engine.budget, len(self.ranges)
        plan = Plan(self.name, self.at, reference, outcomes=request.outcomes)
        if size and not reference.obstacle:
            spare = engine.scope(goal=engine.goal.less(COST_BESIDES * size + reference.cost)).budget
            each = (2 if reference.tilt is not None else 1) * (1 + COST_OF_A_ROW * size)
            rows = spare.allot(tuning.GRADIENT_PILOT, not reference.slow, each)
            if rows < _FEWEST_ROWS:
                return
            request = replace(request, ranges=self.ranges)
            plan = engine.one(partial(complete, plan, request, rows, budget.remaining), 1)
        if reference.instead and not plan.rescoring:
            kept = {name: getattr(reference, name) for name in ("complement", "caveats", "room")}
            self.learning.reference = replace(reference.instead, **kept)
            plan = replace(plan, reference=self.reference)
        self.plan = plan
        yield

    def _beside(self) -> Point:
        """A point nearby. Its steps differ, so that no difference or ratio stays the same."""
        beside = dict(self.at)
        for k, (name, limits) in enumerate(self.ranges.items()):
            step = tuning.WIDE_STEP * limits.scale(beside[name]) * (1 - k * _GOLDEN % 1 / 2)
            beside[name] += limits.offsets(beside[name], step)[0]
        return beside

    def extend(self, engine: Engine) -> Iterator[None]:
        """Draw up to the planned number of units, as far as the budget allows."""
        for batch, drawn in engine.map(self.due(engine)):
            self.add(batch)
            if drawn and self._has_room():
                self.kept = [*(self.kept or []), drawn]
            yield

    def run(
        self, problem: Measures, request: Request, functional: Functional, engine: Engine
    ) -> Iterator[None]:
        """Draw in rounds; from populations, if a proposal fails and splitting serves."""
        while True:
            if self.second and not self.second.done:
                yield from self._give_way(problem, self.second, engine.scope(*self.key, 4))
            yield from self.prepare(problem, request, engine)
            if not self.plan or self.obstacle:
                return
            reference, mean = self.reference, not problem.event(self.name)
            aimed = reference.height is not None if mean else reference.proposal is not None
            replaceable = aimed and not (self.second or reference.rough)
            source = Referenced(
                state=self,
                engine=engine,
                first=reference.first,
                patience=self.patience(engine.goal, replaceable),
                replaceable=replaceable,
            )
            yield from sample(source, functional)
            if self.sound or not (replaceable and self.count and may_give_way(engine)):
                return
            self.second = Learning(reference=Reference(complement=reference.complement))
            yield

    def _give_way(self, problem: Measures, second: Learning, engine: Engine) -> Iterator[None]:
        """Populations within the event only can be reweighted, but not scored anew."""
        assert self.plan is not None
        where = self.name, self.at, self.reference.complement
        scope = engine.scope(view=methodcaller("view", *where))
        yield from second.split(self.reference, problem.view(*where), problem.level(*where), scope)
        found, plan = second.reference, self.plan
        inside = found.cooling or found.height is not None
        if found.schedule and not (inside and plan.rescoring):
            self.learning, self.plan = second, replace(plan, reference=found) if inside else None
            vars(self).update(vars(Sums()), planned=0, kept=self.kept and [], key=(*self.key, 5))
        yield

    def add(self, more: Sums) -> None:
        self.axes, self.crossed = total([self.axes, more.axes]), total([self.crossed, more.crossed])
        self.bandwidths, self.blocks = total([self.bandwidths, more.bandwidths]), self.blocks + 1
        self.balances = {
            name: self.balances[name] + part if name in self.balances else part
            for name, part in more.balances.items()
        }

    def may_narrow(self, engine: Engine) -> bool:
        """Whether push-out seems biased, and starting again is affordable."""
        bias, bar = push_out_bias(self.stencil, self.bandwidths), tuning.SUSPECT_BIAS
        affordable = engine.budget.affords(3 * self.count * self.unit_cost)
        return (
            bias >= bar[self.narrowings > 0]
            and affordable
            and self.narrowings < tuning.MOST_HALVINGS
        )

    def narrow(self, engine: Engine) -> bool:
        """Start again with half of push-out's bandwidth, if it may."""
        if not (self.plan and self.may_narrow(engine)):
            return False
        self.plan = replace(self.plan, bandwidth=self.plan.bandwidth / 2)
        self.narrowings, self.planned = self.narrowings + 1, 2 * self.count
        vars(self).update(vars(Sums()))
        return True

    def due(self, engine: Engine) -> list[Block]:
        """The blocks still to run. Each gives its sums, and its sample where that is kept."""
        plan, stencil, budget, blocks = self.plan, self.stencil, engine.budget.remaining, []
        assert plan is not None
        # Scoring every unit at every pair of parameters would cost far more than the gradient.
        stride = len(self.ranges) if plan.rescoring else 1
        both = [stencil.points(False), stencil.points(True)]
        keep, reference = self._has_room(), plan.reference
        due = min(self.planned - self.count, 2**16 * reference.block_size)
        for i, wanted in enumerate(pieces(due, reference.block_size), self.blocks):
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


@dataclass(frozen=True, kw_only=True)
class Referenced(Source[Study]):
    """A study's units, which it plans block by block since their costs differ."""

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        return self.state.extend(self.engine)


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
) -> tuple[Sums, Sample | None]:
    drawn = (work := Work(plan, problem, context)).draw(count)
    terms = work.terms(drawn, points, axes - 1 if plan.bandwidth else 0)
    if not np.isfinite(terms.top).all():
        raise RunError(f"A score of {plan.name} is infinite near {plan.at}, so it has no mean.")
    size, bandwidths = 1 + len(points), None
    crossed = Moments.of(terms.first(size)) if size > axes else None
    if plan.bandwidth:
        rows = np.r_[:axes, size : len(terms.top)]
        bottom = terms.bottom[rows] if len(terms.bottom) > 1 else terms.bottom
        bandwidths = Moments.of(Terms(terms.top[rows], bottom, terms.shift))
    beside = dict(zip(plan.steps or {}, points[1::2], strict=False))
    balances = {name: work.balance(drawn, beside[name]) for name in plan.watched}
    batch = Sums(Moments.of(terms.first(axes)), crossed, bandwidths, balances)
    return batch, drawn if keep else None
