"""Stochastic approximation (Rubinstein and Kroese, section 7.3.1; Spall, section 15.3)."""

import numpy as np

from distrare import tuning
from distrare.algorithms.counterpart import Models, linear, quadratic
from distrare.algorithms.program import Program
from distrare.arrays import Floats, Point


def projected_step(
    program: Program, models: Models, at: Point, gains: Floats, damping: float
) -> Point:
    """Equation 7.29, with the gain ``damping * gains``: u' = project(u - gain * gradient).

    The projection is onto the bounds, and onto the limits as they are linearised at u. The damping
    slows the correction of a limit as it does the descent.
    """
    here, longest = program.vector(at), tuning.LONGEST_STEP * program.scales(at) / damping
    box = np.clip([here - longest, here + longest], *program.ends)
    aim = program.solve(linear(models), at, box, penalty=1 / gains, tolerance=1e-9)[0]
    return program.between(at, aim, damping)


def first_gains(program: Program, models: Models, at: Point) -> Floats:
    """For each parameter, a gain that the objective's slope and curvature both allow."""
    centre, scales = program.vector(at), program.scales(at)

    def objective(u: Floats) -> float:
        near = program.point(at, centre + u * scales)
        return float(program.outputs(near, quadratic(models)(near))[0])

    step, zero = 5e-4, np.zeros(len(centre))
    sides = np.array([(objective(u), objective(-u)) for u in step * np.eye(len(centre))])
    slope = np.linalg.norm(np.diff(sides)) / (2 * step)
    curvature = np.abs(sides.sum(axis=1) - 2 * objective(zero)).max() / step**2
    return np.asarray(scales**2 / (max(curvature, 2 * slope) or 1.0))
