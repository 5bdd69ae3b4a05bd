"""Learning the distribution that a measure's samples are drawn from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.families.clusters import fit_mixture
from distrare.methods.estimation.auto import Automatic, AutoState
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.replication import Schedule
from distrare.methods.parametric.problem import Measures, Point, view_of
from distrare.methods.protocol import Block, Engine
from distrare.methods.regenerative.problem import Cycles, seed_of
from distrare.methods.regenerative.tilting import Tilting
from distrare.model.context import Context
from distrare.model.paths import Switch
from distrare.model.target import Target

_COMMON = math.log(0.02)  # a probability that needs no change of measure
_NEARLY_SURE = 0.98
_BLOCKS_OF_SAMPLES, _BLOCKS_OF_CYCLES = 4000, 400
_MARGIN = 2.0  # how much likelier than the event a population's last floor is, as a logarithm


@dataclass(frozen=True)
class Reference:
    """The inputs' own law, a `proposal` of a `family`, splitting's `schedule`, or a process's `tilt`.

    A unit is what is independent: a sample, a population, a cycle, or two cycles for a steady-state
    tail. Drawing one takes `cost` evaluations, and scoring it again takes `rescoring`. A `rough`
    proposal was not validated, and only shows the way. With an `obstacle` there is none.
    `effort` is the evaluations to spend, unasked, on an error that may never come down.
    With `complement`, the samples are of the event's complement, which is the rare side.
    `doubts` are those that splitting's own estimate would carry.
    """

    block_size: int = 1
    cost: int = 1
    rescoring: int = 1
    slow: bool = False
    proposal: Any = None
    family: str | None = None
    schedule: Schedule | None = None
    tilt: Floats | None = None
    effort: float = 0.0
    rough: bool = False
    obstacle: str | None = None
    complement: bool = False
    doubts: tuple[str, ...] = ()

    @property
    def nominal(self) -> bool:
        return self.proposal is None and self.schedule is None and self.tilt is None

    @property
    def first(self) -> int:
        """The units of a first round."""
        return 32 if self.schedule else 500 if self.slow else 4000

    @property
    def enough(self) -> int:
        """The fewest effective units whose error can be believed."""
        return 12 if self.schedule else 50 if self.slow else 150


@dataclass(frozen=True)
class Interest:
    """Below these logarithms, a probability and its complement need only a rough reference.

    Without `near_one`, it does not matter how near to 1 the probability is.
    """

    least: float = -math.inf
    least_complement: float = -math.inf
    near_one: bool = True


@dataclass
class Learning:
    """`reference` stays None until it is learned, which the budget may not allow."""

    auto: AutoState | None = None
    tilting: Tilting = field(default_factory=Tilting)
    reference: Reference | None = None
    complement: bool = False

    def run(
        self, problem: Measures, name: str, at: Point, engine: Engine, interest: Interest
    ) -> Iterator[None]:
        """Start on the event, and start again on its complement if that is the rare side."""
        if self.reference:
            return
        if not self.complement:
            yield from self._side(problem, name, at, engine, interest)
        if self.complement:
            interest = Interest(interest.least_complement, near_one=False)
            yield from self._side(problem, name, at, engine.scope(9), interest)
        if self.reference:
            self.reference = replace(self.reference, complement=self.complement)
            self.auto, self.tilting = None, Tilting()

    def _side(
        self, problem: Measures, name: str, at: Point, engine: Engine, interest: Interest
    ) -> Iterator[None]:
        view, event = problem.view(name, at, self.complement), problem.event(name)
        level = problem.level(name, at, self.complement)
        engine = engine.scope(view=partial(view_of, name, at, self.complement))
        if isinstance(view, Cycles) and event:
            yield from self._tilt(view, level, event._kind != "overflow", engine, interest)
        elif isinstance(view, Cycles):
            yield from self._cycles(engine)
        elif event:
            yield from self._proposal(view, level, engine, interest)
        else:
            self.reference = _nominal(view)

    def _turn(self) -> None:
        self.auto, self.tilting, self.complement = None, Tilting(), True

    def _cycles(self, engine: Engine) -> Iterator[None]:
        """A mean needs no tilt, only the length of a cycle to size its blocks by."""
        yield from self.tilting.run(engine, math.inf, rounds=1)
        if self.tilting.rounds:
            size = self.tilting.block_size
            self.reference = Reference(size, effort=_BLOCKS_OF_CYCLES * size)

    def _tilt(
        self, view: Cycles, level: float, steady: bool, engine: Engine, interest: Interest
    ) -> Iterator[None]:
        tilting = self.tilting
        yield from tilting.run(engine, level)
        if tilting.reached:
            count, share = int(min(tilting.block_size, 1000, engine.remaining / 8)), 0.0
            if steady and interest.near_one and count and tilting.log_probability > _COMMON:
                (share,) = engine.scope(8).map([Block((0,), partial(_share_of_time, count, level))])
            size, cost = tilting.block_size, 1 + steady
            effort = _BLOCKS_OF_CYCLES * size * cost
            if share > _NEARLY_SURE:
                self._turn()
            else:
                self.reference = Reference(
                    size, cost, cost, tilt=tilting.tilt, effort=effort, complement=self.complement
                )
            yield
        elif tilting.stalled:
            self.reference = Reference(obstacle=tilting.obstacle(view.sign))

    def _proposal(
        self, target: Target, level: float, engine: Engine, interest: Interest
    ) -> Iterator[None]:
        automatic = Automatic(target, AtLevel(level))
        state = self.auto = self.auto or automatic.start()
        build = partial(replace, _nominal(target))
        yield from automatic.splitting.pilot(state.splitting, engine.scope(0))
        pilot = state.splitting.runs[0]
        if not pilot.reached:
            self.reference = build(obstacle=pilot.obstacle) if pilot.obstacle else None
            return
        if interest.near_one and pilot.log_probability > math.log(_NEARLY_SURE):
            self._turn()
            return
        if pilot.log_probability > _COMMON:
            self.reference = build()
            return
        if pilot.log_probability > interest.least:
            yield from automatic.choose(state, engine)
        if state.choice == "cross-entropy" and state.importance:
            proposal = state.importance.phases[-1].proposal
            self.reference = build(proposal=proposal, family=state.family)
        elif state.choice:
            doubts = tuple(automatic.findings(state).doubts)
            self.reference = replace(
                _populations(automatic, state, engine.remaining), doubts=doubts
            )
        else:
            mixture = fit_mixture(automatic.sampling("mixture").points(pilot))
            self.reference = build(proposal=mixture, family="mixture", rough=True)


def _share_of_time(count: int, level: float, cycles: Cycles, context: Context) -> float:
    paths = cycles.process._simulate(count, Switch(), seed_of(context), context)
    inside = paths.durations @ (cycles.sign * paths.scores >= level)
    return float(inside / (paths.durations.sum() or 1.0))


def _nominal(target: Target) -> Reference:
    size = target.model.block_size
    return Reference(size, slow=size == 1, effort=max(_BLOCKS_OF_SAMPLES * size, 50_000))


def _populations(automatic: Automatic, state: AutoState, remaining: float) -> Reference:
    """Replication that stop short of the event, so that they cover it when it moves a little."""
    best, nominal = state.splitting.best, _nominal(automatic.target)
    unit = automatic.splitting.unit_cost(best)
    floors = sum(level.log_probability > best.log_probability + _MARGIN for level in best.levels)
    if not floors:
        return nominal
    ample = max(500 if nominal.slow else 2000, min(2 * state.splitting.cost / unit, 100_000))
    size = int(min(ample, max(remaining / unit / 40, 200)))
    levels = best.levels[: floors + 1]
    schedule = Schedule.of(levels, np.empty(0), size, automatic.splitting.splitter.rarity)
    effort = max(nominal.effort, 256 * schedule.cost)
    last = schedule.stages[-1].size
    cost = schedule.cost + last * automatic.target.model.noisy  # the centre is scored again too
    return Reference(1, cost, last, nominal.slow, schedule=schedule, effort=effort)
