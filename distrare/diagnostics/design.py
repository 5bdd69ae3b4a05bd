"""Whether an independent run at a design bears out the search."""

import contextlib
import math

import numpy as np

from distrare import tuning
from distrare.algorithms.counterpart import Optimum, output_errors, quadratic
from distrare.algorithms.gradients.stencil import Expansion, Stencil
from distrare.algorithms.program import Program
from distrare.arrays import Floats, Point
from distrare.errors import InputError
from distrare.results.text import near_one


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
