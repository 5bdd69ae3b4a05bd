"""Running a method's blocks on the coordinator, so that only their calls go to the workers.

Chains on discrete inputs often propose the same state, and workers that run them side by side would
each pay for it. Here all chains take a step together, and only the distinct states go out, as a
round. The store of calls answers those that an earlier round has paid for.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Array, Floats
from distrare.methods.protocol import Block, Engine, Key, Task, slices
from distrare.methods.worker import Worker
from distrare.model.context import Context, Usage
from distrare.model.outputs import Limit
from distrare.model.scoring import Caller
from distrare.model.target import Target

_ROUND = 1024  # samples or chains in a block, whose calls are made side by side


class Host:
    """A `Runner` for blocks of its `target`, whose calls go to the workers of another engine."""

    def __init__(self, target: Target, engine: Engine) -> None:
        model = copy.copy(target.model)
        model.vectorized, model.block_size, model._host = False, _ROUND, self._called
        self.target, self.entropy = replace(target, model=model), engine.runner.entropy
        self.engine = Engine(self, engine.goal, engine.prefix)
        self._outer, self._size = engine, target.model.block_size
        self._worker, self._rounds = Worker(self.target, self.entropy), itertools.count()
        self._key: Key = ()

    @property
    def usage(self) -> Usage:
        return self._outer.runner.usage

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        for block in blocks:
            self._key, self._rounds = block.key, itertools.count()
            summary, usage = self._worker.run(block, lambda: None)
            self.usage.add(replace(usage, evaluations=0, faults=0))  # the rounds have counted those
            yield summary

    def release(self) -> None:
        self._worker.release()

    def calls(self) -> pa.Table | None:
        return self._outer.calls

    def _called(self, caller: Caller, x: Array) -> Floats:
        distinct, places = np.unique(x, axis=0, return_inverse=True)
        task = partial(_outputs, caller.strict, caller.limits)
        blocks = slices(task, distinct, self._size, *self._key, next(self._rounds))
        outputs = [np.empty((0, len(caller.limits) or 1)), *self._outer.map(blocks)]
        return np.asarray(np.concatenate(outputs)[places.ravel()])


def _outputs(
    strict: bool, limits: tuple[Limit, ...], x: Array, target: Target, context: Context
) -> Floats:
    context.usage.evaluations += len(x)
    with np.errstate(all=None if strict else "ignore"):
        return Caller(target.model, context, strict, limits, target.labels)(x)


def hosted(engine: Engine, problem: Any, task: Task, *key: int) -> Any:
    """Run one block here, with a context that can delegate its calls to the workers."""
    rounds = itertools.count()

    def delegate(tasks: Iterable[Task]) -> Iterator[Any]:
        number = next(rounds)
        return engine.map(Block((*key, number, i), own) for i, own in enumerate(tasks))

    return task(problem, Context(engine.rng(*key), delegate=delegate))
