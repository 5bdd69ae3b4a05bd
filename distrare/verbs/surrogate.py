"""Whether a call goes to the surrogate, and whether it can."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from distrare import tuning
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.estimation.outputs import First
from distrare.methods.fallback import Attempt, Fallback, Sampled, sampling_calls
from distrare.methods.protocol import Method
from distrare.methods.settings import Surrogate
from distrare.methods.surrogate.planning import first_margins
from distrare.methods.surrogate.reuse import Reused
from distrare.methods.surrogate.subject import has_thin_value, unsuited
from distrare.model.systems import Measures, is_offline, models_of
from distrare.model.target import Target
from distrare.verbs.reuse import Earlier, reused


@dataclass(frozen=True)
class Emulation:
    """Whether a surrogate is `tried`, its settings if it is `forced`, and any calls to reuse.

    A slow score for which none is tried has a `reason`.
    """

    tried: bool
    forced: Surrogate | None = None
    reuse: Reused | None = None
    reason: str | None = None
    offline: bool = False

    @classmethod
    def of(cls, problem: Target | Measures, method: object, reuse: Earlier | None) -> "Emulation":
        forced = Surrogate() if isinstance(method, str) and method == "surrogate" else None
        forced = method if isinstance(method, Surrogate) else forced
        automatic, targets = isinstance(method, str) and method == "auto", _targets(problem)
        if reuse is not None and not (forced or automatic):
            raise InputError("reuse trains a surrogate, so it needs method='auto' or 'surrogate'.")
        cause, offline = _unsuited(targets), is_offline(problem)
        if offline and (cause or not (forced or automatic)):
            raise unserved(cause or "the method is neither 'auto' nor 'surrogate'")
        if not forced and reuse is None:
            if not (automatic and any(not model._cheap for model in models_of(problem).values())):
                return cls(False)
            reason = cause or next(filter(None, map(_needs_none, targets)), None)
            return cls(not reason, reason=reason, offline=offline)
        if cause:
            remedy = "Use method='auto'" if reuse is None else "Leave reuse out"
            raise InputError(f"A surrogate cannot be used here: {cause}. {remedy}.")
        return cls(True, forced, None if reuse is None else reused(reuse, problem), offline=offline)

    @property
    def batch(self) -> int | None:
        return self.forced.batch if self.forced else None

    @property
    def first(self) -> First | None:
        """Calls to reuse take the place of a first design."""
        return partial(first_margins, self.batch) if self.tried and not self.reuse else None

    def within(self, parameters: int) -> "Emulation":
        """For a system with so many free parameters."""
        if parameters <= (most := tuning.MOST_EMULATED_PARAMETERS):
            return self
        if self.forced or self.reuse:
            raise InputError(f"A surrogate takes at most {most} parameters. Use method='auto'.")
        reason = f"a surrogate takes at most {most} parameters" if self.tried else self.reason
        return Emulation(False, reason=reason, offline=self.offline)

    def before(self, then: Method[Any], attempt: Callable[..., Attempt], goal: Goal) -> Method[Any]:
        """The sampling method, after any attempt. That takes the keywords `batch` and `reuse`."""
        if not self.tried and self.offline:
            raise unserved(str(self.reason), goal)
        if not self.tried:
            return Sampled(then, self.reason) if self.reason else then
        first = attempt(batch=self.batch, reuse=self.reuse)
        least, most = first.least, goal.max_evaluations
        if (self.forced or self.offline) and not self.reuse and most and most < least:
            raise InputError(
                f"max_evaluations={most} is too small for any estimate by a surrogate. This model "
                f"needs at least {least:,} calls, and about {3 * least:,} for a good one."
            )
        return Fallback(first, then, self.forced, len(self.reuse or ()), self.offline)


def unserved(cause: str, goal: Goal | None = None) -> InputError:
    return InputError(
        f"An Offline score needs a surrogate, but {cause}. Sampling may take "
        f"{sampling_calls(goal or Goal())}, in too many rounds. Make the solver a Program."
    )


def _targets(problem: Target | Measures) -> Sequence[Any]:
    """None stands for a measure that is no probability."""
    if isinstance(problem, Target):
        return [problem]
    return [problem.event(name) and problem.view(name, problem.start) for name in problem.measures]


def _unsuited(targets: Sequence[Any]) -> str | None:
    causes = [
        unsuited(target)
        if isinstance(target, Target)
        else "a surrogate serves only a Model's probability"
        for target in targets
    ]
    return next(filter(None, causes), None if targets else "there is nothing to simulate")


def _needs_none(target: Target) -> str | None:
    """Why sampling should do better than a surrogate, if it should."""
    model, inputs = target.model, target.inputs
    if target.cheap:
        return "another measure is cheap"
    if model.move or model.family:
        return "the model has a move or a family of its own"
    if not inputs.continuous.any():
        return "no input is continuous"
    if inputs.discrete.sum() > tuning.FULLY_SEEN:
        return f"more than {tuning.FULLY_SEEN} inputs are discrete"
    if has_thin_value(target):
        return "a discrete input has a rare value between two others; list rare values last"
    return None
