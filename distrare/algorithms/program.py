"""A design's objective, bounds and limits, solved for any stand-in for its measures."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import optimize, special

from distrare.algorithms.gradients.stencil import Range
from distrare.arrays import Floats, Point
from distrare.errors import InputError
from distrare.model.measures import ByName

# Maps a point to the value of each simulated measure there; for a probability, to its log odds.
StandIn: TypeAlias = Callable[[Point], Point]

LEAST_LOG = -5000.0  # log odds that stand for 0, or negated for 1, where a number is needed
_SLOPE_STEP = 1e-6
_SHRINKS = 12
_SLACK = 1e-4  # of a limit's own unit; less is the optimiser's rounding


@dataclass(frozen=True)
class Limit:
    """The ends of a measure's allowed values; for a probability, their log odds."""

    low: float
    high: float


@dataclass(frozen=True)
class Solution:
    """Where the limits cannot be met, `at` is the point that comes nearest."""

    at: Point
    feasible: bool


@dataclass(frozen=True)
class Program:
    """`ranges` has the free parameters, `logs` the probabilities and `formulas` the measures that
    need no simulation."""

    objective: ByName
    formulas: dict[str, ByName]
    ranges: dict[str, Range]
    limits: dict[str, Limit]
    logs: frozenset[str]

    def vector(self, at: Point) -> Floats:
        return np.array([at[name] for name in self.ranges])

    def point(self, base: Point, vector: Floats) -> Point:
        return base | dict(zip(self.ranges, np.clip(vector, *self.ends).tolist(), strict=True))

    def scales(self, at: Point) -> Floats:
        return np.array([limits.scale(at[name]) for name, limits in self.ranges.items()])

    @property
    def ends(self) -> Floats:
        return np.array([(limits.low, limits.high) for limits in self.ranges.values()]).T

    def plain(self, name: str, value: float) -> float:
        """A measure's value or limit, out of log odds where it is a probability."""
        return math.exp(special.log_expit(value)) if name in self.logs else value

    def natural(self, at: Point, values: Point) -> Point:
        """The parameters and every measure, as the user's functions take them."""
        known = at | {name: self.plain(name, value) for name, value in values.items()}
        for name, formula in self.formulas.items():
            known[name] = _number(formula, known)
        return known

    def measures(self, at: Point, values: Point) -> Point:
        return {name: value for name, value in self.natural(at, values).items() if name not in at}

    def step(self, origin: Point, to: Point) -> Floats:
        """A move, in the parameters' scales at its origin."""
        return (self.vector(to) - self.vector(origin)) / self.scales(origin)

    def between(self, origin: Point, to: Point, share: float) -> Point:
        near = self.vector(origin)
        return to if share == 1 else self.point(to, near + share * (self.vector(to) - near))

    def outputs(self, at: Point, values: Point) -> Floats:
        """The objective, and then the value that each limit is on."""
        known = self.natural(at, values)
        limited = [finite(values[n]) if n in self.logs else known[n] for n in self.limits]
        return np.array([_number(self.objective, known), *limited])

    def spelled(self, name: str) -> str:
        """A measure's limits in the user's terms."""
        ends = self.limits[name].low, self.limits[name].high
        return " to ".join(f"{self.plain(name, end):.12g}" for end in ends)

    def excess(self, outputs: Floats) -> Floats:
        """How far beyond each limit the outputs are; negative inside it."""
        pairs = zip(self.limits.values(), outputs[1:], strict=True)
        return np.array([max(limit.low - value, value - limit.high) for limit, value in pairs])

    def solve(
        self,
        stand_in: StandIn,
        start: Point,
        box: Floats,
        *,
        local: Callable[[Point], StandIn] | None = None,
        penalty: Floats | None = None,
        tolerance: float = 1e-11,
        iterations: int = 200,
    ) -> Solution:
        """Minimise within a box, whose rows are the lower and the upper ends.

        `local` gives a cheaper stand-in that has the same slopes at a point. `penalty` weighs each
        parameter's squared distance from the start. The box shrinks where it reaches an
        unstable queue, an invalid law, or values at which a user's formula does not exist.
        """
        options, origin = {"ftol": tolerance, "maxiter": iterations}, self.vector(start)
        for _ in range(_SHRINKS):
            try:
                return self._within(stand_in, start, box, local, penalty, options)
            except InputError as error:
                fault, box = error, origin + (box - origin) / 2
        raise fault

    def _within(
        self,
        stand_in: StandIn,
        start: Point,
        box: Floats,
        local: Callable[[Point], StandIn] | None,
        penalty: Floats | None,
        options: dict[str, float],
    ) -> Solution:
        origin, scales = self.vector(start), self.scales(start)
        ends = (box - origin) / scales
        known: dict[tuple[bool, bytes], Floats] = {}

        def outputs(u: Floats, source: StandIn = stand_in) -> Floats:
            at = start | dict(
                zip(self.ranges, np.clip(origin + u * scales, *box).tolist(), strict=True)
            )
            found = self.outputs(at, source(at))
            if penalty is not None:
                found[0] += penalty @ (u * scales) ** 2 / 2
            return found

        def values(u: Floats) -> Floats:
            if (key := (False, u.tobytes())) not in known:
                known[key] = outputs(u)
            return known[key]

        def slopes(u: Floats) -> Floats:
            if (key := (True, u.tobytes())) not in known:
                source = local(self.point(start, origin + u * scales)) if local else stand_in
                columns = []
                for step in _SLOPE_STEP * np.eye(len(u)):
                    low, high = np.maximum(u - step, ends[0]), np.minimum(u + step, ends[1])
                    rise = outputs(high, source) - outputs(low, source)
                    columns.append(rise / max((high - low).sum(), 1e-300))
                known[key] = np.transpose(columns)
            return known[key]

        zero = np.zeros(len(origin))
        units = np.linalg.norm(slopes(zero), axis=1)
        units = np.where(units > 0, units, np.maximum(np.abs(values(zero)), 1.0))
        search = _Search(self, values, slopes, units, ends.T.tolist(), options)
        u, feasible = search.run(zero)
        return Solution(self.point(start, np.clip(origin + u * scales, *box)), feasible)


@dataclass(frozen=True)
class _Search:
    """SLSQP on outputs over their `units`, with a first phase where the limits are not met."""

    program: Program
    values: Callable[[Floats], Floats]
    slopes: Callable[[Floats], Floats]
    units: Floats
    bounds: list[list[float]]
    options: dict[str, float]

    def run(self, start: Floats) -> tuple[Floats, bool]:
        # SLSQP takes hundreds of steps to give up on limits that the box cannot meet.
        nearest = self._nearest(start) if self._out_of_reach(start) else None
        if nearest is not None and self._out_of_reach(nearest):
            return nearest, False
        u = self._best(start)
        if self._meets(u):
            return u, True
        nearest = self._nearest(start) if nearest is None else nearest
        if not self._meets(nearest):
            return nearest, False
        u = self._best(nearest)
        return (u if self._meets(u) else nearest), True

    def _nearest(self, start: Floats) -> Floats:
        return self._minimize(self._violation, start, jac=True)

    def _out_of_reach(self, u: Floats) -> bool:
        """Whether the slopes at a point show a limit to be missed by the whole box."""
        values, slopes = self.values(u)[1:], self.slopes(u)[1:]
        changes = slopes[:, :, None] * (np.array(self.bounds) - u[:, None])
        least, most = (values + pick(changes, axis=2).sum(axis=1) for pick in (np.min, np.max))
        margin = 100 * _SLACK * self.units[1:]
        return any(
            low > limit.high or high < limit.low
            for limit, low, high in zip(
                self.program.limits.values(), least - margin, most + margin, strict=True
            )
        )

    def _meets(self, u: Floats) -> bool:
        return bool((self.program.excess(self.values(u)) / self.units[1:] <= _SLACK).all())

    def _violation(self, u: Floats) -> tuple[float, Floats]:
        values, limits = self.values(u)[1:], self.program.limits.values()
        beyond = values - np.clip(values, *np.transpose([(k.low, k.high) for k in limits]))
        beyond = beyond / self.units[1:]
        norm = math.hypot(*beyond, _SLACK / 10)
        return norm, (beyond / self.units[1:]) @ self.slopes(u)[1:] / norm

    def _best(self, start: Floats) -> Floats:
        constraints = []
        for i, limit in enumerate(self.program.limits.values(), 1):
            sides = [(1, limit.low), (-1, limit.high)][: 1 if limit.low == limit.high else 2]
            constraints += [
                {
                    "type": "eq" if limit.low == limit.high else "ineq",
                    "fun": lambda u, i, factor, end: factor * (self.values(u)[i] - end),
                    "jac": lambda u, i, factor, end: factor * self.slopes(u)[i],
                    "args": (i, sign / self.units[i], end),
                }
                for sign, end in sides
                if math.isfinite(end)
            ]
        first = self.values(start)[0]
        return self._minimize(
            lambda u: (self.values(u)[0] - first) / self.units[0],
            start,
            jac=lambda u: self.slopes(u)[0] / self.units[0],
            constraints=constraints,
        )

    def _minimize(self, function: Callable[[Floats], Any], start: Floats, **more: Any) -> Floats:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(
                function, start, method="SLSQP", bounds=self.bounds, options=self.options, **more
            )
        return np.asarray(found.x) if np.isfinite(found.x).all() else start


def finite(log_odds: float) -> float:
    return min(max(log_odds, LEAST_LOG), -LEAST_LOG)


def _number(function: ByName, known: Point) -> float:
    try:
        value = function(known)
    except (ArithmeticError, ValueError) as error:
        value = error
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not math.isfinite(value):
        raise InputError(
            f"{function.label} must give a finite number, but gave {value!r} at {known}."
        )
    return float(value)
