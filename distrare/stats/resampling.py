"""Systematic resampling, and a bounded sample that is drawn by weight from all blocks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel, seed_from, uniform

_ROWS = 1000
_NUMBERS = 2**20


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """`count` indices in rising order, each appearing in proportion to its weight."""
    totals = np.cumsum(weights)
    points = (rng.random() + np.arange(count)) * (totals[-1] / count)
    return np.asarray(np.searchsorted(totals[:-1], points, side="right"))


def systematic_by_group(sizes: Integers, count: int, rng: np.random.Generator) -> Integers:
    """`count` indices from each run of equally weighted items with these sizes."""
    places = (rng.random((len(sizes), 1)) + np.arange(count)) * (sizes[:, None] / count)
    places = np.minimum(places.astype(np.int64), sizes[:, None] - 1)
    return np.asarray(places + (np.cumsum(sizes) - sizes)[:, None]).ravel()


def capacity(dimension: int) -> int:
    """How many rows of this width a result keeps."""
    return min(_ROWS, max(_NUMBERS // dimension, 10))


@dataclass(frozen=True)
class Offer:
    """Rows of equal weight that stand for `count` samples with a total weight.

    The rows are shuffled, and the `seed` picks their slots in a `Reservoir`. It comes from the
    block, since making a stream would double the coordinator's work for each block.
    """

    rows: Array
    log_weight: float
    count: int
    seed: int = 0

    @classmethod
    def of(cls, rows: Array, log_weights: Floats, order: int, rng: np.random.Generator) -> "Offer":
        """A block's offer. The later its `order` among the blocks, the fewer rows can be taken."""
        if not np.isfinite(log_weights).any():
            return cls(rows[:0], -math.inf, 0)
        most = capacity(rows.shape[1])
        quota = min(most, len(rows), 2 * most // (order + 1) + 16)
        weights = np.exp(log_weights - (top := log_weights.max()))
        chosen, log_weight = systematic(weights, quota, rng), float(top + np.log(weights.sum()))
        return cls(rows[rng.permutation(chosen)], log_weight, len(rows), int(seed_from(rng)))

    @classmethod
    def merged(cls, offers: list["Offer"], order: int, rng: np.random.Generator) -> "Offer":
        """One offer for the parts of a block."""
        offers = [offer for offer in offers if offer.count] or offers[:1]
        if len(offers) == 1:
            return offers[0]
        sizes = [len(offer.rows) for offer in offers]
        log_weights = np.repeat([offer.log_weight for offer in offers] - np.log(sizes), sizes)
        merged = cls.of(np.concatenate([offer.rows for offer in offers]), log_weights, order, rng)
        return replace(merged, count=sum(offer.count for offer in offers))

    def mapped(self, function: Callable[[Array], Array]) -> "Offer":
        return replace(self, rows=function(self.rows)) if self.count else self


@dataclass
class Reservoir:
    """Each slot holds a row of each offer with probability proportional to its weight."""

    slots: Array | None = None
    log_weight: float = -math.inf
    count: int = 0

    def add(self, offer: Offer) -> None:
        if not offer.count:
            return
        if self.slots is None:
            dimension = offer.rows.shape[1]
            self.slots = np.empty((capacity(dimension), dimension), offer.rows.dtype)
        self.log_weight = float(np.logaddexp(self.log_weight, offer.log_weight))
        self.count += offer.count
        share = math.exp(offer.log_weight - self.log_weight)
        if len(taken := _taken(np.uint64(offer.seed), len(self.slots), share)):
            self.slots[taken] = offer.rows.take(np.arange(len(taken)), axis=0, mode="wrap")

    @property
    def rows(self) -> Array | None:
        return None if self.slots is None else self.slots[: self.count]


@kernel
def _taken(state: np.uint64, slots: int, share: float) -> Integers:
    taken, count = np.empty(slots, np.int64), 0
    for slot in range(slots):
        state, u = uniform(state)
        taken[count] = slot
        count += u < share
    return taken[:count]
