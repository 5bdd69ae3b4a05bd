"""The contract between a method and whoever runs it.

A method is a generator over a state. It asks the `Engine` for blocks of work, folds their
summaries into the state, and yields wherever the state is worth saving. Three rules make the
answer the same to the bit on any cluster, and after any resume:

1. A block is a pure function of the problem, its own arguments and the stream named by its key.
2. Keys and sizes follow from the settings and the state, never from the cluster or the clock.
3. The state changes only between the last summary received and the next yield. The engine may
   raise at any call to stop the run, and `run` must pick up again from the state alone.

A state is a tree of dataclasses that have a tag in `runtime.tags`, lists, tuples, dicts, NumPy
arrays, numbers, strings and None.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.methods.budget import Budget, Goal
from distrare.model.context import Context, Usage, Witness
from distrare.results.base import Result
from distrare.results.text import percent

State = TypeVar("State")
Key = tuple[int, ...]
Blocks = Iterator["Block"]
Task = Callable[[Any, Context], Any]

LONGEST_BLOCK = 16  # pieces
_BLOCKS_OF_A_LENGTH, _SHORT_BLOCKS = 64, 448


@dataclass(frozen=True)
class Block:
    """One unit of work: ``task(problem, context)``, with the stream that `key` names.

    Without `summarise`, the task's value is the summary. With it, the value stays on the worker
    until `Engine.release`, and the summary is ``summarise(problem, value)``. A summary that is
    `saved` goes into checkpoints until the state has taken it in.
    """

    key: Key
    task: Task
    summarise: Callable[[Any, Any], Any] | None = None
    repeat: bool = False
    saved: bool = False

    def again(self, summarise: Callable[[Any, Any], Any]) -> "Block":
        """Another summary of the same value, from the cache or redone. It is not counted."""
        return replace(self, summarise=summarise, repeat=True)


@dataclass(frozen=True)
class Progress:
    """A line for people, the share of the work done and relative error where known."""

    text: str
    fraction: float | None = None
    error: float | None = None

    @classmethod
    def at(cls, error: float, method: str, goal: Goal) -> "Progress":
        return cls(f"{method}, error {percent(error)}", goal.share_done(error), error)


class Runner(Protocol):
    """The coordinator's side of an engine."""

    entropy: int

    @property
    def usage(self) -> Usage: ...

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]: ...

    def release(self) -> None: ...

    def calls(self) -> pa.Table | None: ...


def pieces(total: int, size: int) -> Iterator[int]:
    """Cut `total` into pieces of `size`, and one smaller if some is left."""
    return (min(size, total - start) for start in range(0, total, size))


def spread(task: Callable[..., Any], count: int, size: int, *key: int, first: int = 0) -> Blocks:
    """Numbered blocks of ``task(size, problem, context)``, whose sizes add up to `count`."""
    return (Block((*key, i), partial(task, n)) for i, n in enumerate(pieces(count, size), first))


def slices(task: Callable[..., Any], items: Any, size: int, *key: int) -> Blocks:
    """Blocks of ``task(part, problem, context)`` for parts of the items, named by their starts."""
    starts = range(0, len(items), size)
    return (Block((*key, i), partial(task, items[i : i + size])) for i in starts)


def lengthening(total: int, size: int, first: int, cheap: bool) -> Iterator[tuple[int, int]]:
    """Cut `total` into blocks that are numbered from `first`. Gives their numbers and sizes.

    The coordinator pays by the block, so a run's later blocks hold several pieces of `size`. Unless
    the score is `cheap` that starts late, when a round still has enough blocks for many workers.
    """
    late, longest = (0, LONGEST_BLOCK) if cheap else (_SHORT_BLOCKS, 2 * LONGEST_BLOCK)
    for order in itertools.count(first):
        if total <= 0:
            return
        share = min(total, size * min(1 + max(order - late, 0) // _BLOCKS_OF_A_LENGTH, longest))
        yield order, share
        total -= share


def stream(entropy: int, key: Key) -> np.random.Generator:
    """The random stream of a key."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(entropy, spawn_key=key)))


@dataclass
class Advice:
    """What a method tells the user as it runs on so many `workers`. No answer may follow it."""

    workers: int = 1
    given: set[str] = field(default_factory=set)

    def give(self, topic: str, text: str) -> None:
        """Once for each topic, however often the method is started."""
        if topic not in self.given:
            self.given.add(topic)
            logging.getLogger("distrare").warning("%s", text)


@dataclass(frozen=True)
class Engine:
    """A method's view of the run."""

    runner: Runner
    goal: Goal
    prefix: Key = ()
    view: Callable[[Any], Any] | None = None
    advice: Advice = field(default_factory=Advice)

    @property
    def evaluations(self) -> int:
        """The evaluations of the whole run so far."""
        return self.runner.usage.evaluations

    @property
    def failures(self) -> int:
        """How many of them have failed."""
        return self.runner.usage.failures

    @property
    def steps(self) -> int:
        """The steps that their paths have taken."""
        return self.runner.usage.steps

    @property
    def calls(self) -> pa.Table | None:
        """Those of a slow score, up to the last yield."""
        return self.runner.calls()

    @property
    def budget(self) -> Budget:
        return Budget(self.goal, lambda: self.evaluations)

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        """Run blocks, reading them lazily, and give their summaries in the blocks' order."""
        return self.runner.map(self._placed(block) for block in blocks)

    def one(self, task: Task, *key: int) -> Any:
        """Run a single block, and give its summary."""
        [summary] = self.map([Block(key, task)])
        return summary

    def release(self) -> None:
        """Let the workers forget the values that they have kept."""
        self.runner.release()

    def rng(self, *key: int) -> np.random.Generator:
        """A stream for the method's own draws, apart from that of any block."""
        return stream(self.runner.entropy, (1, *self.prefix, *key))

    def scope(
        self, *key: int, goal: Goal | None = None, view: Callable[[Any], Any] | None = None
    ) -> "Engine":
        """An engine for a stage of the method, with streams of its own.

        The stage's blocks get ``view(problem)``, computed on the worker, in place of the problem.
        A goal's `max_evaluations` counts from the start of the whole run.
        """
        if view and self.view:
            view = partial(_through, self.view, view)
        goal, prefix = goal or self.goal, self.prefix + key
        return Engine(self.runner, goal, prefix, view or self.view, self.advice)

    def _placed(self, block: Block) -> Block:
        task, summarise = block.task, block.summarise
        if self.view:
            task = partial(_through, self.view, task)
            summarise = summarise and partial(_through, self.view, summarise)
        return Block((0, *self.prefix, *block.key), task, summarise, block.repeat, block.saved)


def _through(view: Callable[[Any], Any], function: Any, problem: Any, *arguments: Any) -> Any:
    return function(view(problem), *arguments)


class Problem(Protocol):
    """What every worker holds; for most verbs, a `Target`."""

    def identity(self) -> dict[str, Any]:
        """JSON values that must not change between a run and its continuation."""

    def probe(self, context: Context) -> Floats:
        """A few evaluations that fail early on a bad model and differ for a changed one."""

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        """Score again a sample that a block reported in its usage, under this name."""


class Method(Protocol[State]):
    """An algorithm with its question and settings.

    `version` rises when an older state could still be read but must not be used. Such a run starts
    again, as one does whose state has classes or fields that no longer exist. A method that wraps
    another also has ``adopt(state)``, which takes in a stored state of that other one.
    """

    @property
    def version(self) -> int: ...

    def identity(self) -> dict[str, Any]:
        """The question and settings, as JSON values. Stopping rules are no part of it."""

    def start(self) -> State: ...

    def run(self, state: State, engine: Engine) -> Iterator[None]:
        """Advance until the engine's goal is met or no more can be done."""

    def progress(self, state: State, goal: Goal) -> Progress: ...

    def result(self, state: State, goal: Goal, usage: Usage) -> Result:
        """The answer so far, from any state that `start` or a yield has left."""


def adopted(method: Method[Any], state: Any) -> Any:
    return method.adopt(state) if hasattr(method, "adopt") else state
