"""Optimisation problems whose answers are known by construction or by an exact method."""

import itertools

import numpy as np


def two_blocks(size, seed=0):
    """Weights of 1 between two blocks and less within them, so the best cut is ``size**2``."""
    weights = np.triu(np.random.default_rng(seed).random((2 * size, 2 * size)), 1)
    weights[:size, size:] = 1.0
    return weights + weights.T


def dodecahedron():
    """The adjacency matrix: a ring of ten, each joined to one of ten more that link every other."""
    weights = np.zeros((20, 20))
    for i in range(10):
        weights[i, (i + 1) % 10] = weights[i, 10 + i] = weights[10 + i, 10 + (i + 2) % 10] = 1
    return weights + weights.T


def hammersley(order):
    """The ``2**order`` points whose coordinates have each other's binary digits reversed."""
    return np.array([(int(f"{i:0{order}b}"[::-1], 2), i) for i in range(2**order)]) / 2**order


def blobs(n, d, k, seed=0):
    """Overlapping normal clusters of unequal sizes and spreads."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(k, n, p=rng.dirichlet(np.full(k, 2.0)))
    spreads = rng.uniform(0.2, 0.6, (k, 1)) * np.sqrt(d / 2)
    return rng.uniform(0, 10, (k, d))[labels] + spreads[labels] * rng.normal(size=(n, d))


def least_maze_cost(walls):
    """Value iteration, with each action repeated until it succeeds."""
    prices = np.pad(np.where(walls, 50 / 0.05, 1 / 0.95), 1, constant_values=np.inf)
    values = np.full(prices.shape, np.inf)
    values[-2, -2] = 0
    for _ in range(walls.size):
        for shift, axis in itertools.product((1, -1), (0, 1)):
            values = np.minimum(values, np.roll(values + prices, shift, axis))
    return values[1, 1]


def rastrigin(x):
    return (x**2 + 10 * (1 - np.cos(2 * np.pi * x))).sum(axis=1)


def ackley(x):
    radius, ripple = np.sqrt((x**2).mean(axis=1)), np.cos(2 * np.pi * x).mean(axis=1)
    return -20 * np.expm1(-0.2 * radius) + (np.e - np.exp(ripple))


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


# Each has the minimum 0; the number is how far the usual box reaches.
CONTINUOUS = [(rastrigin, 5.12), (ackley, 32.768), (rosenbrock, 5.0)]
