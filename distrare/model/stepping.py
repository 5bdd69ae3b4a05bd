"""Legs of a process, many side by side. Nothing is kept of a step, so length takes no memory.

Cloning cannot make a single step likelier. So now and then an input or two are drawn wide,
and the path is weighted by the likelihood ratio. That finds the rare fault of a stiff system, and
the one large step by which heavy tails reach a level.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare import tuning
from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, kernel, normal, uniform
from distrare.errors import ScoreError
from distrare.model.context import Context, Witness
from distrare.model.legs import PATH, Fate, Leg, Outcome, Particles, Starts, Trace, rescored
from distrare.model.process import Cycles
from distrare.model.rewards import Earned, Reward

_NEAR, _FAR = 2.0, 8.0  # deviations, between which a wide draw is uniform
_HEIGHT = math.sqrt(2 * math.pi) / (2 * (_FAR - _NEAR))  # its density, over the normal's at 0
_ROUNDING = 1 + 1e-9  # of a sum of durations
_PROBE_STEPS = 8
# The columns of the book that is kept of each path.
_WEIGHT, _PEAK, _CLOCK, _STAY, _TIME, _STEPS, _FATE, _ENDED = range(8)
_PASSED = int(Fate.PASSED)


@dataclass(frozen=True)
class Steps(Cycles):
    """Paths end with their cycle; or else they start afresh there, and end `within` a time."""

    within: float = math.inf
    reward: Reward | None = None

    def identity(self) -> dict[str, object]:
        return super().identity() | ({"of": self.reward.of is not None} if self.reward else {})

    def probe(self, context: Context) -> Floats:
        own = self._dynamics_probe(context)
        if not self.reward:
            return own
        # States far out as well, for a function that is 0 at the usual ones.
        first = self.process._first(1)
        states = [first + reach for reach in (0, 1, 3, 10, 30, 100, 1000, -1, -10, -100)]
        return np.concatenate([own, *(self.reward.probe(state, 1) for state in states)])

    def _dynamics_probe(self, context: Context) -> Floats:
        if self.within == math.inf:
            return super().probe(context)
        # With a horizon, a process need never regenerate.
        process, seen = self.process, []
        state = process._first(_PROBE_STEPS)
        for _ in range(int(min(_PROBE_STEPS, max(self.within, 1)))):
            z = context.rng.standard_normal((len(state), process._width))
            state, scores, ended, stays = process._step(state, z)
            seen += [scores.copy(), stays]
            state[ended] = process._first(1)
        context.usage.evaluations += len(state)
        return np.concatenate(seen)

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        if name == PATH:
            return rescored(witness, self, context)
        return super().rescore(name, witness, context)

    def run(
        self, legs: list[Leg], starts: Starts, context: Context, trace: Trace | None = None
    ) -> Outcome:
        leg, process, count = legs[-1], self.process, len(starts)
        thresholds = np.empty(0) if leg.thresholds is None else leg.thresholds
        book, stays, state = self._opened(starts, thresholds)
        there = (book[:, _PEAK] >= leg.level) & (book[:, _PEAK] > -np.inf) & (not len(thresholds))
        book[there, _FATE], arrived = Fate.PASSED, [(np.flatnonzero(there), state[there])]
        if trace and there.any():
            trace.add(0.0, self.sign * book[0, _PEAK], state[0])
        account = self.reward and _Account.opened(
            self, book, state, ~there, starts.particles is None
        )
        rows = np.flatnonzero(~there & (book[:, _ENDED] == 0))
        streams, state = starts.streams.astype(np.uint64), state[rows]
        timed = self.within < math.inf
        timing = timed and process._has_exponential_stays
        rule = (self.sign, leg.level, self.within * _ROUNDING, timing, thresholds)
        step, review = 0, tuning.FIRST_ROULETTE * leg.pace
        while len(rows) and step < max(process._max_steps, self.within if timed else 0):
            context.poll()
            # The chances add up to a constant, which bounds the weights however long a leg is.
            chance = tuning.WIDE_STEPS * leg.pace / (leg.pace + step) / (leg.pace + step + 1)
            z = _drawn(rows, streams, book, process._width + timing, chance)
            rows, z, (state, scores, ended, lasting) = self._step(rows, state, z, book)
            holds = -special.log_ndtr(z[:, -1]) if timing else lasting
            going, passed = _entered(rows, scores, ended, lasting, holds, book, stays, *rule)
            if account:
                account.enter(rows, state, scores, passed, step + 1)
            if trace and len(rows):
                trace.add(book[0, _CLOCK], scores[0], state[0])
            if timed and ended.any():
                state[ended] = process._first(1)
            if len(passed):
                arrived.append((rows[passed], state.take(passed, axis=0)))
            if (step := step + 1) >= review:
                review *= 2
                going = going[_spared(rows[going], streams, book, step / leg.pace)]
            if len(going) < len(rows):
                rows, state = rows[going], state.take(going, axis=0)
        book[rows, _FATE] = Fate.CUT
        steps = book[:, _STEPS].astype(np.int64)
        if not trace:
            context.usage.evaluations += count
            context.usage.steps += int(steps.sum())
        rows, state = map(np.concatenate, zip(*arrived, strict=True))
        rows, state = rows[order := rows.argsort()], state[order]
        marks = (book[rows, column] for column in (_PEAK, _CLOCK, _STAY, _ENDED))
        survivors = Particles(starts.trails(rows), *marks, state)  # type: ignore[call-arg]
        peaks, weights, times = (book[:, column].copy() for column in (_PEAK, _WEIGHT, _TIME))
        stays = np.cumsum(stays[:, ::-1], axis=1)[:, ::-1]
        fates = book[:, _FATE].astype(np.int8)
        earned = account.closed() if account else None
        return Outcome(fates, peaks, weights, steps, times, stays, survivors, earned)

    def _opened(self, starts: Starts, thresholds: Floats) -> tuple[Floats, Floats, Array]:
        """The book, the stays between thresholds, and the states."""
        book, stays = np.zeros((len(starts), 8)), np.zeros((len(starts), len(thresholds)))
        book[:, _WEIGHT], first, parents = starts.weights, starts.particles, starts.parents
        if first is None:
            # A cycle's start belongs to the cycle before, but a horizon includes its first moment.
            score = self.process._first_score() if self.within < math.inf else math.nan
            book[:, _PEAK] = -np.inf if math.isnan(score) else self.sign * score
            book[:, _STAY] = self.process._first_stay()
            return book, stays, self.process._first(len(starts))
        marks = [first.scores, first.clock, first.stay, first.ended]
        book[:, [_PEAK, _CLOCK, _STAY, _ENDED]] = np.column_stack(marks)[parents]
        book[:, _TIME] = book[:, _WEIGHT] * book[:, _STAY]
        rows = np.flatnonzero(places := np.searchsorted(thresholds, book[:, _PEAK], "right"))
        stays[rows, places[rows] - 1] = book[rows, _TIME]
        return book, stays, first.values[parents]

    def _step(
        self, rows: Integers, state: Array, z: Floats, book: Floats
    ) -> tuple[Integers, Floats, tuple[Array, ...]]:
        """A path on which the step fails is set aside, if only a wide draw has brought it there."""
        process = self.process
        try:
            return rows, z, process._step(state, z[:, : process._width])
        except ScoreError:
            faint = np.flatnonzero(book[rows, _WEIGHT] < tuning.FAINT_PATH)
            if not (failed := self._failing(faint, state, z)):
                raise
        book[rows[failed], _FATE] = Fate.FAILED
        kept = np.delete(np.arange(len(rows)), failed)
        rows, state, z = rows[kept], state[kept], z[kept]
        if not len(rows):
            return rows, z, (state, np.empty(0), np.empty(0, bool), np.empty(0))
        return rows, z, process._step(state, z[:, : process._width])

    def _failing(self, places: Integers, state: Array, z: Floats) -> list[int]:
        try:
            if len(places):
                self.process._step(state[places], z[places, : self.process._width])
        except ScoreError:
            if len(places) == 1:
                return [int(places[0])]
            return [i for half in np.array_split(places, 2) for i in self._failing(half, state, z)]
        return []


@dataclass
class _Account:
    """What paths earn: from each state by its stay, or with a horizon from their `last` alone."""

    reward: Reward
    sign: float
    book: Floats
    earned: Earned
    last: tuple[Array, Floats] | None  # the states and their scores

    @classmethod
    def opened(
        cls, steps: Steps, book: Floats, state: Array, own: Array, fresh: bool
    ) -> "_Account":
        """The `own` paths are short of the level. A cycle's start belongs to the cycle before."""
        assert steps.reward is not None
        scores, rows = steps.sign * book[:, _PEAK], np.flatnonzero(own & (not fresh))
        last = (state.copy(), scores) if steps.within < math.inf else None
        account = cls(steps.reward, steps.sign, book, Earned.none(len(book)), last)
        if not last:
            account._stay(rows, state[rows], scores[rows])
        return account

    def enter(
        self, rows: Integers, state: Array, scores: Floats, passed: Integers, step: int
    ) -> None:
        entered = self.book[rows, _STEPS] == step  # a step may fall beyond the horizon
        if self.last:
            states = self.last[0].astype(np.result_type(self.last[0], state), copy=False)
            states[rows[entered]], self.last[1][rows[entered]] = state[entered], scores[entered]
            self.last = states, self.last[1]
        else:
            entered[passed] = False
            self._stay(rows[entered], state[entered], scores[entered])

    def closed(self) -> Earned:
        if not self.last:
            return self.earned
        weights = self.book[:, _WEIGHT] * (self.book[:, _FATE] == Fate.ENDED)
        return self.reward.of_rows(*self.last, self.book[:, _PEAK], weights)

    def _stay(self, rows: Integers, state: Array, scores: Floats) -> None:
        weights = self.book[rows, _WEIGHT] * self.book[rows, _STAY]
        more = self.reward.of_rows(state, scores, self.sign * scores, weights)
        self.earned = self.earned.plus(rows, more)


@kernel
def _drawn(rows: Integers, streams: Array, book: Floats, width: int, chance: float) -> Floats:
    """Normals, which are wide with this chance: half the time one of them, and else about two.

    The weights take the likelihood ratio of the whole mixture.
    """
    z, share = np.empty((len(rows), width)), 2 / (width + 1)
    for i, row in enumerate(rows):
        state, kind = uniform(streams[row])
        for j in range(width):
            state, z[i, j] = normal(state)
        if kind < chance:
            state, single = below(state, width)
            for j in range(width):
                state, lot = uniform(state)
                state, u = uniform(state)
                if (j == single) if kind < chance / 2 else (lot < share):
                    z[i, j] = math.copysign(_NEAR + (_FAR - _NEAR) * u, z[i, j])
        one, several = 0.0, 1.0
        for j in range(width):
            ratio = _HEIGHT * math.exp(z[i, j] ** 2 / 2) if _NEAR <= abs(z[i, j]) <= _FAR else 0.0
            one, several = one + ratio, several * (1 - share + share * ratio)
        streams[row] = state
        book[row, _WEIGHT] /= 1 - chance + chance / 2 * (one / width + several)
    return z


@kernel
def _entered(
    rows: Integers,
    scores: Floats,
    ended: Array,
    lasting: Floats,
    holds: Floats,
    book: Floats,
    stays: Floats,
    sign: float,
    level: float,
    within: float,
    timing: bool,
    thresholds: Floats,
) -> tuple[Integers, Integers]:
    """Enter a step in the book. Returns the places of the paths that go on, and that passed."""
    going, passed = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    on = through = 0
    for i, row in enumerate(rows):
        clock = book[row, _CLOCK] + book[row, _STAY] * (holds[i] if timing else 1.0)
        if clock > within:
            continue
        score, over = sign * scores[i], ended[i]
        if within < math.inf:
            over = not timing and clock + lasting[i] > within
        book[row, _CLOCK], book[row, _STAY] = clock, lasting[i]
        book[row, _PEAK] = max(book[row, _PEAK], score)
        book[row, _STEPS] += 1
        if score >= level and not len(thresholds):
            book[row, _FATE], book[row, _ENDED] = _PASSED, over
            passed[through], through = i, through + 1
            continue
        time = book[row, _WEIGHT] * lasting[i]
        book[row, _TIME] += time
        if len(thresholds) and score >= thresholds[0]:
            low, high = 0, len(thresholds)
            while high - low > 1:
                middle = (low + high) >> 1
                low, high = (middle, high) if score >= thresholds[middle] else (low, middle)
            stays[row, low] += time
        going[on] = i
        on += not over
    return going[:on], passed[:through]


@kernel
def _spared(rows: Integers, streams: Array, book: Floats, paces: float) -> Array:
    """Russian roulette among long paths of little weight, which would hold up all the others."""
    spared = np.ones(len(rows), np.bool_)
    for i, row in enumerate(rows):
        if book[row, _WEIGHT] * paces**2 < 0.1:
            streams[row], lot = below(streams[row], 8)
            spared[i] = lot == 0
            book[row, _WEIGHT] *= 8 * spared[i]
    return spared
