"""The second route: finding the parts of the event that the score does not lead to.

Wide draws give hits. Those that no known part explains are narrowed in growing batches, and where
they arrive are new parts, which explain more of the rest. Importance sampling then measures them.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms import widening
from distrare.algorithms.modes import Mode, Modes, clustered, proposal_for
from distrare.algorithms.widening import Chains, Event
from distrare.arrays import Array, Floats, log_sum, total
from distrare.families.clusters import fit_mixture
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.budget import Goal
from distrare.methods.protocol import Block, Engine, slices, spread
from distrare.model.context import Context
from distrare.model.target import Target


@dataclass
class Widening(Modes):
    """Of the wide `draws`, so many were `hits`, and the `lost` share of those was not followed.

    The route is under way while it has an evaluation to stop at, `until`, and is taken again if
    more than `again` is left of a budget. `waiting` hits follow the batch of `chains`, which has
    had so many `steps`. `rounds` numbers the streams.
    """

    until: float | None = None
    again: float = 0.0
    negligible: float = math.log(tuning.NEGLIGIBLE_MODE)  # a share of the probability
    rounds: int = 0
    scale: float = 0.0
    draws: int = 0
    hits: int = 0
    lost: float = 0.0
    waiting: Chains | None = None
    chains: Chains | None = None
    followed: int = 0
    steps: int = 0
    extended: bool = False  # with a further share, since there are modes
    unmeasured: bool = False
    failure: Floats | None = None  # the likeliest point at which the score is known to fail
    versions: int = 0  # of the modes, so that a method can tell that they have changed

    def set_out(self, share: float, engine: Engine) -> None:
        self.until = engine.evaluations + engine.budget.portion(math.inf, share)
        self.again = 2 * engine.budget.remaining
        self.draws = self.followed = 0
        self.unmeasured = bool(self.modes)

    def follow(self, z: Floats, scores: Floats, engine: Engine) -> None:
        """Set out again, from these points of the event only."""
        starts = np.repeat(np.arange(len(z)), tuning.OUTLIER_CHAINS)
        self.chains, self.steps = Chains.at(z, scores, np.zeros(len(z)))[starts], 0
        self.until = engine.evaluations + engine.budget.portion(math.inf, tuning.WIDE_SHARE)
        self.extended = True

    @property
    def has_met_event(self) -> bool:
        """Wide draws that hardly hit the event at all say nothing of its other parts."""
        return self.hits >= tuning.FEW_SURVIVORS or bool(self.modes)

    def is_ample(self, cheap: bool) -> bool:
        """Whether a larger budget would add little."""
        followed = not self.waiting or self.followed >= tuning.WIDE_CHAINS.usual(cheap)
        return followed and self.draws >= tuning.PROBES.usual(cheap) and self.is_thorough(cheap)

    def is_thorough(self, cheap: bool) -> bool:
        """An event that has shown a second part may well have a third, and needs more."""
        draws, chains, lost = tuning.THOROUGH[bool(self.modes)]
        followed = self.lost <= lost or self.followed >= chains.usual(cheap)
        return followed and self.draws >= draws.usual(cheap)


@dataclass(frozen=True)
class Route:
    """`log_probability` is that of the parts that splitting found, or -inf where it found none.

    `points` are its samples of them, and `error` is that of the logarithm. Only a mode that
    `matters` calls for a longer search.
    """

    target: Target
    level: float
    log_probability: float
    points: Points | None = None
    error: float = 0.0
    matters: Callable[[Mode], bool] = bool

    @property
    def blind(self) -> bool:
        """Whether splitting has found no part to go by."""
        return self.log_probability == -math.inf

    def run(self, state: Widening, engine: Engine) -> Iterator[None]:
        if state.until is None:
            state.set_out(tuning.BLIND_SHARE if self.blind else tuning.WIDE_SHARE, engine)
            state.hits, state.scale, state.extended = 0, 0.0, False
            state.negligible = negligible(engine.goal) - min(self.error, 1.5)
        while state.until is not None:
            own = engine.scope(state.rounds, goal=engine.goal.until(state.until))
            if self.points and state.known is None:
                self._refresh(state, self.points, own)
            elif not state.draws:
                self._widen(state, own)
            elif state.chains:
                self._narrow(state, state.chains, own)
            elif not self._next_batch(state, own):
                if not state.extended and self._hides_parts(state, own):
                    state.set_out(tuning.FURTHER_SHARE, engine)
                    state.extended = True
                else:
                    self._conclude(state, own)
            state.rounds += 1
            yield

    def _hides_parts(self, state: Widening, engine: Engine) -> bool:
        """Whether there are a few modes, and one lies apart from all of splitting's samples."""
        modes = [*filter(self.matters, state.modes)]
        if not (self.points and modes):
            return bool(modes)
        if self.target.model.dimension <= 2:  # a proposal's own wide draws find any part
            return False
        gaps = widening.shortfalls(self.points.z, np.array([mode.centre for mode in modes]))
        unseen = [*itertools.compress(modes, gaps.min(axis=0) > tuning.NEW_MODE)]
        return len(modes) <= tuning.FEW_MODES and not self._connected(state, unseen, engine).all()

    def _event(self, state: Widening, with_modes: bool = True) -> Event:
        """Beyond its limit, a single input holds a negligible share of what splitting found."""
        limit = widening.reach(self.log_probability + state.negligible)
        known = state.centres(self.target.model.dimension, with_modes)
        return Event(self.level, limit, known, state.corners(known) * with_modes)

    def _refresh(self, state: Widening, points: Points, engine: Engine) -> None:
        """Place splitting's parts by samples that have moved further than its own chains do."""
        cost = 4 * tuning.EXPLORING_STEPS
        if (count := engine.budget.allot(tuning.REFRESHED, self.target.cheap, cost)) > 1:
            starts = points[widening.spread_out(points.z, count)]
            chains = Chains.at(starts.z, starts.scores, np.zeros(count))
            state.near = widening.thinned(self._explore(state, chains, engine)[0])
        ample = count >= tuning.REFRESHED.cheap / 2
        mixture = fit_mixture(fitted := state.near if state.near and ample else points)
        centres = np.array([component.mean for component in mixture.components])
        # A part with few samples must be found afresh, as must one that only these chains reached.
        sizes = np.bincount(mixture.nearest(fitted.z), minlength=len(centres))
        seen = widening.shortfalls(points.z, centres).min(axis=0) < tuning.NEW_MODE
        state.known = centres[seen & (sizes >= tuning.FEW_SURVIVORS)]

    def _explore(self, state: Widening, chains: Chains, engine: Engine) -> tuple[Points, Floats]:
        blocks = self._blocks(partial(widening.explore, self._event(state)), chains, 3)
        samples, held = zip(*engine.map(blocks), strict=True)
        return total(samples), np.concatenate(held)

    def _connected(self, state: Widening, modes: list[Mode], engine: Engine) -> Array:
        """Which modes lie on the same curved edge as splitting's parts."""
        if not (state.near and modes and engine.budget.affords(tuning.CROSSINGS * len(modes))):
            return np.zeros(len(modes), bool)
        z = np.vstack([mode.points.z[_evenly(mode.points, tuning.CROSSINGS)] for mode in modes])
        blocks = self._blocks(self._event(state).scores, widening.halfway(z, state.near.z), 4)
        inside = np.concatenate([*engine.map(blocks)]) >= self.level
        return np.asarray(inside.reshape(len(modes), -1).mean(axis=1) > 0.5)

    def _widen(self, state: Widening, engine: Engine) -> None:
        """At the depth of what splitting found; or else ever wider, until a tenth of them hit."""
        target, event, blind = self.target, self._event(state), self.blind
        probing = blind and not state.extended
        scale = (state.scale or 1.0) * (1 + probing) if blind else math.sqrt(-self.log_probability)
        count = engine.budget.allot(tuning.PROBES if probing else tuning.WIDE_DRAWS, target.cheap)
        tails = np.tile(np.arange(2 * target.model.dimension), tuning.AXIAL_DRAWS)
        tails = tails[: 0 if blind or state.extended else count // 2]
        axial = [*engine.map(self._blocks(partial(widening.along_axes, event), tails, 1))]
        wide = [*engine.map(spread(partial(widening.widen, event, scale), count, target.batch, 0))]
        hits = sum(int((part.scores >= self.level).sum()) for part in wide)
        if parts := [part for part in (*axial, state.waiting, *wide) if part]:
            failed = np.isnan((waiting := Chains.joined(parts)).scores)
            if failed.any() and state.failure is None:
                state.failure = self._nearest_failure(waiting.z[failed], event, engine)
            state.waiting = waiting[~failed]
        state.scale, state.hits = scale, state.hits + hits
        if not (probing and hits < count / 10 and scale < tuning.WIDEST):
            state.draws, state.lost = max(count, 1), 0.0

    def _nearest_failure(self, failed: Floats, event: Event, engine: Engine) -> Floats | None:
        if not engine.budget.affords(widening.FAILURE_COST):
            return None
        nearest = engine.one(partial(widening.nearest_failure, failed, event.limit), 5)
        return nearest[0] if len(nearest) else None

    def _next_batch(self, state: Widening, engine: Engine) -> bool:
        """Start as many chains as before, within the budget. False if there are none."""
        waiting, cheap = state.waiting, self.target.cheap
        if not waiting:
            return False
        waiting = state.waiting = waiting[self._event(state).is_new(waiting.z, 0.0)]
        most = tuning.WIDE_CHAINS.usual(cheap)
        wanted = min(max(3 * state.followed, most // 4), most - state.followed)
        count = engine.budget.affordable(wanted, tuning.CHAIN_COST, tuning.WIDE_CHAINS.share)
        has_modes = any(map(self.matters, state.modes))
        enough = state.followed >= tuning.THOROUGH[has_modes][1].usual(cheap)
        if enough and count < min(state.followed / 2, len(waiting)):  # it would add little
            return False
        state.chains, state.waiting, state.steps = waiting[:count], waiting[count:], 0
        state.followed += len(state.chains)
        return bool(state.chains)

    def _narrow(self, state: Widening, chains: Chains, engine: Engine) -> None:
        """A few more steps; or, once most of the batch is narrow, its samples."""
        event, steps = self._event(state), tuning.NARROWING_ROUND.usual(self.target.cheap)
        going = (chains.width > tuning.NARROW) | (state.steps < tuning.FEWEST_NARROWING)
        exploring = 4 * tuning.EXPLORING_STEPS
        cost = 3 * steps * going.sum() + exploring * len(chains)
        if going.any() and state.steps < tuning.MOST_NARROWING and engine.budget.affords(cost):
            blocks = self._blocks(partial(widening.narrow, event, steps), chains[going], 2)
            state.chains = Chains.joined([chains[~going], *engine.map(blocks)])
            state.steps += steps
            return
        new = chains[event.is_new(chains.z)]
        kept = new[new.width < 1][: engine.budget.affordable(len(new), exploring)]
        if kept:
            points, held = self._explore(state, kept, engine)
            modes = clustered(state.modes, points, held, self.log_probability, state.negligible)
            state.modes, state.unmeasured = modes, state.unmeasured or modes is not state.modes
        state.chains, state.followed = None, state.followed - (len(new) - len(kept))
        state.lost += (len(new) - len(kept)) / max(state.followed + len(new) - len(kept), 1)

    def _reinforced(self, state: Widening, engine: Engine) -> list[Mode]:
        """The modes, with more chains in the likeliest of those that have too few for a fit."""
        modes, steps, more = [*state.modes], tuning.EXPLORING_STEPS, tuning.REINFORCEMENTS
        few = [k for k, mode in enumerate(modes) if len(mode.points) < steps * more / 2]
        count = engine.budget.allot(tuning.REINFORCED, self.target.cheap, 4 * steps * more)
        if not (few := sorted(few, key=lambda k: -modes[k].bound)[:count]):
            return modes
        starts = [modes[k].points[_evenly(modes[k].points, more)] for k in few]
        chains = Chains.joined([Chains.at(p.z, p.scores, np.zeros(more)) for p in starts])
        points = self._explore(state, chains, engine)[0]
        for k, rows in zip(few, np.arange(len(points)).reshape(len(few), -1), strict=True):
            modes[k] = Mode.of(modes[k].points + points[rows])
        return modes

    def _measure(self, state: Widening, engine: Engine) -> None:
        """Estimate the probability of each mode, and of the draws that belong to none."""
        count = engine.budget.allot(tuning.MODE_DRAWS, self.target.cheap)
        if not (count and state.modes and state.unmeasured):
            return
        modes = self._reinforced(state, engine)
        event, mixture = self._event(state, with_modes=False), proposal_for(modes)
        blocks = spread(partial(_new_hits, mixture, event), count, self.target.batch)
        hits = Chains.joined([*engine.map(blocks)])
        short = widening.shortfalls(hits.z, np.array([mode.centre for mode in modes]))
        owners = np.where(short.min(axis=1) < tuning.NEW_MODE, short.argmin(axis=1), -1)
        logs = mixture.log_ratio(hits.z) - math.log(count)
        modes = [mode.measured(logs[owners == k]) for k, mode in enumerate(modes)]
        size = log_sum([self.log_probability, *(mode.log_probability for mode in modes)])
        least = size + state.negligible
        most = size + 1 if size > -math.inf else 0.0  # a loose bound must not drown the others
        modes = [replace(mode, bound=min(mode.bound, most)) for mode in modes]
        modes = [mode for mode in modes if mode.log_weight > least]
        sizes = np.array([mode.log_sure for mode in modes])
        small = sizes < self.log_probability + math.log(tuning.LEAST_SAY)
        state.keep(modes, small & self._connected(state, modes, engine.scope(1)))
        state.stray = log_sum(logs[owners < 0])

    def _conclude(self, state: Widening, engine: Engine) -> None:
        self._measure(own := replace(state), engine)
        vars(state).update(vars(own))  # the state changes only once the last block is in
        left = len(state.waiting or ())
        state.lost = min(state.lost + left / max(left + state.followed, 1), 1.0)
        whole = state.is_ample(self.target.cheap)
        state.versions += state.unmeasured and bool(state.modes)
        state.unmeasured = False
        state.until, state.waiting, state.again = None, None, math.inf if whole else state.again

    def _blocks(self, task: Callable[..., Any], items: Any, key: int) -> Iterator[Block]:
        return slices(task, items, self.target.model.block_size, key)


def negligible(goal: Goal) -> float:
    """The logarithm of a share of the probability that is well within the error to be expected."""
    error = goal.rel_error or 2 / math.sqrt(goal.max_evaluations or 10**6)
    return math.log(min(tuning.NEGLIGIBLE_MODE, error / 3))


def _evenly(points: Points, count: int) -> Array:
    return np.linspace(0, len(points) - 1, count).astype(int)


def _new_hits(mixture: Mixture, event: Event, n: int, target: Target, context: Context) -> Chains:
    hits = widening.hits(event, mixture.sample(n, context.rng), np.zeros(n), target, context)
    return hits[event.is_new(hits.z) & ~np.isnan(hits.scores)]
