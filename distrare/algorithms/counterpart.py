"""The stochastic counterpart method, and the error of the optimum that it finds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distrare import tuning
from distrare.algorithms.gradients.stencil import Expansion
from distrare.algorithms.program import Program, StandIn, finite
from distrare.arrays import Floats, Point

Models = dict[str, Expansion]

_SOLVER_ERROR = 1e-6  # of a parameter's scale


@dataclass(frozen=True)
class Optimum:
    """`variances` has each measure's share in the variance of each free parameter.

    `value_variance` is that of the objective on the undisturbed models, as the optimum moves.
    """

    at: Point
    feasible: bool
    variances: dict[str, Floats]
    errors: Floats
    value_variance: float
    models: Models


def usable(found: Expansion) -> Expansion:
    """A model with numbers everywhere: flat where the sample says nothing."""
    if not np.isfinite([found.value, *found.gradient, *found.covariance.flat]).all():
        value = finite(found.value) if found.log else found.value
        return Expansion.flat(found.at, found.log, value)
    known = np.isfinite(found.hessian) & np.isfinite(found.hessian_error)
    hessian, error = (np.where(known, part, 0.0) for part in (found.hessian, found.hessian_error))
    # Curvature that is all noise would bend a limit, or make an optimum, where there is none.
    if (hessian**2).sum() < 3 * (error**2).sum():
        hessian = np.where(np.abs(hessian) > 3 * error, hessian, 0.0)
    return replace(found, hessian=hessian, hessian_error=error)


def with_secant(model: Expansion, before: Expansion, scales: Floats) -> Expansion:
    """The symmetric rank-one update, as far as a change in the gradient is surer than the Hessian.

    Where two ways to fail meet, a sample's own curvature is mostly noise.
    """
    step, change = -model.step(before.at), model.gradient - before.gradient
    if not 0 < np.abs(step / scales).max(initial=0) < tuning.FAR_STEP:
        return model
    noise, own = model.errors[1:] ** 2 + before.errors[1:] ** 2, model.hessian_error**2 @ step**2
    if not model.hessian.any():
        model = replace(model, hessian=before.hessian)
    miss = change - model.hessian @ step
    gain = own / np.maximum(own + noise + (tuning.SECANT_ERROR * change) ** 2, 1e-300)
    miss *= np.where(miss**2 > 4 * noise, gain, 0.0)
    if abs(miss @ step) <= 0.2 * np.linalg.norm(miss * scales) * np.linalg.norm(step / scales):
        return model
    hessian, units = model.hessian + np.outer(miss, miss) / (miss @ step), np.outer(scales, scales)
    error = tuning.SECANT_ERROR * np.abs(hessian * units).max() / units
    return replace(model, hessian=hessian, hessian_error=np.minimum(model.hessian_error, error))


def linear(models: Models) -> StandIn:
    return lambda at: {name: model.linear(at) for name, model in models.items()}


def quadratic(models: Models) -> StandIn:
    return lambda at: {name: model.quadratic(at) for name, model in models.items()}


def solve_counterpart(
    program: Program,
    models: Models,
    estimate: Callable[[str, list[Point]], list[float]],
    steps: dict[str, Point],
    centre: Point,
    box: Floats,
) -> Point:
    """Minimise with each measure replaced by its mean on one sample, as a function of parameters.

    That is algorithm 3.1 of Rubinstein (1997), and section 7.3.2 of Rubinstein and Kroese. A
    measure has such an `estimate` if it has `steps`. One that jumps keeps its quadratic model.
    """

    def values(at: Point) -> Point:
        return quadratic(models)(at) | {name: estimate(name, [at])[0] for name in steps}

    def tangents(at: Point) -> StandIn:
        local = dict(models)
        for name, own in steps.items():
            offsets = {n: program.ranges[n].offsets(at[n], h / 100)[0] for n, h in own.items()}
            here, *beside = estimate(name, [at, *(at | {n: at[n] + h} for n, h in offsets.items())])
            gradient = (np.array(beside) - here) / [*offsets.values()]
            flat = 0 * local[name].hessian
            local[name] = replace(local[name], at=at, value=here, gradient=gradient, hessian=flat)
        return quadratic(local)

    most = tuning.COUNTERPART_STEPS
    return program.solve(values, centre, box, local=tangents, tolerance=1e-6, iterations=most)[0]


def optimum(program: Program, models: Models, at: Point, feasible: bool, box: Floats) -> Optimum:
    """Solve again with each model disturbed along each axis of its errors.

    For small errors this is the delta method (Rubinstein and Kroese, section 7.3.2). It needs no
    list of the active limits, and notices one that the errors would make active.
    """
    variances, value_variance = {}, 0.0
    for name, model in models.items():
        covariance, step = model.covariance.copy(), model.step(at)
        bending = model.hessian_error**2 @ step**2
        covariance += np.diag([bending @ step**2 / 4, *bending])
        spreads = np.sqrt(np.diag(covariance))
        unit = np.where(spreads > 0, spreads, 1.0)
        sizes, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        variances[name] = np.zeros(len(program.ranges))
        for axis in (axes * np.sqrt(np.maximum(sizes, 0.0))).T[sizes > 1e-8] * spreads:
            ends = []
            for swing in (tuning.SWING * axis, -tuning.SWING * axis):
                value, gradient = model.value + swing[0], model.gradient + swing[1:]
                other = replace(model, value=value, gradient=gradient)
                end = program.solve(quadratic(models | {name: other}), at, box)[0]
                ends.append([program.outputs(end, quadratic(models)(end))[0], *program.vector(end)])
            squares = (np.diff(ends, axis=0)[0] / (2 * tuning.SWING)) ** 2
            value_variance += float(squares[0])
            variances[name] += squares[1:]
    errors = np.sqrt(sum(variances.values(), (_SOLVER_ERROR * program.scales(at)) ** 2))
    return Optimum(at, feasible, variances, errors, value_variance, models)


def output_errors(program: Program, at: Point, values: Point, errors: Point) -> Floats:
    """The standard errors of the objective and the limited values, from independent measures."""
    variance = np.zeros(1 + len(program.limits))
    for name, error in errors.items():
        if not math.isfinite(error):
            return variance + math.inf
        near = [values | {name: values[name] + side * error / 100} for side in (1, -1)]
        variance += (50 * (program.outputs(at, near[0]) - program.outputs(at, near[1]))) ** 2
    return np.sqrt(variance)
