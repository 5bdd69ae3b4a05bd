"""Whether old runs, which may not be this model's, should go on training its surrogate."""

from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.fitting import fitted
from distrare.methods.surrogate.subject import Subject
from distrare.model.context import Context


def are_misleading(
    subject: Subject,
    level: float | None,
    data: Data,
    last: Fit | None,
    problem: Any,
    context: Context,
) -> bool:
    """They are if they put a new call in the event far outside it, or spoil the fit of the others.

    A fit to both would take such a hit for noise among them, and lose the part that it marks.
    """
    fit = partial(fitted, subject, last.level if level is None and last else level)
    fresh = data[data.fresh & ~np.isnan(data.scores)]
    old, both = (fit(own, None, problem, context) for own in (data[~data.fresh], data))
    if not (both and fresh):
        return False
    usual = np.zeros((1, subject.target(problem, subject.origin).model.dimension))
    usual = subject.rows(problem, subject.origin, usual, context)
    hits = fresh.rows[fresh.scores >= both.level]
    if (
        old
        and len(hits)
        and old.emulator.foreseen(hits, both.level, usual).min() < -tuning.FORESEEN
    ):
        return True
    if not (new := fit(data[data.fresh], None, problem, context)):
        return False
    calls = fresh[np.isfinite(fresh.scores)]
    with_old, without = (
        np.median(own.emulator.surprises(calls.rows, calls.scores, both.level, usual))
        for own in (both, new)
    )
    return bool(with_old > max(tuning.MISLEADING[0] * without, tuning.MISLEADING[1]))
