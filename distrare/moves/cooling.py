"""The moves of splitting on the inputs' own levels. Each keeps the law of the time and the state.

A move either shifts the time or redraws a share of the inputs. A shift repairs each fault, or adds
it, with just the chance that turns the one law into the other. After either, the time is drawn anew
given the inputs. That takes no call, and carries a chain far where few faults are idle.
"""

import math
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, exponential, inline, kernel, normal, seed_from, uniform
from distrare.inputs.parts import flip, has, listed, located
from distrare.model.context import Context
from distrare.model.tempered import REST, TIMES, Rates, Tempered
from distrare.moves.walker import Walker, accept

_FIRST_STEP = 0.15  # of the time
_ACCEPTANCE = 0.4  # of the shifts
_SHIFTS = 0.5  # of the moves
_REDRAWN = np.array([0.2, 0.4, 0.8])  # of a step; no single size suits every part of an event
_LEAST_PACE = 0.5  # of the normals, which are redrawn even where they are not spread
_SLICES = 2  # each leaves about half of a time's correlation


@dataclass(frozen=True)
class Cooled(Walker):
    """The step size is one of time. Redraws follow it, since they break as much of the event."""

    target: Tempered

    moves = 4

    def draw(self, count: int, context: Context) -> tuple[Array, Floats]:
        cooling, times = self.target.cooling, context.rng.uniform(0, 1 + REST, count)
        states = cooling.blank(count, context.rng)
        _draw(seed_from(context.rng), states, times, cooling.rates)
        return states, self.target.times(states, times, context)

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        cooling, proposals, times = self.target.cooling, states.copy(), scores.copy()
        rates, spread, rng = cooling.rates, math.log(cooling.start.spread), context.rng
        own = proposals, cooling.draws(proposals), times, level
        shifted, changed = _propose(seed_from(rng), *own, _FIRST_STEP * size, spread, rates)
        # A state that has not changed is still in the event, and needs no call.
        due = proposals.take(rows := np.flatnonzero(changed), axis=0)
        times[rows] = self.target.times(due, times[rows], context)
        proposals[rows] = due
        accept(states, scores, proposals, times, level)
        _retime(seed_from(rng), states, cooling.draws(states), scores, level, spread, rates)
        return round(len(states) * float(np.mean(times[shifted] >= level))) if shifted.any() else 0

    def tuned(self, size: float, acceptance: float) -> float:
        return min(size * math.exp(3 * (acceptance - _ACCEPTANCE) - 0.05), 1 / _FIRST_STEP)

    def inputs(self, states: Array) -> Array:
        return self.target.cooling.inputs(states, self.target.inner)


@inline
def _add(
    state: np.uint64, row: Array, time: float, later: float, redrawn: float, rates: Rates
) -> np.uint64:
    """Add the faults by which this time exceeds a `later` one, of which a share was `redrawn`.

    They are the points of a Poisson process, thinned from one with the tabled rates.
    """
    logs, slopes, paces, totals, _, slowest = rates
    place, own, reach = 0.0, totals[int(time * TIMES)], min(later - time + redrawn, 1 / slowest)
    last, hazard = -1, 0.0
    while len(own) and reach > 0:
        state, gap = exponential(state)
        place += gap / reach
        if place >= own[-1]:
            break
        k = located(own, place)
        if last < 0 or logs[k] != logs[last] or slopes[k] != slopes[last]:  # parts are often alike
            odds = math.exp(logs[k] - time * slopes[k])
            less = odds * math.exp(-slopes[k] * (later - time) - paces[k] * redrawn)
            last, hazard = k, math.log1p((odds - less) / (1 + less))
        state, u = uniform(state)
        if u * reach * (own[k] - (own[k - 1] if k else 0.0)) < hazard and not has(row, k):
            flip(row, k)
    return state


@inline
def _repair(
    state: np.uint64,
    row: Array,
    faults: Integers,
    time: float,
    later: float,
    redrawn: float,
    rates: Rates,
) -> np.uint64:
    """The way back: repair faults so that the law is the later one's, less the redrawn share."""
    logs, slopes, paces, last, kept = rates.logs, rates.slopes, rates.paces, -1, 1.0
    for k in faults:
        state, u = uniform(state)
        fall = slopes[k] * (later - time) + paces[k] * redrawn  # of the log odds
        if u < fall:  # or it stays in any case
            if last < 0 or logs[k] != logs[last] or slopes[k] != slopes[last]:
                odds = math.exp(logs[k] - time * slopes[k])
                last, kept = k, (1 + odds) / (math.exp(fall) + odds)
            if 1 - u > kept:
                flip(row, k)
    return state


@kernel
def _draw(state: np.uint64, states: Array, times: Floats, rates: Rates) -> None:
    for i in range(len(states)):
        time = min(times[i], 1.0)
        state = _add(state, states[i], time, time, np.inf, rates)


@kernel
def _propose(
    state: np.uint64,
    states: Array,
    z: Floats,
    times: Floats,
    level: float,
    step: float,
    spread: float,
    rates: Rates,
) -> tuple[Array, Array]:
    """Change the states and times in place. Returns which shifted, and whose inputs changed."""
    words, span = (len(rates.logs) + 63) >> 6, 1 + REST - level
    shifted, changed = np.empty(len(states), np.bool_), np.full(len(states), z.shape[1] > 0)
    faults, before = np.empty(len(rates.logs), np.int64), np.empty(words, np.uint64)
    for i in range(len(states)):
        row, old, redrawn = states[i], min(times[i], 1.0), 0.0
        for w in range(words):
            before[w] = row[w]
        state, u = uniform(state)
        if u < _SHIFTS:
            state, shift = normal(state)
            folded = (times[i] - level + step * shift) % (2 * span)
            times[i] = level + min(folded, 2 * span - folded)
        new = min(times[i], 1.0)
        shifted[i], later = new != old, max(old, new)
        if not shifted[i]:
            state, pick = below(state, len(_REDRAWN))
            redrawn = step * _REDRAWN[pick]
            # Turning by an angle moves a margin about as far as spreading by its square does.
            angle = min(math.sqrt(2 * max(spread, _LEAST_PACE) * redrawn), math.pi / 2)
            cosine, sine = math.cos(angle), math.sin(angle)
            for j in range(z.shape[1]):
                state, fresh = normal(state)
                z[i, j] = cosine * z[i, j] + sine * fresh
        if new >= old:
            own = faults[: listed(row, words, faults)]
            state = _repair(state, row, own, old, later, redrawn, rates)
        state = _add(state, row, new, later, redrawn, rates)
        for w in range(words):
            changed[i] |= row[w] != before[w]
    return shifted, changed


@inline
def _log_density(
    time: float, slope: float, inputs: int, squares: float, spread: float, knots: Floats
) -> float:
    """Of a state whose faults' log odds fall at this `slope`, and of its other `inputs`."""
    time, pieces = min(time, 1.0), len(knots) - 1
    i = min(int(time * pieces), pieces - 1)
    u, rise = time * pieces - i, knots[i + 1, 0] - knots[i, 0]
    bend = (1 - u) * (knots[i, 1] / pieces - rise) - u * (knots[i + 1, 1] / pieces - rise)
    density = -time * slope - math.exp(knots[i, 0] + u * (rise + (1 - u) * bend))
    if inputs:
        density += inputs * time * spread - squares * math.exp(2 * spread * (time - 1)) / 2
    return density


@kernel
def _retime(
    state: np.uint64,
    states: Array,
    z: Floats,
    times: Floats,
    level: float,
    spread: float,
    rates: Rates,
) -> None:
    """Draw each time given the inputs, which takes no call, by slice sampling."""
    slopes, knots = rates.slopes, rates.knots
    faults, inputs = np.empty(len(slopes), np.int64), z.shape[1]
    for i in range(len(states)):
        slope, squares, old = 0.0, 0.0, min(times[i], 1.0)
        for n in range(listed(states[i], (len(slopes) + 63) >> 6, faults)):
            slope += slopes[faults[n]]
        for j in range(inputs):
            squares += z[i, j] ** 2
        squares *= math.exp(2 * spread * (1 - old))
        density = _log_density(old, slope, inputs, squares, spread, knots)
        for _ in range(_SLICES):
            state, depth = exponential(state)
            least, low, high = density - depth, level, 1 + REST
            while True:
                state, u = uniform(state)
                time = low + u * (high - low)
                density = _log_density(time, slope, inputs, squares, spread, knots)
                if not density < least:
                    break
                low, high = (time, high) if time < times[i] else (low, time)
            times[i] = time
        scale = math.exp(spread * (min(times[i], 1.0) - old))
        for j in range(inputs):
            z[i, j] *= scale
