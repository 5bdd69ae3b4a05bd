"""One measure at one point: learn a reference, pick an estimator, and draw in rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare.errors import RunError
from distrare.methods.moments import Moments, Terms, joined
from distrare.methods.parametric.balance import Balance
from distrare.methods.parametric.diagnosis import COST_BESIDES, COST_OF_A_ROW, Request, diagnose
from distrare.methods.parametric.outliers import FEWEST_OUTLIERS, carriers
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.reference import Interest, Learning
from distrare.methods.parametric.samples import Plan, Sample
from distrare.methods.parametric.stencil import Expansion, Range, Stencil, odds_of
from distrare.methods.protocol import Block, Engine, Goal, pieces
from distrare.model.context import Context
from distrare.model.process import Process

ALWAYS = (
    "No way out of the event was found, so its probability cannot be told from 1. Check that the "
    "score can fall short of the level, and that it measures how near a sample is to that."
)

_FEWEST_ROWS = 8
_MOST_DOMINANCE = 0.25
_KEPT_NUMBERS = 2**22
_MOST_NARROWINGS = 5
_KERNEL_BIAS = 0.01  # of the gradient; a smooth density leaves less
_SUSPECT, _BIASED = 2.0, 4.0  # standard errors between the gradients of two reaches


@dataclass(frozen=True)
class Batch:
    """What some units say. See `Study`."""

    axes: Moments
    crossed: Moments | None
    reaches: Moments | None
    balances: dict[str, Balance]


@dataclass
class Study:
    """`axes` has every unit. `crossed` has those that were carried to the Hessian's points too.

    The first samples are `kept` where a response surface is wanted. `key` names the streams.
    `reaches` has push-out's rows at two reaches, and `balances` is of the watched parameters.
    """

    name: str
    at: Point
    key: tuple[int, ...]
    ranges: dict[str, Range] = field(default_factory=dict)
    learning: Learning = field(default_factory=Learning)
    plan: Plan | None = None
    axes: Moments | None = None
    crossed: Moments | None = None
    reaches: Moments | None = None
    balances: dict[str, Balance] = field(default_factory=dict)
    interest: Interest = field(default_factory=Interest)
    narrowings: int = 0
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
    def complement(self) -> bool:
        """Whether the estimates are of the event's complement."""
        return self.learning.complement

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
        """Whether the sample is large enough for its errors to be believed."""
        return self._even and not self._gaps()

    @property
    def _even(self) -> bool:
        if not (self.plan and self.axes):
            return False
        if self.effective < self.plan.reference.enough:
            return False
        return bool(self.plan.reference.ladder or self.axes.dominance[self._row] <= _MOST_DOMINANCE)

    @property
    def _row(self) -> int:
        """The plain estimate, unless a mean is 0 at the edge of its parameter's range."""
        assert self.axes is not None
        offsets = self.stencil.offsets.values()
        at_edge = not self.axes.mass[0] and any(a * b > 0 for a, b in offsets)
        return int(self.axes.mass.argmax()) if at_edge else 0

    @property
    def effective(self) -> float:
        """How many equal units would weigh as much as the sample."""
        return float(self.axes.effective[self._row]) if self.axes else 1.0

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
        self.reaches = joined(self.reaches, more.reaches) if more.reaches else self.reaches
        self.balances = {
            name: self.balances[name] + part if name in self.balances else part
            for name, part in more.balances.items()
        }

    def narrow(self, engine: Engine) -> bool:
        """Start again with half of push-out's reach, if it seems biased and the budget allows."""
        if not (self.plan and self.reaches) or self.narrowings >= _MOST_NARROWINGS:
            return False
        if self._bias() < _SUSPECT or engine.remaining < 3 * self.count * self.unit_cost:
            return False
        self.plan = replace(self.plan, reach=self.plan.reach / 2)
        self.narrowings, self.planned = self.narrowings + 1, 2 * self.count
        self.axes = self.crossed = self.reaches = None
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

    def expansion(self, problem: Measures) -> Expansion:
        log = problem.event(self.name) is not None
        if self.axes is None:
            return Expansion.flat(self.at, log, -math.inf if self.obstacle else math.nan)
        return self.stencil.expansion(log, self.axes, self.crossed)

    def model(self, problem: Measures) -> Expansion:
        """The expansion for a design, which takes a probability as the event's log odds."""
        found = self.expansion(problem)
        return found.odds(self.complement) if found.log else found

    def odds(self, log_probability: float) -> float:
        """The event's log odds, from one of this study's estimates."""
        return odds_of(log_probability) * (-1 if self.complement else 1)

    def doubts(self, problem: Measures) -> list[str]:
        if not (self.plan and self.axes):
            return []
        if not self.axes.mass[self._row]:
            given = int(self.complement)
            return [f"All {self.count:,} samples gave {given}, so there is no error to go by."]
        if flaws := self.flaws(problem):
            return flaws
        if not self._even:
            return [
                f"A few samples dominate the estimate: {self.count:,} of them weigh as much as "
                f"{self.effective:.0f} equal ones. Allow more evaluations."
            ]
        return self.blind_spots(problem) or self._unbalanced(problem)

    def _unbalanced(self, problem: Measures) -> list[str]:
        """A chain's mean can be solved for, which shows a rare state that no cycle has met."""
        system = problem.model(self.name, self.at)
        if problem.event(self.name) or not isinstance(system, Process) or self.count < 2:
            return []
        solved, found = system._solved_mean(), self.expansion(problem)
        if solved is None or abs(found.value - solved) <= _BIASED * found.error + 1e-9 * abs(
            solved
        ):
            return []
        return [
            f"The balance equations give a mean of {solved:.6g}, far from the estimate. The cycles "
            "have missed a rare state that is long or costly. Ask for a much smaller rel_error."
        ]

    def blind_spots(self, problem: Measures) -> list[str]:
        """The doubts about the derivatives, which a check of the value alone would not raise."""
        doubts = self.flaws(problem) or self._gaps()
        if self._bias() > _BIASED:
            doubts.append(
                "The score's density is not smooth at the level, which biases the push-out "
                "estimator. Use 'differences'."
            )
        return doubts

    def flaws(self, problem: Measures) -> list[str]:
        """The doubts that more samples would not lift."""
        flaws = [*self.plan.reference.doubts, *self.plan.flaws] if self.plan else []
        event = problem.event(self.name)
        if event and event._kind == "overflow" and self.interest.near_one and self.count > 1:
            found = self.expansion(problem)
            if -found.value <= 3 * found.error < 0.01:
                flaws.append(
                    "Nearly every cycle reaches the level, and those that do not are too rare to "
                    "measure. State that failure as an event of its own."
                )
        return flaws

    def _gaps(self) -> list[str]:
        """What the sample has seen too little of."""
        plan, axes = self.plan, self.axes
        if not (plan and axes):
            return []
        gaps = [
            f"{name} moves probability to an outcome that {self.count:,} samples seldom or never "
            "met, so its derivative is unknown. Allow more evaluations, or study the system with "
            "that outcome made likelier."
            for name, balance in self.balances.items()
            if balance.missed
        ]
        if gaps or plan.reference.ladder:
            return gaps
        fewest = FEWEST_OUTLIERS / (2 if plan.reference.slow else 1)
        if self.count < plan.least or carriers(axes, plan.reference.nominal) < fewest:
            return [
                f"The score has rare jumps or outliers, and too few of the {self.count:,} samples "
                "met them for the errors to hold. Allow more evaluations, or state the rare part "
                "as a Probability of its own."
            ]
        return []

    def _bias(self) -> float:
        """By how many errors push-out's estimates change when its reach is halved or taken away."""
        if not self.reaches or self.count < 2:
            return 0.0
        slopes = self.stencil.slopes()
        wide = np.hstack([np.zeros((len(slopes), 1)), slopes, 0 * slopes])
        change = wide - np.roll(wide, slopes.shape[1], axis=1)
        gradient = self.reaches.estimates(True, wide)[0]
        # A density that is off at the level scales the whole gradient, so one direction will do.
        along = gradient * np.array([a * a for a, _ in self.stencil.offsets.values()])
        rows = np.vstack([np.diff(np.eye(2, wide.shape[1]), axis=0), along @ change])
        gaps, covariance = self.reaches.estimates(True, rows)
        slack = np.array([0.003, _KERNEL_BIAS * along @ gradient])
        with np.errstate(all="ignore"):
            sizes = (np.abs(gaps) - slack) / np.sqrt(np.diag(covariance))
        # The plain indicator is a second test of the same thing, so it must be the surer one.
        return float(np.nan_to_num([sizes[0] * (sizes[0] > _BIASED), sizes[1]]).max())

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
    terms = plan.terms(sample, points, problem, context, axes - 1 if plan.reach else 0)
    if not np.isfinite(terms.top).all():
        raise RunError(f"A score of {plan.name} is infinite near {plan.at}, so it has no mean.")
    size, reaches = 1 + len(points), None
    crossed = Moments.of(terms.first(size)) if size > axes else None
    if plan.reach:
        rows = np.r_[:axes, size : len(terms.top)]
        bottom = terms.bottom[rows] if len(terms.bottom) > 1 else terms.bottom
        reaches = Moments.of(Terms(terms.top[rows], bottom, terms.shift))
    beside = dict(zip(plan.steps or {}, points[1::2], strict=False))
    balances = {name: Balance.of(plan, sample, beside[name], problem) for name in plan.watched}
    batch = Batch(Moments.of(terms.first(axes)), crossed, reaches, balances)
    return batch, sample if keep else None
