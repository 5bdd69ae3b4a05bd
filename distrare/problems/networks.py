"""Open networks of Markovian queues."""

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Floats
from distrare.checks import whole_number
from distrare.errors import InputError
from distrare.model.jumps import JumpProcess
from distrare.model.process import Process
from distrare.problems.instance_data import finite, stamped

_MOST_QUEUES = 12


def queueing_network(
    arrivals: ArrayLike,
    services: ArrayLike,
    routing: ArrayLike | None = None,
    *,
    queue: int | None = None,
    max_steps: int = 1_000_000,
) -> Process:
    """Up to 12 single servers with Poisson arrivals, exponential services and random routing.

    A cycle runs from an arrival at the empty network until it is empty again. The steady state is
    an average over time.

    Parameters
    ----------
    arrivals : float or array_like, shape (m,)
        The rate of arrivals from outside at each queue. One number is the first queue's.
    services : float or array_like, shape (m,)
        The service rates.
    routing : array_like, shape (m, m), optional
        The probability of going from each queue to each other; the rest of a row leaves. By
        default the queues are in tandem.
    queue : int, optional
        Score the customers at this queue, counted from 0, instead of all in the network.
    max_steps : int
        The most arrivals and services in a cycle.
    """
    size = whole_number("The number of queues", finite("services", services).size, 1, _MOST_QUEUES)
    rates = finite("services", services, (size,))
    outside = finite("arrivals", arrivals, (size,), (1,))
    outside = np.pad(outside, (0, size - len(outside)))
    routes = np.eye(size, k=1) if routing is None else finite("routing", routing, (size, size))
    _check_stable(outside, rates, routes)
    leaving = 1 - routes.sum(axis=1)
    flows = np.zeros((size + 1, size + 1))  # from and to each queue, with outside in front
    flows[0, 1:] = outside
    flows[1:] = rates[:, None] * np.column_stack([leaving * (leaving > 1e-12), routes])
    moves = np.argwhere(flows > 0) - 1
    busy = np.arange(2**size)[:, None] >> np.maximum(moves[:, 0], 0) & 1
    table = flows[flows > 0] * (busy | (moves[:, 0] < 0))
    total = table.sum(axis=1)
    costs = np.ones(size)
    if queue is not None:
        costs = np.eye(size)[whole_number("queue", queue, 0, size - 1)]
    moves = np.ascontiguousarray(moves)
    network = JumpProcess(table / total[:, None], 1 / total, costs, 0, moves, max_steps)
    return stamped(network, outside, rates, routes, costs)


def _check_stable(outside: Floats, rates: Floats, routes: Floats) -> None:
    if not outside.any():
        raise InputError("arrivals are all 0. Some queue needs arrivals from outside.")
    sums = routes.sum(axis=1)
    if sums.max() > 1 + 1e-9:
        raise InputError(f"Row {sums.argmax()} of routing adds up to {sums.max():g}, more than 1.")
    if np.abs(np.linalg.eigvals(routes)).max() > 1 - 1e-9:
        raise InputError("The network is unstable: routing has a loop that no customer can leave.")
    flow = np.linalg.solve(np.eye(len(rates)) - routes.T, outside)
    if (flow >= rates).any():
        i = int((flow >= rates).argmax())
        raise InputError(
            f"Queue {i} is unstable: customers reach it at the rate {flow[i]:g}, which must be "
            f"less than its service rate, {rates[i]:g}."
        )
