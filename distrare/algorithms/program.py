"""A design's objective, bounds and limits, solved for any stand-in for its measures."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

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


class Limit(NamedTuple):
    """The ends of a measure's allowed values; for a probability, their log odds."""

    low: float
    high: float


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

    def sizes(self, at: Point) -> Floats:
        return np.array([limits.size(at[name]) for name, limits in self.ranges.items()])

    def scales(self, at: Point) -> Floats:
        return np.array([limits.scale(at[name]) for name, limits in self.ranges.items()])

    @property
    def ends(self) -> Floats:
        return np.array([(limits.low, limits.high) for limits in self.ranges.values()]).T

    @functools.cached_property
    def allowed(self) -> Floats:
        return np.reshape([*self.limits.values()], (-1, 2)).T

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

    def excess(self, outputs: Floats) -> Floats:
        """How far beyond each limit the outputs are; negative inside it."""
        low, high = self.allowed
        return np.asarray(np.maximum(low - outputs[1:], outputs[1:] - high))

    def solve(self, stand_in: StandIn, start: Point, box: Floats, **how: Any) -> tuple[Point, bool]:
        """The minimum within a box, and whether it meets the limits; if not, it comes nearest.

        The box has a row of lower and one of upper ends. It shrinks where it reaches an unstable
        queue, an invalid law, or values at which a user's formula does not exist.
        """
        for _ in range(_SHRINKS):
            try:
                return _Search(self, stand_in, start, box, **how).run()
            except InputError as error:
                fault, box = error, self.vector(start) + (box - self.vector(start)) / 2
        raise fault


@dataclass
class _Search:
    """SLSQP on moves from the start, with a first phase where the limits are not met.

    `local` gives a cheaper stand-in that has the same slopes at a point. `penalty` weighs each
    parameter's squared distance from the start.
    """

    program: Program
    stand_in: StandIn
    start: Point
    box: Floats
    local: Callable[[Point], StandIn] | None = None
    penalty: Floats | None = None
    tolerance: float = 1e-11
    iterations: int = 200

    def __post_init__(self) -> None:
        self.origin, self.scales = self.program.vector(self.start), self.program.scales(self.start)
        self.ends, self.zero = (self.box - self.origin) / self.scales, 0 * self.origin
        self.values, self.slopes = _remembered(self._values), _remembered(self._slopes)
        units = np.linalg.norm(self.slopes(self.zero), axis=1)
        self.units = np.where(units > 0, units, np.maximum(np.abs(self.values(self.zero)), 1.0))

    def run(self) -> tuple[Point, bool]:
        nearest = functools.cache(lambda: self._minimize(self._violation, self.zero, jac=True))
        # SLSQP takes hundreds of steps to give up on limits that the box cannot meet.
        if self._out_of_reach(self.zero) and self._out_of_reach(nearest()):
            return self._point(nearest()), False
        if self._meets(u := self._best(self.zero)):
            return self._point(u), True
        if not self._meets(nearest()):
            return self._point(nearest()), False
        return self._point(u if self._meets(u := self._best(nearest())) else nearest()), True

    def _point(self, u: Floats) -> Point:
        vector = np.clip(self.origin + u * self.scales, *self.box)
        return self.start | dict(zip(self.program.ranges, vector.tolist(), strict=True))

    def _values(self, u: Floats, source: StandIn | None = None) -> Floats:
        found = self.program.outputs(at := self._point(u), (source or self.stand_in)(at))
        if self.penalty is not None:
            found[0] += self.penalty @ (u * self.scales) ** 2 / 2
        return found

    def _slopes(self, u: Floats) -> Floats:
        source, columns = self.local(self._point(u)) if self.local else None, []
        for step in _SLOPE_STEP * np.eye(len(u)):
            low, high = np.maximum(u - step, self.ends[0]), np.minimum(u + step, self.ends[1])
            rise = self._values(high, source) - self._values(low, source)
            columns.append(rise / max((high - low).sum(), 1e-300))
        return np.transpose(columns)

    def _out_of_reach(self, u: Floats) -> bool:
        """Whether the slopes at a point show a limit to be missed by the whole box."""
        changes = self.slopes(u)[1:, :, None] * (self.ends - u).T
        least, most = (self.values(u)[1:] + end(changes, 2).sum(axis=1) for end in (np.min, np.max))
        (low, high), margin = self.program.allowed, 100 * _SLACK * self.units[1:]
        return bool(((least - margin > high) | (most + margin < low)).any())

    def _meets(self, u: Floats) -> bool:
        return bool((self.program.excess(self.values(u)) / self.units[1:] <= _SLACK).all())

    def _violation(self, u: Floats) -> tuple[float, Floats]:
        values, units = self.values(u)[1:], self.units[1:]
        beyond = (values - np.clip(values, *self.program.allowed)) / units
        norm = math.hypot(*beyond, _SLACK / 10)
        return norm, (beyond / units) @ self.slopes(u)[1:] / norm

    def _best(self, start: Floats) -> Floats:
        first, units = self.values(start)[0], self.units
        constraints = [
            {
                "type": "eq" if low == high else "ineq",
                "fun": lambda u, i, factor, end: factor * (self.values(u)[i] - end),
                "jac": lambda u, i, factor, end: factor * self.slopes(u)[i],
                "args": (i, sign / units[i], end),
            }
            for i, (low, high) in enumerate(self.program.limits.values(), 1)
            for sign, end in [(1, low), (-1, high)][: 1 if low == high else 2]
            if math.isfinite(end)
        ]
        more = {"jac": lambda u: self.slopes(u)[0] / units[0], "constraints": constraints}
        return self._minimize(lambda u: (self.values(u)[0] - first) / units[0], start, **more)

    def _minimize(self, function: Callable[[Floats], Any], start: Floats, **more: Any) -> Floats:
        more["options"] = {"ftol": self.tolerance, "maxiter": self.iterations}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(function, start, method="SLSQP", bounds=self.ends.T, **more)
        return np.asarray(found.x) if np.isfinite(found.x).all() else start


def _remembered(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """SLSQP asks for the objective and each limit apart, and a value may cost evaluations."""
    known = functools.cache(lambda key: function(np.frombuffer(key)))
    return lambda u: known(u.tobytes())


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
