"""Whether a call goes to the surrogate, and whether it can."""

from collections.abc import Sequence
from typing import Any

from distrare import tuning
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.settings import Surrogate
from distrare.methods.surrogate.subject import unsuited
from distrare.model.systems import Measures
from distrare.model.target import PROBE_CALLS, Target


def surrogate_settings(
    targets: Sequence[Any], method: object, reusing: bool = False
) -> tuple[bool, Surrogate | None]:
    """Whether to try a surrogate, and its settings if it was asked for by name."""
    settings = method if isinstance(method, Surrogate) else None
    settings = Surrogate() if isinstance(method, str) and method == "surrogate" else settings
    causes = [
        unsuited(target) if isinstance(target, Target) else "it serves only a Model's probability"
        for target in targets
    ]
    cause = next(filter(None, causes), None if targets else "there is nothing to simulate")
    automatic = isinstance(method, str) and method == "auto"
    if reusing and not (settings or automatic):
        raise InputError("reuse trains a surrogate, so it needs method='auto' or 'surrogate'.")
    if cause and (settings or reusing):
        remedy = "Leave reuse out" if reusing else "Use method='auto'"
        raise InputError(f"A surrogate cannot be used here: {cause}. {remedy}.")
    if settings or reusing or cause or not automatic:
        return bool(settings or reusing), settings
    # A model with a move or a family of its own knows better than a surrogate would.
    return not any(t.cheap or t.model.move or t.model.family for t in targets), None


def check_budget(goal: Goal, least: int) -> None:
    if goal.max_evaluations and goal.max_evaluations < (least := least + PROBE_CALLS):
        raise InputError(
            f"max_evaluations={goal.max_evaluations} is too small for any estimate by a surrogate. "
            f"This model needs at least {least:,} calls, and about {3 * least:,} for a good one."
        )


def system_settings(
    problem: Measures, parameters: int, method: object, reusing: bool = False
) -> tuple[bool, Surrogate | None]:
    """The same for the measures of a system with so many free parameters."""
    views = [
        problem.view(name, problem.start) if problem.event(name) else None
        for name in problem.measures
    ]
    emulated, settings = surrogate_settings(views, method, reusing)
    if parameters <= tuning.MOST_EMULATED_PARAMETERS:
        return emulated, settings
    if settings or reusing:
        most = tuning.MOST_EMULATED_PARAMETERS
        raise InputError(f"A surrogate takes at most {most} parameters. Use method='auto'.")
    return False, None
