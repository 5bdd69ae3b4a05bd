"""What a sample may miss of a derivative, and whether a check bears out a design's search."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.algorithms.counterpart import Optimum, output_errors, quadratic
from distrare.algorithms.gradients.stencil import Expansion, Stencil
from distrare.algorithms.program import Program
from distrare.arrays import Floats, Point
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.estimates import unbalanced
from distrare.diagnostics.verdict import precision
from distrare.errors import InputError
from distrare.results.text import near_one
from distrare.stats.moments import Moments

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Balance:
    """Whether a reweighted sample has met the outcomes that a parameter moves probability to.

    Probability that leaves some outcomes arrives at others, so the change in a unit's likelihood
    ratio has a mean of 0 (Rubinstein and Kroese, section 7.2). For nominal units, `powers` has the
    sums of those changes to the powers 0, 1, 2 and 4. For others, `sides` only counts the draws
    that gain and that lose.
    """

    powers: Floats
    sides: Floats

    @classmethod
    def of_ratios(cls, logs: Floats, weights: Floats | float = 1.0) -> "Balance":
        changes = weights * np.expm1(np.minimum(logs, 50))
        squares = changes * changes
        powers = [len(logs), changes.sum(), squares.sum(), squares @ squares]
        return cls(np.array(powers), np.zeros(2))

    @classmethod
    def of_counts(cls, gains: int, losses: int, units: int = 0) -> "Balance":
        return cls(np.array([units, 0, 0, 0], float), np.array([gains, losses], float))

    def __add__(self, other: "Balance") -> "Balance":
        return Balance(self.powers + other.powers, self.sides + other.sides)

    @property
    def missed(self) -> bool:
        """Whether the changes are plainly to one side."""
        count, first, second, _ = self.powers.tolist()
        if not second:
            return bool(self.sides.any() and self.sides.min() < tuning.FEWEST_SIGHTINGS)
        spread = math.sqrt(max(second - first**2 / count, 0.0))
        return bool(abs(first) > tuning.UNEVEN_RATIOS * spread + 1e-15 * count)

    @property
    def suspect(self) -> bool:
        """Whether a pilot met so few of the outcomes that the next sample may miss them."""
        few = self.powers[2] ** 2 < tuning.FEWEST_SIGHTINGS / 4 * self.powers[3]
        return bool(self.missed or few)


def carriers(moments: Moments, values: bool) -> float:
    """About how many units carry the variance of the changes, and with `values` of the estimate.

    An occasional jump in the score may hardly show in a mean and still be much of its derivative.
    """
    size, count = len(moments.mass), moments.count
    second = np.diag(moments.scatter)[:size] / count
    level = math.sqrt(moments.energy[0] / count)
    return count / _kurtosis(moments.mean[:size], second, moments.fourth / count, level, values)


def _kurtosis(mean: Floats, second: Floats, fourth: Floats, level: float, values: bool) -> float:
    """For a rare jump, one over its probability; 1 where no jump can matter.

    The central moments are of the plain estimate, a stencil's centre, and then its other points.
    """
    found = [1.0]
    for rows, slack in ((slice(values), 0.0), (slice(2, None), tuning.NEGLIGIBLE_JUMP)):
        variance, tail = float(second[rows].sum()), float(fourth[rows].sum())
        if 0 < tail < math.inf and variance > (_ROUNDING * level) ** 2:
            effect = variance * math.sqrt(variance / tail)  # a jump's size times its probability
            if effect > slack * np.abs(mean[rows]).sum():
                found.append(tail / variance / variance)
    return max(found)


def push_out_bias(stencil: Stencil, bandwidths: Moments | None) -> float:
    """By how many errors push-out's estimates change when its bandwidth is halved, or is 0."""
    if not bandwidths or bandwidths.count < 2:
        return 0.0
    slopes = stencil.slopes()
    wide = np.hstack([np.zeros((len(slopes), 1)), slopes, 0 * slopes])
    change = wide - np.roll(wide, slopes.shape[1], axis=1)
    gradient = bandwidths.estimates(True, wide)[0]
    # The bias scales the whole gradient, so it is enough to test along the gradient.
    along = gradient * np.array([a * a for a, _ in stencil.offsets.values()])
    rows = np.vstack([np.diff(np.eye(2, wide.shape[1]), axis=0), along @ change])
    gaps, covariance = bandwidths.estimates(True, rows)
    slack = np.array([0.003, tuning.KERNEL_BIAS * along @ gradient])
    with np.errstate(all="ignore"):
        sizes = (np.abs(gaps) - slack) / np.sqrt(np.diag(covariance))
    # The gap in the value is a second test of the same thing, so it counts only when it is clear.
    return float(np.nan_to_num([sizes[0] * (sizes[0] > tuning.CLEAR_BIAS), sizes[1]]).max())


def unbalanced_gradient(stencil: Stencil, found: Expansion, solved: Floats) -> list[Diagnostic]:
    """`solved` has what the balance equations give at the stencil's points."""
    weights = np.vstack([np.eye(1, len(solved)), stencil.slopes()])
    misses = np.append(found.value, found.gradient) - weights @ solved
    rounding = 1e-10 * np.abs(weights) @ (np.abs(solved) + found.log)
    claims = ["contradict the value", *(f"contradict the derivative in {n}" for n in found.names)]
    return unbalanced(claims, misses, found.errors, rounding)


def zero_derivatives(stencil: Stencil, found: Expansion) -> list[Diagnostic]:
    rounding = 1e-14 * (1.0 if found.log else abs(found.value))
    return [
        diagnostic("zero-derivative", name=name)
        for name, slope in zip(found.names, found.gradient, strict=True)
        if abs(slope * stencil.offsets[name][0]) <= rounding
    ]


def is_surprise(model: Expansion, stencil: Stencil, found: Expansion) -> bool:
    """Whether what a check has found is not what a model foretold for its point."""
    step, expected = model.step(found.at), model.quadratic(found.at)
    weights, curved = np.append(1.0, step), np.abs(step) @ model.hessian_error @ np.abs(step)
    error = math.sqrt(weights @ model.covariance @ weights + found.error**2 + curved**2 / 4)
    steps = np.array([abs(stencil.offsets[name][0]) for name in model.names])
    small = steps @ (np.abs(model.gradient) + np.abs(model.hessian) @ steps) / 100
    bend = abs(step @ model.hessian @ step)  # the next term may be a fair share of this one
    slack = small + bend / 10 + (0.01 if model.log else 1e-9 * abs(expected))
    return bool(tuning.SURPRISE * error + slack < abs(found.value - expected) < math.inf)


def missed_limits(
    program: Program, at: Point, values: Point, spreads: Point, answer: Optimum | None
) -> list[str]:
    """The limits that the values miss by more than the errors of the search and the check."""
    both = {
        name: math.hypot(spread, answer.models[name].error if answer else 0.0)
        for name, spread in spreads.items()
    }
    outputs, measures = program.outputs(at, values), program.measures(at, values)
    allowed = tuning.REFUTED * output_errors(program, at, values, both)[1:]
    allowed += (_rounding(program, at, outputs, answer) if answer else 1e-6 * np.abs(outputs))[1:]
    if answer:  # an average of iterates may rest a little off a limit, as its errors say
        expected = program.excess(program.outputs(at, quadratic(answer.models)(at)))
        allowed = allowed + np.maximum(expected, 0.0) if answer.feasible else 0 * allowed
    return [
        f"{name} is {near_one(measures[name], 4)}"
        for name, beyond in zip(program.limits, program.excess(outputs) > allowed, strict=True)
        if beyond
    ]


def _rounding(program: Program, at: Point, outputs: Floats, answer: Optimum) -> Floats:
    """How far each output may be off with no noise: as far as a tiny move would take it."""
    stand_in, slack = quadratic(answer.models), 1e-14 * np.abs(outputs)
    here = program.outputs(at, stand_in(at))
    for name, limits in program.ranges.items():
        near = at | {name: at[name] + limits.offsets(at[name], 1e-6 * limits.scale(at[name]))[0]}
        with contextlib.suppress(InputError):  # a formula may end at the design
            slack += 10 * np.abs(program.outputs(near, stand_in(near)) - here)
    return slack


def gradient_precision(error: float, wanted: float | None) -> list[Diagnostic]:
    vague = error > max(tuning.VAGUE_GRADIENT, wanted or 0.0)
    return [diagnostic("vague-gradient")] if vague else precision(error, wanted)
