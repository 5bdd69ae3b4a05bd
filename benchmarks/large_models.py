"""Slow scores of real size, each of one sample, and their answers.

Unless it says otherwise, each is a margin of standard normals, and fails at or below 0.
"""

import functools
import math

import numba
import numpy as np
from scipy import integrate, optimize, signal, stats

Z = stats.norm()


class Slope:
    """An undrained clay slope, 5 m high at 1 in 2, with a lognormal field of strength.

    Its margin is the least safety factor over every `step`-th slip circle, less 1. It reads the
    first `terms` inputs.
    """

    SPREAD = math.sqrt(math.log(1 + 0.3**2))

    def __init__(self, terms, step=1):
        self.modes, self.circles = _modes()[:, :terms].copy(), _circles()[::step].copy()

    def strengths(self, z):
        field = self.modes @ z[: self.modes.shape[1]]
        return 35 * np.exp(self.SPREAD * field - self.SPREAD**2 / 2)

    def __call__(self, z):
        return (self.circles @ self.strengths(z)).min() - 1

    def with_gradient(self, z):
        strengths = self.strengths(z)
        shares = self.circles[(self.circles @ strengths).argmin()] * strengths
        return shares.sum() - 1, self.SPREAD * shares @ self.modes


def _surface(x):
    return np.interp(x, [10, 20], [10, 5])


@functools.cache
def _cells():
    grid = np.mgrid[0.25:10:0.5, 0.5:30:1][::-1].reshape(2, -1).T
    return grid[grid[:, 1] < _surface(grid[:, 0])]


@functools.cache
def _modes():
    gaps = np.abs(_cells()[:, None] - _cells()) / [20, 2]
    values, vectors = np.linalg.eigh(np.exp(-gaps.sum(axis=2)))
    return (vectors * np.sqrt(np.abs(values)))[:, ::-1]


@functools.cache
def _circles():
    """Each circle's resisting moment for a unit strength in each cell, over its driving moment."""
    angles, rows = np.linspace(-math.pi / 2, math.pi / 2, 801), []
    for across, up, base in np.ndindex(6, 4, 12):
        centre = 13 + across, (11, 12.5, 14, 16)[up]
        radius = centre[1] - 0.25 - base / 2
        arc = centre + radius * np.column_stack([np.sin(angles), -np.cos(angles)])
        buried = (depths := _surface(arc[:, 0]) - arc[:, 1]) > 0
        weights = 20 * (depths * np.cos(angles))[buried]
        driving = weights @ (centre[0] - (arc := arc[buried])[:, 0])
        if len(arc) >= 20 and arc[:, 0].min() >= 0 and arc[:, 0].max() <= 30 and driving > 0:
            nearest = ((arc[:, None] - _cells()) ** 2).sum(axis=2).argmin(axis=1)
            rows.append(radius / driving * np.bincount(nearest, minlength=len(_cells())))
    return np.array(rows)


def comparator(inputs):
    """An offset from pairs of mismatches of falling weight, times a gain. It fails at 5.5 sigma."""
    weights = np.repeat(1 / np.arange(1, inputs // 2), 2) * np.resize([1, -1], inputs - 2)
    weights /= np.linalg.norm(weights)

    def tail(limit):
        return integrate.quad(
            lambda u: 2 * Z.pdf(u) * Z.sf(limit / math.exp(0.06 * u)), -12, 12, epsabs=0
        )[0]

    limit = optimize.brentq(lambda limit: math.log(tail(limit) / Z.sf(5.5)), 4, 10)
    return lambda z: limit - abs(weights @ z[2:]) * math.exp(0.06 * (z[0] + z[1]) / math.sqrt(2))


@numba.njit(cache=True)
def read_swing(shifts):
    """The margin of a memory column: a cell's current, less the others' leakage and an offset."""
    access, driver = max(1 - 0.075 * shifts[0], 1e-3), max(1 - 0.06 * shifts[1], 1e-3)
    current = 1 / (0.6 * access**-1.3 + 0.4 * driver**-1.3)
    leakage = 3e-4 * (np.exp(-1.1 * shifts[3:]) - math.exp(1.1**2 / 2)).sum()
    return current - leakage - 0.09 * shifts[2] - 0.38


@numba.njit(cache=True)
def bouc_wen(noise, merged=1):
    """The margin of a hysteretic oscillator's peak displacement, under ramped white noise.

    A coarse model has so many steps `merged` into one.
    """
    step, frequency = 0.02 * merged, 2 * math.pi
    displacement = velocity = hysteresis = peak = 0.0
    for k in range(len(noise) // merged):
        ground = 4 * min(k * step / 2, 1.0) * noise[k * merged : (k + 1) * merged].mean()
        restoring = frequency**2 * (0.1 * displacement + 0.9 * hysteresis)
        velocity -= step * (ground + 0.1 * frequency * velocity + restoring)
        yielding = (abs(velocity) * hysteresis + velocity * abs(hysteresis)) / 0.08
        hysteresis += step * (velocity - yielding)
        if merged > 1:  # the long step would overshoot
            hysteresis = min(max(hysteresis, -0.04), 0.04)
        displacement += step * velocity
        peak = max(peak, abs(displacement))
    return 0.5 - peak


def history(noise):
    """The response of a linear oscillator of 1 Hz and 5% damping, in its final deviations."""
    times = 0.02 * np.arange(1, len(noise) + 1)
    pulse = np.exp(-0.1 * math.pi * times) * np.sin(2 * math.pi * times)
    return signal.fftconvolve(noise, pulse / np.linalg.norm(pulse))[: len(noise)]


MEMBER = {
    "fy": stats.lognorm(0.07, scale=400),
    "theta": stats.lognorm(0.05),
    "G": stats.norm(100, 10),
    "Q": stats.gumbel_r(80, 14),
}
SUPPLIER = stats.rv_discrete(values=([0, 1, 2], [0.6, 0.3, 0.1]))


def member(fy, theta, G, Q, supplier=0, rng=None):
    """Its supplier sets its area. With `rng`, it has a noise of 5."""
    return (
        (1, 0.95, 0.88)[supplier] * fy * theta - G - Q + (5 * rng.standard_normal() if rng else 0)
    )
