"""Processes and simulators whose answers are known."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

import distrare as dr
from benchmarks.reference import Case, Z
from benchmarks.systems import mm1, tandem

KICK, MEMORY = math.sqrt(0.002), math.exp(-0.05)


def double_well():
    return dr.Process(
        Z,
        lambda x, z: x - 0.04 * x * (x * x - 1) + KICK * z[:, 0],
        start=-0.9,
        regenerates=lambda x: x <= -1,
    )


def double_well_simulator():
    return dr.Simulator(
        lambda rng: -0.9,
        lambda x, rng: x - 0.04 * x * (x * x - 1) + KICK * rng.standard_normal(),
        lambda x: x,
        lambda x: x <= -1,
    )


def _three_holes(place, z):
    """Metzner's potential, in which two channels join the deep holes."""
    x, y = place.T
    high = y - 1 / 3
    across, up = -0.8 * x * x * x, -0.8 * high * high * high
    for depth, right, top in ((3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)):
        dx, dy = x - right, y - top
        push = 2 * depth * np.exp(-dx * dx - dy * dy)
        across, up = across + push * dx, up + push * dy
    return place + 0.05 * np.column_stack([across, up]) + math.sqrt(0.1 / 3) * z


def two_channels():
    return dr.Process(
        [Z, Z],
        _three_holes,
        start=[-0.9, 0],
        score=lambda place: place[:, 0],
        regenerates=lambda place: place[:, 0] <= -1,
    )


def ornstein_uhlenbeck():
    return dr.Process(Z, lambda x, z: MEMORY * x + math.sqrt(1 - MEMORY**2) * z[:, 0])


def with_a_clock():
    """The same, with its horizon in its state."""
    return dr.Process(
        Z,
        lambda s, z: s * [MEMORY, 1] + z * [math.sqrt(1 - MEMORY**2), 0] + [0, 1],
        start=[0.0, 0.0],
        score=lambda s: s[:, 0],
        regenerates=lambda s: s[:, 1] >= 100,
    )


def balanced_tandem():
    def step(queues, u):
        first, second = queues.T
        pick = u[:, 0] * (1 + 2 * (first > 0) + 2 * (second > 0))
        arrives, moves = pick < 1, (pick >= 1) & (pick < 3) & (first > 0)
        leaves = ~(arrives | moves)
        return np.column_stack([first + arrives - moves, second + moves - leaves])

    def customers(queues):
        return queues[:, 0] + queues[:, 1]

    empty = {"score": customers, "regenerates": lambda queues: customers(queues) == 0}
    return dr.Process(stats.uniform(), step, start=[1, 0], **empty)


def repairs(rate=1e-3, race=True):
    """Three types of three units. The next event wins a race, or else one uniform picks it."""
    changes = np.kron(np.eye(3, dtype=int), [[1], [-1]])

    def rates(out):
        return np.stack([(3 - out) * rate, out > 0], axis=2).reshape(-1, 6)

    def step(out, x):
        if race:
            return out + changes[(rates(out) / x).argmax(axis=1)]
        sums = rates(out).cumsum(axis=1)
        return out + changes[(sums < x * sums[:, -1:]).sum(axis=1)]

    return dr.Process(
        [stats.expon()] * 6 if race else stats.uniform(),
        step,
        start=[0, 0, 0],
        score=lambda out: out.max(axis=1),
        duration=lambda out: 1 / rates(out).sum(axis=1),
    )


def heavy_ruin():
    return dr.Process(
        {"claim": stats.lomax(2.5), "premium": stats.expon(scale=4 / 3)},
        lambda w, claim, premium: np.maximum(w + claim - premium, 0),
    )


@dataclass
class Queue:
    customers: int = 1

    def advance(self, rng):
        self.customers += 1 if rng.random() < 1 / 3 else -1
        return self


def busy_period():
    return dr.Simulator(
        lambda rng: Queue(), Queue.advance, lambda q: q.customers, lambda q: not q.customers
    )


def _case(model, truth, **event):
    return Case(model, event, math.log(truth))


_OVERFLOW = {"kind": "overflow"}
_OWN_QUEUE = dr.Process(
    {"service": stats.expon(scale=0.5), "gap": stats.expon()},
    lambda wait, service, gap: np.maximum(wait + service - gap, 0),
)
MEAN_TIME_TO_FAILURE = 5.57784e7  # of the repairs
PATHS = {
    "double well": _case(double_well(), 1.51043e-5, above=1, **_OVERFLOW),
    "two channels": _case(two_channels(), 2.5684e-4, above=0.9, **_OVERFLOW),
    "Ornstein-Uhlenbeck": _case(ornstein_uhlenbeck(), 1.02473e-5, above=5, within=100),
    "balanced tandem": _case(balanced_tandem(), 2.70084e-8, above=30, **_OVERFLOW),
    "repairs": _case(repairs(), 1.79461e-8, above=3),
    "heavy ruin": _case(heavy_ruin(), 3.18e-5, above=1000),
    "busy period": _case(busy_period(), 2.98023e-8, above=25),
    "own queue": _case(_OWN_QUEUE, math.exp(-20) / 2, above=20),
    "single queue": _case(mm1(2), math.exp(-25) / 2, above=25),
    "heavy traffic": _case(mm1(1 / 0.95), 1e-9, above=19 * math.log(0.95e9)),
    "tandem A": _case(tandem(0.2, 0.3, 0.5, 0.1), 3.26941e-4, above=20, **_OVERFLOW),
    "tandem B": _case(tandem(0.1, 0.7, 0.2, 0.2), 2.38963e-8, above=20, **_OVERFLOW),
    "shortfall": _case(dr.problems.base_stock(stats.expon(), 1.25), 5.42242e-9, above=50),
}
