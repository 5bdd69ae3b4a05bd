"""A level in two passes: the workers send their top scores, and then whatever the level needs."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from distrare.methods.protocol import Block, Engine
from distrare.stats.quantiles import Top


@dataclass
class Held:
    """Samples with `scores`, which stay on the workers until `Engine.release`.

    `top` has the `rank` highest scores of them all, and `blocks` the highest of each block.
    """

    engine: Engine
    rank: int
    blocks: list[tuple[Block, float]] = field(default_factory=list)
    lowest: float = math.inf
    top: Top = field(init=False)

    def draw(self, blocks: Iterable[Block]) -> "Held":
        """Run these blocks too."""
        self.top = Top.merged(self._tops(blocks), self.rank)
        return self

    def again(self, summarise: Callable[..., Any], level: float = -math.inf) -> list[Any]:
        """Another summary of each block that reaches a level."""
        blocks = (block.again(summarise) for block, highest in self.blocks if highest >= level)
        return [*self.engine.map(blocks)]

    def _tops(self, blocks: Iterable[Block]) -> Iterator[Top]:
        if self.blocks:
            yield self.top
        kept = [replace(block, summarise=partial(_top, self.rank)) for block in blocks]
        for block, (top, lowest) in zip(kept, self.engine.map(kept), strict=True):
            self.blocks.append((block, top.scores[0]))
            self.lowest = min(self.lowest, lowest)
            yield top


def _top(rank: int, problem: Any, sample: Any) -> tuple[Top, float]:
    return Top.of(sample.scores, rank), float(sample.scores.min())
