"""Finite Markov chains with costs."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from distrare.checks import whole_number
from distrare.errors import InputError
from distrare.model.jumps import JumpProcess
from distrare.model.process import Process
from distrare.problems.instance_data import finite, stamped

_MOST_STATES = 2000


def markov_chain(
    transitions: ArrayLike,
    costs: ArrayLike | None = None,
    *,
    start: int = 0,
    max_steps: int = 1_000_000,
) -> Process:
    """A chain of up to 2,000 states, scored by its costs (Rubinstein and Kroese, example 7.13).

    Parameters
    ----------
    transitions : array_like, shape (k, k)
        The probability of going from each state to each.
    costs : array_like, shape (k, k) or (k,), optional
        The cost of each transition, or of entering each state. By default, the state's number.
    start : int
        The state, counted from 0, at which cycles start and end. Pick one that is visited often.
    max_steps : int
        The most transitions in a cycle.
    """
    table = finite("transitions", transitions)
    size = whole_number("The number of states", len(table), 1, _MOST_STATES)
    table = finite("transitions", table, (size, size))
    sums = table.sum(axis=1)
    if (wrong := np.abs(sums - 1) > 1e-8).any():
        row = int(wrong.argmax())
        raise InputError(f"Row {row} of transitions adds up to {sums[row]:.10g}, not 1.")
    start = whole_number("start", start, 0, size - 1)
    onward, back = (
        csgraph.breadth_first_order(csr_array(links), start, return_predecessors=False)
        for links in (table > 0, table.T > 0)
    )
    if len(lost := np.setdiff1d(onward, back)):
        raise InputError(
            f"A cycle may never end: the chain can go from its start, {start}, to state {lost[0]}, "
            "but not back. Start it in a recurrent state."
        )
    prices = np.arange(size) if costs is None else costs
    prices = finite("costs", prices, (size, size), (size,), signed=True) + np.zeros_like(table)
    chain = JumpProcess(table / sums[:, None], np.ones(size), prices, start, None, max_steps)
    return stamped(chain, table, prices, start)
