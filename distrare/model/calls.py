"""A slow score's calls: their record, and the store that answers a point once it is paid for."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distrare.arrays import Array

SCORE = "score"  # the output of a score that gives one number
OF = "of"  # the column of a mean's function, and the prefix of its columns if it has several
_GENERATION = 2**18  # calls; the store holds the latest so many, and as many before them
_ENTRIES = 64  # of an array, which count as one more call
_LONGEST_KEY = 64  # bytes; a longer point is known by its digest

Recorded = dict[str, Any]  # a number or a flat array, by name
Labels = tuple[tuple[str, float | str], ...]
Noise = tuple[int, ...]  # where a generator stands
Key = tuple[Labels, bytes, bool, Noise | None]


class Answer(NamedTuple):
    """What a call gave. A noisy one left its generator at `noise`."""

    outputs: Recorded
    seconds: float
    noise: Noise | None
    folder: str | None = None


@dataclass(slots=True)
class Call:
    """One evaluation of the inputs with these `names`, by the score or else by a mean's `of`.

    `labels` has a system's parameters. `noise` has a noisy call's generator, before and after, and
    then its seed. A program's files are kept in the `folder`.
    """

    names: list[str]
    labels: Labels
    x: Array
    outputs: Recorded
    error: str | None
    seconds: float
    of: bool = False
    noise: tuple[Noise, ...] | None = None
    folder: str | None = None

    @property
    def key(self) -> Key:
        return key_of(self.labels, self.x, self.of, self.noise[0] if self.noise else None)

    @property
    def answer(self) -> Answer:
        return Answer(
            self.outputs, self.seconds, self.noise[1] if self.noise else None, self.folder
        )


class Calls:
    """Answers by point. A method never sees it, so it changes no bit and no count of a run."""

    def __init__(self) -> None:
        self._latest: dict[Key, Answer] = {}
        self._earlier: dict[Key, Answer] = {}
        self._size = 0

    def get(self, key: Key) -> Answer | None:
        return self._latest.get(key) or self._earlier.get(key)

    def put(self, key: Key, answer: Answer) -> None:
        if self._size >= _GENERATION:
            self._latest, self._earlier, self._size = {}, self._latest, 0
        self._latest[key] = answer
        self._size += bulk(answer.outputs)


def bulk(outputs: Recorded) -> int:
    """How many plain calls take as much memory."""
    return 1 + sum(len(own) for own in outputs.values() if type(own) is np.ndarray) // _ENTRIES


def answers(calls: Iterable[Call]) -> list[tuple[Key, Answer]]:
    """A failed call has none, since the fault may have been the machine's or a kill's."""
    return [(call.key, call.answer) for call in calls if call.error is None]


def key_of(labels: Labels, x: Array, of: bool = False, noise: Noise | None = None) -> Key:
    point = x.astype(float, copy=False).tobytes()
    if len(point) > _LONGEST_KEY:
        point = hashlib.sha256(point).digest()
    return labels, point, of, noise


def position(rng: np.random.Generator) -> Noise:
    """A noisy call gives the same again only if its generator stands where it stood."""
    generator, state = rng.bit_generator, rng.bit_generator.state
    spawned = getattr(generator.seed_seq, "n_children_spawned", 0)
    return *state["state"].values(), state["has_uint32"], state["uinteger"], spawned


def origin(rng: np.random.Generator) -> Noise:
    seed: Any = rng.bit_generator.seed_seq
    return int(seed.entropy), *map(int, seed.spawn_key)


def restored(noise: tuple[Noise, ...]) -> np.random.Generator:
    """The generator as a noisy call found it."""
    (*before, _, _), _, (entropy, *key) = noise
    advance(
        rng := np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key)), (*before,)
    )
    return rng


def advance(rng: np.random.Generator, noise: Noise) -> None:
    """Leave a generator where a call has left it before."""
    state, increment, spare, bits, spawned = noise
    rng.spawn(spawned - position(rng)[-1])
    own = {"state": {"state": state, "inc": increment}, "has_uint32": spare, "uinteger": bits}
    rng.bit_generator.state = {**rng.bit_generator.state, **own}
