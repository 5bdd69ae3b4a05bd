"""Whether a call goes to the surrogate, and whether it can."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distrare import tuning
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.fallback import Attempt, Fallback
from distrare.methods.protocol import Method
from distrare.methods.settings import Surrogate
from distrare.methods.surrogate.subject import unsuited
from distrare.model.systems import Measures
from distrare.model.target import Target
from distrare.verbs.reuse import Earlier, reused


@dataclass(frozen=True)
class Emulation:
    """Whether a surrogate is `tried`, its settings if it is `forced`, and any calls to reuse."""

    tried: bool
    forced: Surrogate | None = None
    reuse: pa.Table | None = None

    @classmethod
    def of(cls, problem: Target | Measures, method: object, reuse: Earlier | None) -> "Emulation":
        forced = Surrogate() if isinstance(method, str) and method == "surrogate" else None
        forced = method if isinstance(method, Surrogate) else forced
        automatic, targets = isinstance(method, str) and method == "auto", _targets(problem)
        if reuse is not None and not (forced or automatic):
            raise InputError("reuse trains a surrogate, so it needs method='auto' or 'surrogate'.")
        cause = _unsuited(targets)
        if not forced and reuse is None:
            # A model with a move or a family of its own knows better than a surrogate would.
            return cls(automatic and not (cause or any(map(_needs_none, targets))))
        if cause:
            remedy = "Use method='auto'" if reuse is None else "Leave reuse out"
            raise InputError(f"A surrogate cannot be used here: {cause}. {remedy}.")
        return cls(True, forced, None if reuse is None else reused(reuse, problem))

    def within(self, parameters: int) -> "Emulation":
        """For a system with so many free parameters."""
        if parameters <= (most := tuning.MOST_EMULATED_PARAMETERS):
            return self
        if self.forced or self.reuse:
            raise InputError(f"A surrogate takes at most {most} parameters. Use method='auto'.")
        return Emulation(False)

    def before(self, then: Method[Any], attempt: Callable[..., Attempt], goal: Goal) -> Method[Any]:
        """The sampling method, after any attempt. That takes the keywords `batch` and `reuse`."""
        if not self.tried:
            return then
        first = attempt(batch=self.forced and self.forced.batch, reuse=self.reuse)
        least, most = first.least, goal.max_evaluations
        if self.forced and not self.reuse and most and most < least:
            raise InputError(
                f"max_evaluations={most} is too small for any estimate by a surrogate. This model "
                f"needs at least {least:,} calls, and about {3 * least:,} for a good one."
            )
        return Fallback(first, then, self.forced, len(self.reuse or ()))


def _targets(problem: Target | Measures) -> Sequence[Any]:
    """None stands for a measure that is no probability."""
    if isinstance(problem, Target):
        return [problem]
    return [problem.event(name) and problem.view(name, problem.start) for name in problem.measures]


def _unsuited(targets: Sequence[Any]) -> str | None:
    causes = [
        unsuited(target) if isinstance(target, Target) else "it serves only a Model's probability"
        for target in targets
    ]
    return next(filter(None, causes), None if targets else "there is nothing to simulate")


def _needs_none(target: Target) -> bool:
    return bool(target.cheap or target.model.move or target.model.family)
