"""Legs of a simulator, one path after another."""

import contextlib
import math
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distrare.arrays import Floats
from distrare.errors import InputError, ScoreError
from distrare.model.calling import FAILURES, pass_on_a_stop
from distrare.model.cloning import Cloner, Cloning, Packed
from distrare.model.context import Context, Witness
from distrare.model.legs import Fate, Leg, Outcome, Particles, Starts, Trace, rescored
from distrare.model.rewards import Earned, Reward
from distrare.model.simulator import Simulator

MOST_ADVANCES = 100_000  # of a path with no horizon
_PROBED_PATHS, _PROBED_ADVANCES = 3, 6
_TO_THE_FORK, _BEYOND_THE_FORK = 12, 5000  # advances at most, in an inspection
_PLAIN = frozenset([float, int, bool, np.float64, np.int64])
_ONE_GENERATOR = "Make every draw from the rng that start and advance are given."


class Place(NamedTuple):
    """A state after so many advances, with the path's highest score."""

    state: Any
    age: int
    peak: float
    ended: bool


@dataclass(frozen=True)
class Inspection:
    """How states can be cloned, whether an advance `drew` from the rng, and its time."""

    cloning: Cloning
    drew: bool
    seconds: float


def identical_clones() -> InputError:
    return InputError(
        "The simulator's advance never draws from its rng, so clones of a path would be identical. "
        f"It may have a generator of its own. {_ONE_GENERATOR} If only start is random, write it "
        "as a Model."
    )


def unrepeatable() -> InputError:
    return InputError(
        "A replay of a path differs from the path. The simulator draws from a generator of its "
        f"own, or keeps something outside the state that start makes. {_ONE_GENERATOR}"
    )


@dataclass(frozen=True)
class Advances:
    """A simulator as the methods see it. If `sending`, survivors' states go to other blocks."""

    simulator: Simulator
    sign: float
    within: float = math.inf
    cloning: Cloning = Cloning.REPLAY
    sending: bool = False
    reward: Reward | None = None

    @property
    def resources(self) -> dict[str, float]:
        return self.simulator.resources

    @cached_property
    def cloner(self) -> Cloner:
        return Cloner()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cloner"}

    def identity(self) -> dict[str, Any]:
        own = {"of": self.reward.of is not None} if self.reward else {}
        return {"simulator": True, "tail": "upper" if self.sign > 0 else "lower"} | own

    def probe(self, context: Context) -> Floats:
        scores = np.zeros((_PROBED_PATHS, _PROBED_ADVANCES + 1))
        values: list[Floats] = []
        with _explained():
            for row in scores:
                place, seen = self._scores(context.seed(), _PROBED_ADVANCES, context)
                row[: len(seen)] = seen
                values += [self.reward.probe(place.state, None)] if self.reward else []
        context.usage.evaluations += _PROBED_PATHS
        return np.concatenate([scores.ravel(), *values])

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        return rescored(witness, self, context)

    def run(
        self, legs: list[Leg], starts: Starts, context: Context, trace: Trace | None = None
    ) -> Outcome:
        level, rows, arrived, earned = legs[-1].level, [], [], [Earned.none(0)]
        line, watch = _Line(self, legs, context), trace.add if trace else None
        parents = [None] * len(starts) if starts.particles is None else starts.parents.tolist()
        with _explained():
            for stream, weight, parent in zip(
                starts.streams.tolist(), starts.weights, parents, strict=True
            ):
                context.poll()
                first = None if parent is None else line.clone(starts.particles, parent)
                place = self.walk(first, stream, level, self.within, context, watch)
                rows.append((place.peak, place.age - (first.age if first else 0)))
                if place.peak >= level:
                    arrived.append(place._replace(state=self._kept(place.state)))
                if self.reward:
                    earned.append(self._earned(self.reward, place, level, weight))
        peaks, steps = np.reshape(rows, (-1, 2)).T.copy()
        if not trace:
            context.usage.evaluations += len(starts)
            context.usage.steps += int(steps.sum())
        passed, none = peaks >= level, np.zeros((len(starts), 0))
        ages, ended = np.reshape([(place.age, place.ended) for place in arrived], (-1, 2)).T.copy()
        objects = np.fromiter((place.state for place in arrived), object, len(arrived))
        trails = starts.trails(np.flatnonzero(passed))
        survivors = Particles(trails, peaks[passed], ages, 0 * ages, ended, none[passed], objects)
        fates = np.where(passed, Fate.PASSED, Fate.ENDED).astype(np.int8)
        counts, sums = steps.astype(np.int64), Earned.joined(earned) if self.reward else None
        return Outcome(fates, peaks, starts.weights, counts, 0 * steps, none, survivors, sums)

    def _earned(self, reward: Reward, place: Place, level: float, weight: float) -> Earned:
        if place.peak >= level and level < math.inf:
            return Earned.none(1)
        return reward.of_one(place.state, self.simulator.score(place.state), place.peak, weight)

    def walk(
        self,
        place: Place | None,
        stream: float,
        level: float,
        until: float,
        context: Context,
        watch: Callable[[float, float, Any], None] | None = None,
    ) -> Place:
        """From a place, or else a new start, to the level, the path's end or the age `until`."""
        simulator, rng, sign = self.simulator, self.cloner.rng, self.sign
        advance, score, ends = simulator.advance, simulator.score, simulator.ends
        self.cloner.seed(stream)
        if place is None:
            state = simulator.start(rng)
            place = Place(state, 0, sign * _checked(value := score(state), state), False)
            if watch:
                watch(0, value, state)
        (state, age, peak, ended), last = place, MOST_ADVANCES if until == math.inf else until
        while not (ended or peak >= level or age >= last):
            state = advance(state, rng)
            age += 1
            if state is None:
                raise InputError("The simulator's advance returned None. Return the next state.")
            value = score(state)
            if type(value) not in _PLAIN:
                value = _checked(value, state)
            if not sign * value <= peak:
                peak = sign * (float(value) if value == value else _checked(value, state))
            ended = ends is not None and ends(state)
            if watch:
                watch(age, value, state)
            if not age & 15:
                context.poll()
        if age >= last != until and not (ended or peak >= level):
            raise InputError(
                f"A path did not end within {last:,} advances. Check the simulator's ends, or give "
                "a horizon as within."
            )
        return Place(state, age, peak, bool(ended))

    def inspect(self, context: Context) -> Inspection:
        """Go on to the end from a fork in one path, in each way that a state can be had again."""
        first, second, cloner = context.seed(), context.seed(), self.cloner

        def onward(place: Place) -> int:
            """A digest of the scores that follow."""
            digest = 0

            def watch(age: float, score: float, state: Any) -> None:
                nonlocal digest
                digest = hash((digest, age, float(score)))

            self.walk(place, second, math.inf, min(_BEYOND_THE_FORK, self.within), context, watch)
            return digest

        def is_true(clone: Callable[[Any], Any]) -> bool:
            place = self._scores(first, middle, context)[0]
            try:
                kept = clone(place.state)
                onward(place)  # what a copy shares with its original has now changed
                return onward(place._replace(state=cloner.copy(kept))) == expected
            except Exception:
                return False

        def sent(state: Any) -> Any:
            return cloner.unpack(cloner.pack(state) or Packed())

        with _explained():
            began = time.perf_counter()
            place, scores = self._scores(first, 2 * _TO_THE_FORK, context)
            seconds, middle = (time.perf_counter() - began) / len(scores), place.age // 2
            replays = []
            for _ in range(2):
                place, seen = self._scores(first, middle, context)
                replays.append((seen, expected := onward(place)))
            if replays != 2 * [(scores[: middle + 1], expected)]:
                raise unrepeatable()
            copies = is_true(cloner.copy)
            cloning = Cloning(copies + (copies and is_true(sent)))
            return Inspection(cloning, self._draws(first, context), seconds)

    def _draws(self, stream: float, context: Context) -> bool:
        """Whether any advance of a path takes from the generator."""
        place, bits = self.walk(None, stream, math.inf, 0, context), self.cloner.rng.bit_generator
        self.cloner.seed(stream)
        fresh, last = bits.state, min(self.within, MOST_ADVANCES)
        while not place.ended and place.age < last:
            place = self.walk(place, stream, math.inf, min(2 * place.age + 1, last), context)
            if bits.state != fresh or place.peak == math.inf:
                return True
        return False

    def _scores(self, stream: float, until: float, context: Context) -> tuple[Place, list[float]]:
        seen: list[float] = []
        until = min(until, self.within)
        place = self.walk(None, stream, math.inf, until, context, lambda *row: seen.append(row[1]))
        return place, seen

    def _kept(self, state: Any) -> Any:
        if self.cloning < Cloning.PACK:
            return None
        return self.cloner.pack(state) if self.sending else state


@dataclass
class _Line:
    """Clones of particles. One with no state at hand is replayed from its latest kept ancestor.

    Relatives come one after another, so only the `places` along one `trail` are kept.
    """

    dynamics: Advances
    legs: list[Leg]
    context: Context
    trail: list[float] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    parent: int = -1
    held: Place | None = None

    def clone(self, particles: Any, parent: int) -> Place:
        score = float(particles.scores[parent])
        if parent != self.parent:
            self.parent, self.held = parent, None
            if self.dynamics.cloning:
                with contextlib.suppress(_NoCopy):
                    self.held = self._original(particles, parent)
        with contextlib.suppress(_NoCopy):
            if self.held and self.held.peak == score:
                return self._copy(self.held)
        place = None
        for stream, leg in zip(particles.trails[parent].tolist(), self.legs, strict=False):
            place = self._walk(place, stream, leg)
        if place is None or place.peak != score:
            raise unrepeatable()
        return place

    def _original(self, particles: Particles, parent: int) -> Place:
        if particles.objects is not None and (state := particles.objects[parent]) is not None:
            state = self.dynamics.cloner.unpack(state) if type(state) is Packed else state
            marks = (particles.clock, particles.scores, particles.ended)
            age, score, ended = (float(mark[parent]) for mark in marks)
            return Place(state, int(age), score, bool(ended))
        trail, shared = particles.trails[parent].tolist(), 0
        while shared < len(self.places) and self.trail[shared] == trail[shared]:
            shared += 1
        self.trail, self.places = trail, self.places[:shared]
        for stream, leg in zip(trail[shared:], self.legs[shared:], strict=False):
            place = self._copy(self.places[-1]) if self.places else None
            self.places.append(self._walk(place, stream, leg))
        return self.places[-1]

    def _walk(self, place: Place | None, stream: float, leg: Leg) -> Place:
        return self.dynamics.walk(place, stream, leg.level, self.dynamics.within, self.context)

    def _copy(self, place: Place) -> Place:
        """A state may come to hold what cannot be copied, or what its clones have changed."""
        dynamics = self.dynamics
        try:
            state = dynamics.cloner.copy(place.state)
        except Exception:
            raise _NoCopy from None
        if (
            state is not place.state
            and dynamics.sign * dynamics.simulator.score(state) != place.peak
        ):
            raise _NoCopy
        return Place(state, *place[1:])


class _NoCopy(Exception):
    pass


def _checked(value: Any, state: Any) -> float:
    try:
        number = float(np.asarray(value).item() - 0)  # so that text is refused
    except (TypeError, ValueError):
        raise InputError(f"The simulator's score returned {value!r:.80}, not a number.") from None
    if math.isnan(number):
        raise ScoreError(f"The simulator's score gave NaN for the state {state!r:.200}.")
    return number


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """The traceback goes in the message, so that it reads the same from a remote worker."""
    try:
        yield
    except (InputError, ScoreError):
        raise
    except FAILURES as error:
        pass_on_a_stop(error)
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
        text = "".join(traceback.format_list(frames) + traceback.format_exception_only(error))
        calls = "It is called as start(rng), advance(state, rng), score(state) and ends(state)."
        raise ScoreError(f"The simulator raised an exception:\n{text}{calls}") from None
