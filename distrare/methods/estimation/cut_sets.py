"""What a result says of a system's faults: its cut sets, and each part's importance."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.repair import minimal_sets
from distrare.arrays import Array, Floats, log_sum
from distrare.families.cut_sets import shrunk
from distrare.inputs.cut_sets import CutSets
from distrare.inputs.parts import Parts
from distrare.methods.budget import Goal
from distrare.methods.protocol import Engine, slices
from distrare.model.context import Usage
from distrare.model.target import Target

_CLEAR = 3  # standard errors
_RELATED = 4  # distinct samples that count as one


def repaired(
    met: CutSets, states: Array, level: float | None, target: Target, engine: Engine
) -> CutSets:
    """With the minimal sets of some of the states, as far as the budget allows."""
    parts = target.parts
    states = np.unique(states[:, : parts.words], axis=0)
    # Groups of needless faults go together, and each of the others takes a few tries.
    faults = int(parts.unpacked(states).sum(axis=1).max(initial=0))
    most = min(3 * faults + 1, tuning.LONGEST_REPAIR)
    count = engine.budget.allot(tuning.REPAIRED, target.cheap, most)
    states = states[engine.rng().permutation(len(states))[:count]]
    size = target.model.block_size
    found = engine.map(slices(partial(minimal_sets, parts, level, most), states, size))
    return CutSets.of(chain(met.sets, *found), parts)


def causes(target: Target, known: CutSets, samples: Array) -> dict[str, Any]:
    """A result's fields. The samples that hold a `known` set are stood for by those sets."""
    parts, names = target.parts, target.inputs.names
    sets, logs = known.sets, known.log_probabilities(parts)
    columns = [[names[j] for j in sorted(parts.columns[[*own]])] for own in sets]
    schema = pa.schema({"inputs": pa.list_(pa.string()), "probability": pa.float64()})
    fields: dict[str, Any] = {"cut_sets": pa.table([columns, np.exp(logs)], schema=schema)}
    bits = parts.bits(samples)
    inside = known.held(bits, parts) > 0
    sizes = (1 - inside.mean()) * _criticality(bits[~inside], parts)
    if inside.any():
        each = np.repeat(np.exp(logs - log_sum(logs)), np.diff(known.starts))
        sizes += inside.mean() * np.bincount(known.faults, each, len(parts))
    if sets and sizes.any():
        shares = np.bincount(parts.columns, sizes / sizes.sum(), len(names))
        fields["importance"] = pa.table({"input": names, "share": shares})
        fields["design_point"] = parts.inputs(parts.of_sets(sets[:1]))[0]
    return fields


def _criticality(bits: Array, parts: Parts) -> Floats:
    """How often each fault is there, beyond its own chance.

    Parts of one chance differ only as far as that is more than noise. Thousands of idle ones would
    outweigh the causes by chance, so what is not clear counts as 0.
    """
    if not len(bits):
        return np.zeros(len(parts))
    seen, worth = parts.unpacked(bits).mean(axis=0), len(np.unique(bits, axis=0)) / _RELATED
    chances, (_, kinds, counts) = parts.chances, np.unique(parts.chances, False, True, True)
    clear = seen > chances + _CLEAR * np.sqrt(chances / worth)
    for kind in np.flatnonzero(counts > 2):
        if (own := (kinds == kind) & clear).any():
            seen[own] = shrunk(seen[own], seen[own].mean(), worth)
    return np.asarray(clear * (seen - chances) / (1 - chances))


@dataclass
class CutSetState:
    met: CutSets | None = None


@dataclass(frozen=True)
class SampledCutSets:
    """A `Side` that repairs some of a result's samples, where its method has met no cut sets."""

    target: Target

    label = "finding cut sets"
    renewed = False

    @classmethod
    def of(cls, target: Target) -> list["SampledCutSets"]:
        return [cls(target)] * (target.parts.are_binary and not target.model.noisy)

    def reserve(self, goal: Goal) -> float:
        return 0.0

    def effort(self, own: int) -> float:
        return math.inf

    def start(self) -> CutSetState:
        return CutSetState()

    def run(self, state: CutSetState, answer: Callable[[], Any], engine: Engine) -> Iterator[None]:
        if not state.met and (result := answer()).cut_sets is None and len(result.samples):
            bits, level = self.target.parts.bits(result.samples), self.target.sign * result.level
            state.met = repaired(CutSets(), bits, level, self.target, engine)
            yield

    def amend(self, state: CutSetState, result: Any, usage: Usage) -> Any:
        if result.cut_sets is not None or not state.met or not len(result.samples):
            return result
        return replace(result, **causes(self.target, state.met, result.samples))
