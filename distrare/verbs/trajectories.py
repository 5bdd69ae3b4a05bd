"""The problem and the method for a question about a process or a simulator."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from distrare.checks import between, whole_number
from distrare.errors import InputError
from distrare.methods.estimation.questions import Question
from distrare.methods.protocol import Method, Problem
from distrare.methods.settings import Splitting
from distrare.methods.trajectories.auto import AutomaticPaths
from distrare.methods.trajectories.means import PathMean
from distrare.methods.trajectories.splitting import PathSplitting
from distrare.model.advancing import Advances
from distrare.model.measures import checked_kind
from distrare.model.process import Process
from distrare.model.rewards import Reward
from distrare.model.simulator import Simulator
from distrare.model.stepping import Steps
from distrare.model.target import of_paths
from distrare.verbs.options import named


def path_run(
    source: Process | Simulator,
    above: bool,
    question: Question,
    kind: str | None,
    within: float | None,
    method: object,
) -> tuple[Problem, Method[Any]]:
    target = of_paths(above)
    process, horizon = source if isinstance(source, Process) else None, _horizon(source, within)
    cycles = process is not None and within is None
    if not cycles and kind is not None and checked_kind(kind) != "overflow":
        whose = "a horizon" if process else "a Simulator"
        raise InputError(f"There is no steady state with {whose}. Leave kind out.")
    kind, settings = checked_kind(kind) if cycles else "overflow", method
    problem: Problem
    if isinstance(source, Process):
        problem = Steps(source, target.sign, horizon)
    else:
        problem = Advances(source, target.sign, horizon)
    if not isinstance(settings, Splitting):
        names = ["auto", "splitting", *["cross-entropy"] * cycles]
        name, settings = named(method, {name: name for name in names}, [Splitting]), Splitting()
        if process and cycles and name != "splitting":
            return problem, AutomaticPaths(target, question, process, kind, name != "auto")
    for name in ("moves", "patience"):
        if getattr(settings, name):
            raise InputError(f"Paths are cloned and not moved, so leave the setting {name} out.")
    return problem, PathSplitting(target, question, process, kind, horizon, settings)


def path_mean(
    source: Process | Simulator,
    above: bool,
    of: Callable[[Any], Any] | None,
    level: float | None,
    within: float | None,
    method: object,
) -> tuple[Problem, Method[Any]]:
    """Of a mean, given that the oriented score reaches any `level`."""
    target, horizon = of_paths(above), _horizon(source, within)
    settings = method
    if not isinstance(settings, Splitting):
        settings = named(method, dict.fromkeys(["auto", "splitting"], Splitting()), [Splitting])
    if replace(settings, rarity=None) != Splitting():
        raise InputError("A mean along paths finds its own levels and sizes. Set only rarity.")
    reward = Reward(of, -math.inf if level is None else level)
    if isinstance(source, Simulator):
        problem = Advances(source, target.sign, horizon, reward=reward)
        return problem, PathMean(target, level, None, horizon, False, settings)
    plain = of is None and level is None and within is None
    return Steps(source, target.sign, horizon, reward), PathMean(
        target, level, source, horizon, plain, settings
    )


def _horizon(source: Process | Simulator, within: float | None) -> float:
    if isinstance(source, Process):
        return math.inf if within is None else between("within", within, 0, math.inf)
    if within is None and source.ends is None:
        raise InputError(
            "The simulator's paths would never end. Give it an ends function, or give a horizon as "
            "within."
        )
    return math.inf if within is None else whole_number("within, in advances,", within)
