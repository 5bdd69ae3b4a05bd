"""A clay slope whose strength is a random field, with a coarse model to steer the calls.

    distrare estimate examples/slope.py --below 1 --rel-error 0.1

The score is the least safety factor over many slip circles. The coarse model tries a fifth of them.
"""

import itertools
from functools import partial

import numpy as np

import distrare as dr

UNIT_WEIGHT = 19  # kN per cubic metre


def surface(x):
    """A slope 6 m high, over a firm base at 0."""
    return np.interp(x, [12, 21], [10, 4])


GRID = np.mgrid[0.5:32, 0.25:10:0.5].reshape(2, -1).T
CELLS = GRID[GRID[:, 1] < surface(GRID[:, 0])]


def circle(x, y, lowest):
    """Its safety factor for a strength of 1 kPa in each cell."""
    radius, angles = y - lowest, np.linspace(-np.pi / 2, np.pi / 2, 400)
    arc = np.column_stack([x + radius * np.sin(angles), y - radius * np.cos(angles)])
    depths = surface(arc[:, 0]) - arc[:, 1]
    driving = UNIT_WEIGHT * (depths.clip(0) * np.cos(angles)) @ (x - arc[:, 0])
    cells = ((arc[depths > 0, None] - CELLS) ** 2).sum(axis=2).argmin(axis=1)
    return radius / driving * np.bincount(cells, minlength=len(CELLS))


PLACES = itertools.product(range(15, 19), (11, 13, 15), np.arange(0.25, 6, 0.5))
CIRCLES = np.array([circle(*place) for place in PLACES])


def safety_factor(circles, strength):
    return (circles @ strength).min()


marginal = dr.from_moments("lognormal", mean=40, std=12)  # kPa
model = dr.Model(
    {"strength": dr.RandomField(CELLS, marginal, length=(20, 2))},
    partial(safety_factor, CIRCLES),
    vectorized=False,
    approximate=partial(safety_factor, CIRCLES[::5].copy()),
)

if __name__ == "__main__":
    result = dr.estimate(model, below=1, rel_error=0.1, rng=1)
    print(result)
    result.plot().savefig("slope.png")
