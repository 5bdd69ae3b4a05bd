"""Cuts of a weighted graph."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import below, exponential, inline, kernel, seed_from
from distrare.errors import InputError
from distrare.inputs.spaces import Bits, Choices, Partitions
from distrare.model.protocols import Bound
from distrare.model.search import SearchModel
from distrare.problems.instance_data import numbers, rows, stamped, tamed, usual_size

_FROZEN = 1e3  # times the median weight
MAX_NODES = 100_000
MAX_PARTS = 256
_SWEEPS = 100


def max_cut(
    weights: Any, parts: int | None = None, *, sizes: Sequence[int] | None = None
) -> SearchModel:
    """The total weight of the edges between different parts (de Boer et al. 2005, section 3.1).

    ``x[i]`` is the part of node `i`, from 0. With fixed sizes, `minimize` partitions the graph.

    Parameters
    ----------
    weights : array_like or sparse matrix, shape (n, n)
        Symmetric, and of either sign. The diagonal is ignored. At most 100,000 nodes.
    parts : int, optional
        The number of parts, from 2, the default, to 256.
    sizes : sequence of int, optional
        The number of nodes in each part.
    """
    graph = sparse.csr_array(
        weights if sparse.issparse(weights) else numbers("weights", weights, 2)
    )
    n = whole_number("The number of nodes", graph.shape[0], 2, MAX_NODES)
    if graph.nnz:
        numbers("The nonzero weights", graph.data, 1)
    graph = graph.astype(float)
    if graph.shape != (n, n) or abs(graph - graph.T).max() > 1e-12 * abs(graph).max():
        raise InputError(
            f"weights must be a symmetric matrix; this one of shape {graph.shape} is not. If it "
            "lists each edge once, pass weights + weights.T."
        )
    upper = sparse.triu(graph, 1)
    graph = sparse.csr_array(upper + upper.T)
    graph.sort_indices()
    inputs: Any
    if sizes is None:
        parts = whole_number("parts", 2 if parts is None else parts, 2, MAX_PARTS)
        inputs = Bits(n) if parts == 2 else Choices(n, parts)
    else:
        inputs = Partitions(sizes)
        if inputs.n != n or parts not in (None, len(inputs.sizes)):
            raise InputError(f"sizes must deal all {n} nodes into the parts, but are {sizes}.")
        parts = whole_number("The number of sizes", len(inputs.sizes), 2, MAX_PARTS)
    edges = graph.indptr.astype(np.int64), graph.indices.astype(np.uint32), graph.data
    cuts = _Cuts(*edges, parts, sizes is not None)
    return stamped(SearchModel(inputs, cuts.weight, search=cuts), *edges, parts)


@dataclass(frozen=True)
class _Cuts:
    """Its search reheats a cut by a random amount and anneals it."""

    starts: Integers
    ends: Array
    weights: Floats
    parts: int
    fixed: bool

    def weight(self, x: Array) -> Floats:
        parts = np.ascontiguousarray(self._rows(x).T, dtype=np.uint8)
        return _weights(self.starts, self.ends, self.weights, parts)

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator) -> Array:
        cuts = self._rows(x)
        weights = tamed(self.weights if bound.above else -self.weights)
        # A random graph freezes at about half the spread of the pull on one node.
        # An edge that only forbids a choice is frozen from the start.
        usual = weights[np.abs(weights) <= _FROZEN * usual_size(weights, len(weights))]
        spread = math.sqrt(np.square(usual).sum() / cuts.shape[1])
        for cut in cuts:
            heat = spread * rng.uniform(0.05, 0.5)
            _anneal(
                seed_from(rng), cut, self.starts, self.ends, weights, self.parts, self.fixed, heat
            )
        return cuts

    def _rows(self, x: Array) -> Integers:
        return rows(x, len(self.starts) - 1, self.parts)


@kernel
def _weights(starts: Integers, ends: Array, weights: Floats, parts: Array) -> Floats:
    """`parts` has a column for each cut, so that one edge is tested in many cuts at once."""
    totals = np.zeros(parts.shape[1])
    for node in range(len(parts)):
        for edge in range(starts[node], starts[node + 1]):
            other, weight = ends[edge], weights[edge]
            if other > node:
                break
            for cut in range(len(totals)):
                totals[cut] += weight if parts[node, cut] != parts[other, cut] else 0.0
    return totals


@kernel
def _anneal(
    state: np.uint64,
    cut: Integers,
    starts: Integers,
    ends: Array,
    weights: Floats,
    parts: int,
    fixed: bool,
    heat: float,
) -> None:
    n = len(cut)
    pull = np.zeros((parts, n))  # the weight from each part to each node
    for node in range(n):
        _spread(pull[cut[node]], starts, ends, weights, node, 1.0)
    for sweep in range(_SWEEPS):
        temperature = heat * max(1 - sweep / (_SWEEPS - 4), 0.0)
        for node in range(n):
            old, other = cut[node], node
            if fixed:
                state, other = below(state, n)
                new = cut[other]
                if new == old:
                    continue
            else:
                state, new = below(state, parts - 1)
                new += new >= old
            gain = pull[old, node] - pull[new, node]
            if fixed:
                gain += pull[new, other] - pull[old, other]
                gain += 2 * _between(starts, ends, weights, node, other)
            state, slack = exponential(state)
            if gain + temperature * slack >= 0:
                for k in range(1 + fixed):
                    mover, part = (other, old) if k else (node, new)
                    _spread(pull[cut[mover]], starts, ends, weights, mover, -1.0)
                    _spread(pull[part], starts, ends, weights, mover, 1.0)
                    cut[mover] = part


@inline
def _spread(
    pull: Floats, starts: Integers, ends: Array, weights: Floats, node: int, sign: float
) -> None:
    for edge in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
        pull[ends[edge]] += sign * weights[edge]


@kernel
def _between(starts: Integers, ends: Array, weights: Floats, node: int, other: int) -> float:
    low, high = starts[node], starts[node + 1]
    while low < high:
        middle = (low + high) // 2
        if ends[middle] == other:
            return float(weights[middle])
        low, high = (middle + 1, high) if ends[middle] < other else (low, middle)
    return 0.0
