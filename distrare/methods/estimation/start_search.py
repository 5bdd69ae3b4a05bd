"""The search for a law that is wide enough for the event to be common, and no wider."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import or_

import numpy as np

from distrare import tuning
from distrare.algorithms.cooling import at_the_start, ladders
from distrare.arrays import Array
from distrare.methods.protocol import Engine, spread
from distrare.model.target import Target
from distrare.model.tempered import Cooling, Start


@dataclass
class StartSearch:
    """It climbs each ladder from one of the `rungs`, and has done so up to the one called `ladder`.

    Each had its `best` rung, at which these `hits` were drawn. The score `failed` on some states.
    """

    cooling: Cooling
    rungs: list[int]
    ladder: int = 0
    best: dict[int, int] = field(default_factory=dict)
    hits: dict[int, Array] = field(default_factory=dict)
    failed: Array | None = None

    @classmethod
    def of(cls, cooling: Cooling, earlier: "StartSearch | None" = None) -> "StartSearch":
        """After an `earlier` one for a larger event, whose lower rungs need no second try."""
        if not earlier:
            return cls(cooling, [0] * len(ladders(cooling.parts)))
        return cls(cooling, [earlier.best.get(k, rung) for k, rung in enumerate(earlier.rungs)])

    @property
    def is_done(self) -> bool:
        return self.ladder == len(self.rungs)

    @property
    def starts(self) -> list[Start]:
        """The best of each ladder that has met the event."""
        rungs = ladders(self.cooling.parts)
        return [rungs[ladder][rung] for ladder, rung in self.best.items()]

    @property
    def found(self) -> Cooling:
        """From a start that is as wide as all of those."""
        return replace(self.cooling, start=reduce(or_, self.starts or [self.cooling.start]))

    def run(self, target: Target, engine: Engine) -> Iterator[None]:
        rungs = ladders(self.cooling.parts)
        while not self.is_done:
            ladder, rung = self.ladder, self.rungs[self.ladder]
            if rung >= len(rungs[ladder]):
                self.ladder += 1
                continue
            count = engine.budget.allot(tuning.RUNG, target.cheap, least=tuning.FEW_SURVIVORS)
            if not engine.budget.affords(count):
                return
            cooling = replace(self.cooling, start=rungs[ladder][rung])
            blocks = spread(partial(at_the_start, cooling), count, target.batch, ladder, rung)
            states = np.concatenate([*engine.map(blocks)])
            hits = states[~(failed := np.isnan(cooling.scores(states)))]
            if failed.any() and self.failed is None:
                self.failed = states[failed]
            if len(hits) > len(self.hits.get(ladder, ())):
                self.best[ladder], self.hits[ladder] = rung, hits
            self.rungs[ladder] += 1 if target.cheap else 2  # too wide a start costs only time
            self.ladder += len(hits) >= max(
                tuning.START_SHARE * count, min(tuning.START_HITS, count / 3)
            )
            yield
