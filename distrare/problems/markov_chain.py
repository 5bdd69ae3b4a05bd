"""Finite Markov chains with costs, in discrete or continuous time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph, csr_array

from distrare.arrays import Floats, Integers
from distrare.checks import whole_number
from distrare.errors import InputError
from distrare.model.chain import MOST_DENSE, Chain
from distrare.model.process import Process
from distrare.problems.instance_data import finite, stamped, within

_MOST_STATES = 100_000
_MOST_TRANSITIONS = 20_000_000


def markov_chain(
    transitions: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    *,
    rates: ArrayLike | None = None,
    start: int = 0,
    max_steps: int = 1_000_000,
) -> Process:
    """A chain of up to 100,000 states, scored by its costs (Rubinstein and Kroese, example 7.13).

    Parameters
    ----------
    transitions : array_like or sparse matrix, shape (k, k)
        The probability of going from each state to each.
    costs : array_like or sparse matrix, shape (k, k) or (k,), optional
        The cost of each transition, or of entering each state. By default, the state's number.
    rates : array_like or sparse matrix, shape (k, k)
        In place of `transitions`, for continuous time: the rate from each state to each other.
        The diagonal has 0, or minus the sum of the rest of its row.
    start : int
        The state, counted from 0, at which cycles start and end. Pick one that is visited often.
    max_steps : int
        The most transitions in a cycle.
    """
    if (transitions is None) == (rates is None):
        raise InputError("Give exactly one of transitions and rates.")
    name, timed = ("transitions", False) if rates is None else ("rates", True)
    matrix = _cells(name, rates if timed else transitions)
    size, starts = matrix.shape[0], matrix.indptr.astype(np.int64)
    rows, targets = np.repeat(np.arange(size), np.diff(starts)), matrix.indices.astype(np.int64)
    weights = (_rates if timed else _probabilities)(matrix.data, rows, targets, size)
    start = whole_number("start", start, 0, size - 1)
    states = _reached(csr_array((weights > 0, targets, starts), matrix.shape), start, name)
    sums = np.bincount(rows, weights, size)
    if not sums[start]:
        raise InputError(f"rates has no way out of the start, state {start}.")
    sums[sums == 0] = 1.0  # of states that no cycle visits
    prices = _prices(costs, rows, targets, size)
    holding = 1 / sums if timed else None
    chain = Chain(weights / sums[rows], starts, targets, prices, holding, states, max_steps)
    if len(weights) == size**2 and not timed:
        return stamped(chain, weights.reshape(size, size), prices.reshape(size, size), start)
    return stamped(chain, weights, prices, start, rows, targets, timed)


def _cells(name: str, given: Any) -> Any:
    """A small dense matrix keeps its zeros, so that it has the same cells at any parameters."""
    if sparse.issparse(given):
        whole_number("The number of states", given.shape[0], 1, _MOST_STATES)
    else:
        within("The number of states", given, _MOST_STATES)
        large = getattr(given, "ndim", 0) == 2 and len(given) > MOST_DENSE
        given = np.asarray(given) if large else finite(name, given, signed=True)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not (size := given.shape[0]):
        raise InputError(f"{name} must be a square matrix, not of the shape {given.shape}.")
    if not sparse.issparse(given) and size <= MOST_DENSE:
        return csr_array(
            (given.ravel(), np.tile(np.arange(size), size), np.arange(size + 1) * size)
        )
    count = given.nnz if sparse.issparse(given) else np.count_nonzero(given)
    whole_number(f"The number of entries of {name}", count, 0, _MOST_TRANSITIONS)
    matrix = csr_array(given, copy=True)
    matrix.sum_duplicates()
    matrix.data = finite(name, matrix.data, signed=True)
    return matrix


def _probabilities(entries: Floats, rows: Integers, targets: Integers, size: int) -> Floats:
    sums, negative = np.bincount(rows, entries, size), entries < 0
    timed = "For a chain in continuous time, give the matrix as rates=."
    if negative.any():
        entry = _entry("transitions", entries, rows, targets, negative)
        raise InputError(f"{entry}, but a probability must not be negative. {timed}")
    if (wrong := np.abs(sums - 1) > 1e-8).any():
        row = int(wrong.argmax())
        raise InputError(f"Row {row} of transitions adds up to {sums[row]:.10g}, not 1. {timed}")
    return entries


def _rates(entries: Floats, rows: Integers, targets: Integers, size: int) -> Floats:
    own = rows == targets
    if (negative := (entries < 0) & ~own).any():
        entry = _entry("rates", entries, rows, targets, negative)
        raise InputError(f"{entry}, but a rate from one state to another must not be negative.")
    sums = np.bincount(rows, entries * ~own, size)[rows]
    if (wrong := own & (entries != 0) & (np.abs(entries + sums) > 1e-6 * sums)).any():
        raise InputError(
            f"{_entry('rates', entries, rows, targets, wrong)}, but must be 0 or minus the sum of "
            f"the rest of its row, {sums[wrong][0]:.10g}. A row has the rates out of a state."
        )
    return np.asarray(entries * ~own)


def _entry(name: str, entries: Floats, rows: Integers, targets: Integers, among: Any) -> str:
    return f"{name}[{rows[among][0]}, {targets[among][0]}] is {entries[among][0]:.10g}"


def _reached(links: Any, start: int, name: str) -> Integers:
    """The states that a cycle can visit, the nearest first."""
    links = links.copy()
    links.eliminate_zeros()
    onward, back = (
        csgraph.breadth_first_order(each, start, return_predecessors=False)
        for each in (links, links.T)
    )
    if len(lost := np.setdiff1d(onward, back)):
        raise InputError(
            f"A cycle may never end: the chain can go from its start, {start}, to state {lost[0]}, "
            "but not back. Start it in a recurrent state. If that state is the event, give it a "
            f"way back in {name}, which changes neither an overflow nor the time to it."
        )
    return np.asarray(onward, np.int64)


def _prices(costs: Any, rows: Integers, targets: Integers, size: int) -> Floats:
    if sparse.issparse(costs):
        if costs.shape != (size, size):
            raise InputError(f"costs must have the shape {size, size}, not {costs.shape}.")
        return finite("costs", csr_array(costs)[rows, targets], signed=True)
    prices = np.arange(size) if costs is None else costs
    prices = finite("costs", prices, (size, size), (size,), signed=True) + 0.0
    return np.asarray(prices[targets] if prices.ndim == 1 else prices[rows, targets])
