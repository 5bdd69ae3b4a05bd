"""What the workers hold for a process."""

from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats
from distrare.model.context import Context, Witness
from distrare.model.paths import Switch
from distrare.model.process import Process


@dataclass(frozen=True)
class Cycles:
    """A process as the methods see it: the score is negated where `sign` is -1."""

    process: Process
    sign: float = 1.0

    def identity(self) -> dict[str, object]:
        return self.process._identity() | {"tail": "upper" if self.sign > 0 else "lower"}

    def probe(self, context: Context) -> Floats:
        paths = self.process._simulate(8, Switch(), context.seed(), context)
        sums = [paths.scores, paths.durations, paths.draws.reshape(len(paths.scores), -1).sum(1)]
        return np.concatenate([np.add.reduceat(part, paths.ends[:-1]) for part in sums])

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        return self.sign * self.process._replay(witness.x)
