"""The step of a derivative: as wide as it may be, for the sake of noise and rounding."""

import math
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.algorithms.gradients.stencil import Range
from distrare.arrays import Point
from distrare.errors import InputError
from distrare.methods.parametric.plan import Sample, Work
from distrare.stats.moments import Moments, Terms

SURE_TRIES = 5  # the budget is set aside for these, and later ones take what is left
_FINEST, _FINEST_AT_ZERO = 1e-14, 1e-30
_ROUNDING, _LEAST_SPREAD = 1e-12, 3e-8  # of the scores' size


def widest(estimator: str) -> float:
    """An estimator's largest step, as a share of a parameter's scale."""
    return tuning.STEPS.get(estimator, tuning.SMOOTH_STEP)[0]


@dataclass(frozen=True, kw_only=True)
class StepSearch(Work):
    sample: Sample

    def step(self, name: str, limits: Range, fineness: float, allowed: float) -> tuple[float, bool]:
        """The largest step that changes the estimate by no more than its estimator aims for.

        Also returns whether there is one. The context's evaluations stay within `allowed`.
        """
        plan, usage = self.plan, self.context.usage
        largest, aim = tuning.STEPS.get(plan.estimator, tuning.SMOOTH_STEP)
        value, tries = plan.at[name], 0
        first = step = largest * fineness * limits.scale(value)
        finest = _FINEST * abs(value) or _FINEST_AT_ZERO
        while True:
            points = [plan.at | {name: value + offset} for offset in limits.offsets(value, step)]
            before, tries = usage.evaluations, tries + 1
            try:
                change = self._change(points) / (aim * fineness)
            except InputError:
                if step <= finest:
                    raise
                change = math.inf
            if change <= 1.5:
                return step, True
            spent = tries >= SURE_TRIES and 2 * usage.evaluations - before > allowed
            if step <= finest or spent:
                return (step, False) if change == math.inf and spent else (first, False)
            step = max(step / min(change, 8 if tries < SURE_TRIES else 32), finest)

    def _change(self, points: list[Point]) -> float:
        """How far the points move the estimate: against itself, or against the score's spread."""
        plan, cycles = self.plan, self.sample.cycles
        terms = self.terms(self.sample, [plan.at, *points])
        event, top = self.problem.event(plan.name), terms.top
        with np.errstate(all="ignore"):
            if plan.estimator != "differences":
                change, size = np.abs(top[2:] - top[1]).mean(axis=1).max(), np.abs(top[1]).mean()
                if plan.rescoring and not event:
                    size = _spread(top[1].std(), size)
            else:
                values = Moments.of(terms).estimates(bool(event))[0]
                change = np.abs(values[2:] - values[1]).max()
                scores = cycles.paths.scores if cycles else top[1]
                size = _spread(scores.std(), np.abs(scores).mean()) / (5 if cycles else 2)
                if cycles and cycles.plain:  # a tilt's scores say nothing of the usual spread
                    size = abs(values[1]) * plan.reference.rare
                size = float(np.isfinite(values[1])) if event else size
            if not 0 < size < math.inf:  # the pilot has nothing to measure a change by
                return 0.0
            change = np.maximum(change / size, self._rare_change(terms))
            return float(np.nan_to_num(change, nan=math.inf, posinf=math.inf))

    def _rare_change(self, terms: Terms) -> float:
        """Against itself, in the part of a mean that rare outcomes carry. That bends far sooner."""
        plan, rows = self.plan, self.sample.rows
        aimed = plan.reference.proposal is not None and not self.problem.event(plan.name)
        if not (rows and aimed and plan.estimator == "differences"):
            return 0.0
        top = terms.top[:, rows.log_weights < math.log(tuning.RARE_WEIGHT)]
        size = np.abs(top[1]).sum()
        return float(np.abs(top[2:] - top[1]).sum(axis=1).max() / size) if size else 0.0


def _spread(deviation: float, size: float) -> float:
    """A step that was fitted to a spread near the scores' last digits would be lost in them."""
    return max(deviation, _LEAST_SPREAD * size) if deviation > _ROUNDING * size else 0.0
