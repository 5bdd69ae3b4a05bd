"""FORM and SORM from several starts.

The first search starts at the usual inputs. Further ones start beside a saddle, and at wide calls
that are across the event's edge although no design point so far accounts for them. A search is
whole or not at all: one that is cut short is made again, and a slow score gets its calls back.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms import form
from distrare.algorithms.audit import wide_points
from distrare.algorithms.form import DesignPoint
from distrare.arrays import Floats, log_sum
from distrare.diagnostics.codes import diagnostic
from distrare.diagnostics.verdict import verdict
from distrare.errors import InputError
from distrare.methods.budget import Budget, Goal
from distrare.methods.estimation.questions import limits_shown
from distrare.methods.protocol import Engine, Progress
from distrare.methods.surrogate.data import Data, Planned, Purpose, evaluated
from distrare.methods.surrogate.subject import Subject
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.form import FormResult
from distrare.results.text import from_log


@dataclass
class Search:
    """From a `start`, on the surface of one `output`. It has `ended` after so many evaluations.

    A start that is `across` that surface from the origin shows that there is a point to find.
    """

    output: int
    start: Floats
    across: bool = False
    ended: int | None = None
    point: DesignPoint | None = None
    flat: bool = False

    @property
    def is_astray(self) -> bool:
        return self.point.is_rough if self.point else self.across or not self.flat


@dataclass
class FormState:
    """Wide calls have been made once it has `looked`. The user's gradient may be `wrong`.

    The `sides` are 1 for an output whose usual value is outside the event, and otherwise -1.
    """

    searches: list[Search] = field(default_factory=list)
    points: list[tuple[int, DesignPoint]] = field(default_factory=list)
    sides: list[float] = field(default_factory=list)
    looked: bool = False
    wrong: bool = False
    finished: bool = False

    def nearest(self) -> list[int]:
        """The places of its points, the nearest first. Saddles count only if there is no other."""
        order = sorted(range(len(self.points)), key=lambda i: abs(self.points[i][1].index))
        order = [i for i in order if not self.points[i][1].is_saddle] or order
        # Of several outputs, the one whose own event is likeliest leads.
        own = {self.points[i][0]: self.points[i][1].index for i in reversed(order)}
        return sorted(order, key=lambda i: own[self.points[i][0]])


class _Spent(Exception):
    """The budget has no room for a round."""


class _Margins:
    """The outputs' margins as functions of the random normals. No point is scored twice."""

    def __init__(
        self, target: Target, level: float, engine: Engine, own_gradient: bool, output: int
    ) -> None:
        self.target, self.level, self.engine = target, level, engine
        self.own_gradient, self.output = own_gradient, output
        # That of a single call, whose gradient will probably be asked for.
        self.purpose = Purpose.CHECK if own_gradient else Purpose.SLOPE
        self._free, self._rounds = np.flatnonzero(target.inputs.continuous), 0
        self._known: dict[bytes, Data] = {}

    def every(self, z: Floats, purpose: Purpose = Purpose.SLOPE) -> Data:
        keys = [row.tobytes() for row in z]
        due = {key: row for key, row in zip(keys, z, strict=True) if key not in self._known}
        if not self.engine.budget.affords(len(due)):
            raise _Spent
        rows = np.zeros((len(due), self.target.model.dimension))
        rows[:, self._free] = np.reshape([*due.values()], (len(due), len(self._free)))
        plan = [Planned(np.empty(0), row, purpose, trusted=not row.any()) for row in rows]
        [calls] = evaluated([(Subject(), plan)], self.target, self.engine.scope(self._rounds))
        self._known |= dict(zip(due, calls, strict=True))
        self._rounds += 1
        return Data.joined([self._known[key] for key in keys])

    def values(self, z: Floats) -> Floats:
        calls = self.every(z, self.purpose if len(z) == 1 else Purpose.SLOPE)
        return np.asarray(calls.margins[:, self.output] - self.level)

    def gradient(self, z: Floats) -> Floats:
        if self.own_gradient and np.isfinite(given := self.gradients(z[None])[0]).all():
            return np.asarray(given)
        values = self.values(z + tuning.FORM_STEP * np.eye(len(z) + 1, len(z), -1))
        with np.errstate(invalid="ignore"):
            return np.asarray((values[1:] - values[0]) / tuning.FORM_STEP)

    def gradients(self, z: Floats) -> Floats:
        """The user's own."""
        given = self.every(z, Purpose.CHECK).gradients
        return given.reshape(len(z), -1, self.target.model.dimension)[:, self.output, self._free]

    def agrees(self, z: Floats, rng: np.random.Generator) -> bool:
        """Whether the user's gradient foresees a few small steps."""
        steps = tuning.FORM_STEP * rng.standard_normal((tuning.FEWEST_STEPS, len(z)))
        slopes, rises = self.gradients(z[None])[0], self.values(z + steps) - self.values(z[None])
        return bool(
            np.linalg.norm(rises - steps @ slopes) <= tuning.FORM_GRADIENT * np.linalg.norm(rises)
        )


@dataclass(frozen=True)
class Form:
    """A `Method`. With several outputs, each has a surface of its own."""

    target: Target
    level: float

    version = 1

    def identity(self) -> dict[str, Any]:
        limits = [[limit.output, limit.sign, limit.level] for limit in self.target.limits]
        return {"verb": "form", "level": self.target.sign * self.level + 0.0, "limits": limits}

    def start(self) -> FormState:
        origin = np.zeros(self.target.inputs.continuous.sum())
        return FormState([Search(k, origin) for k in range(len(self.target.outputs))])

    def run(self, state: FormState, engine: Engine) -> Iterator[None]:
        try:
            while step := self._next(state, engine):
                state.finished = False
                step()
                yield
        except _Spent:
            return
        state.finished = True
        yield
        if not state.points and all(search.flat for search in state.searches):
            raise InputError(
                "The score is flat at every start, so FORM has no slope to follow. Use estimate, "
                "or a score that measures how near a sample is to the event."
            )

    def _has_gradient(self, state: FormState) -> bool:
        return bool(self.target.model._gradient) and not state.wrong

    def _margins(self, state: FormState, engine: Engine, output: int = 0) -> _Margins:
        return _Margins(self.target, self.level, engine, self._has_gradient(state), output)

    def _next(self, state: FormState, engine: Engine) -> Callable[[], None] | None:
        # Only the nearest point needs curvatures, which a larger budget may still pay for.
        for i in state.nearest()[:1]:
            if state.points[i][1].curvatures is None and self._may_curve(state, i, engine.budget):
                return partial(self._curve, state, i, engine.scope(2, i))
        for i, search in enumerate(state.searches):
            if search.ended is None:
                return partial(self._search, state, search, engine.scope(0, i))
        return None if state.looked else partial(self._look, state, engine.scope(1))

    def _search(self, state: FormState, search: Search, engine: Engine) -> None:
        known = [point for k, point in state.points if k == search.output]
        sound = [point for point in known if not point.is_saddle]
        for own in sound:
            if own.accounts_for(search.start[None])[0]:
                search.ended, search.point = engine.evaluations, own
                return
        margins = self._margins(state, engine, search.output)
        usual = [] if state.sides else margins.every(search.start[None], margins.purpose).margins[0]
        sides = state.sides or [-1.0 if own >= self.level else 1.0 for own in usual]
        point = form.design_point(margins, search.start, sound, sides[search.output])
        end = point.z if point else search.start
        if margins.own_gradient and not margins.agrees(end, engine.rng()):
            state.wrong = True
            return
        flat = not margins.gradient(search.start).any()
        if point and not any(own.is_near(point.z) for own in known):
            state.points.append((search.output, point))
        state.sides = sides
        search.ended, search.point, search.flat = engine.evaluations, point, flat

    def _may_curve(self, state: FormState, i: int, budget: Budget) -> bool:
        point = state.points[i][1]
        size, ample = len(point.z), self.target.cheap or bool(budget.goal.max_evaluations)
        calls = 2 * size if self._has_gradient(state) else form.curvature_calls(size)
        return not point.is_rough and calls <= budget.allot(tuning.CURVATURE_CALLS, ample)

    def _curve(self, state: FormState, i: int, engine: Engine) -> None:
        output, point = state.points[i]
        margins = self._margins(state, engine, output)
        point = form.curved(point, margins, margins.gradients if margins.own_gradient else None)
        state.points[i] = output, point
        starts = point.ways_down()[: max(tuning.FORM_STARTS - len(state.searches), 0)]
        state.searches += [Search(output, start) for start in starts]

    def _look(self, state: FormState, engine: Engine) -> None:
        """Add starts at the wide calls that no design point accounts for, the nearest first."""
        reached = (abs(point.index) for _, point in state.points)
        distance, size = min(reached, default=tuning.FIRST_WIDTH), len(state.searches[0].start)
        ample = bool(engine.budget.goal.max_evaluations)  # a budget says that calls are welcome
        count = max(engine.budget.allot(tuning.FORM_LOOKS, ample), tuning.FORM_LOOKS.slow)
        wide = wide_points(np.full(count, max(distance, 1.0)), size, engine.rng())
        reach = tuning.WIDE_REACH * (distance + 1)
        # Many events have a mirror image, as a deflection to either side does.
        mirrors = [-math.copysign(reach, own.index) * own.alphas for _, own in state.points]
        z = np.vstack([*mirrors, wide.clip(-reach, reach)])[:count]
        z = z[np.argsort(np.linalg.norm(z, axis=1))]
        # Unless the user has said what failed calls count as, only near ones are a doubt.
        counts = {"event": True, "safe": False}.get(
            self.target.model.on_error, np.linalg.norm(z, axis=1) < distance
        )
        due = []
        for k, own in enumerate(self._margins(state, engine).every(z).margins.T):
            points = [point for output, point in state.points if output == k]
            across = np.where(np.isnan(own), counts, own >= self.level) == (state.sides[k] > 0)
            for point in points:
                across &= ~point.accounts_for(z)
            starts = across | (np.isfinite(own) & (not points))
            due += [Search(k, z[i], bool(across[i])) for i in np.flatnonzero(starts)]
        due.sort(key=lambda search: (not search.across, np.linalg.norm(search.start)))
        state.searches += due[: tuning.FORM_RESTARTS.usual(ample)]
        state.looked = True

    def progress(self, state: FormState, goal: Goal) -> Progress:
        ended = sum(search.ended is not None for search in state.searches)
        return Progress(f"FORM, start {ended + 1} of {len(state.searches)}")

    def result(self, state: FormState, goal: Goal, usage: Usage) -> FormResult:
        target, inputs = self.target, self.target.inputs
        points = [state.points[i][1] for i in state.nearest()]
        notes = [diagnostic("wrong-gradient")] * state.wrong
        if not points:
            cut_short = diagnostic("no-estimate", what="a design point was found")
            notes.append(diagnostic("no-design-point") if state.finished else cut_short)
        elif not state.finished:
            notes.append(diagnostic("short-of-goal", where="before every start was tried"))
        ended = [search for search in state.searches if search.ended is not None]
        inside = {k for k, side in enumerate(state.sides) if side < 0}
        astray = any(own.is_astray for own in ended) or inside - {k for k, _ in state.points}
        if points and (astray or points[0].is_saddle):
            notes.append(diagnostic("unconverged-search"))
        least = points[0].log_tail + math.log(tuning.OTHER_DESIGN_POINT) if points else 0
        if len(logs := [own.log_tail for own in points if own.log_tail >= least]) > 1:
            total = from_log(min(log_sum(logs), 0.0), 2)
            notes.append(diagnostic("several-design-points", count=len(logs), total=total))
        z, alphas = np.zeros((2, inputs.dimension))
        if points:
            z[inputs.continuous], alphas[inputs.continuous] = points[0].z, points[0].alphas
        history = {
            "output": pa.array([target.outputs[own.output] for own in ended], pa.string()),
            "evaluations": pa.array([own.ended for own in ended], pa.int64()),
            "reliability_index": pa.array(
                [own.point and own.point.index for own in ended], pa.float64()
            ),
        }
        return FormResult(
            **verdict(notes, state.finished),
            method="form",
            history=pa.table(history),
            names=[*inputs.value_names],
            reliability_index=points[0].index if points else math.nan,
            second_order=points[0].second_order if points else math.nan,
            design_point=inputs.values(inputs.from_normal(z[None]))[0] if points else None,
            alphas=alphas if points else None,
            level=target.sign * self.level,
            tail=target.tail,
            _limits=limits_shown(target, self.level),
            _normals=[*inputs.names],
        )
