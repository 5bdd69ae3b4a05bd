"""Reading format 1, whose checkpoints name classes by their modules of that time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distrare.diagnostics.codes import recognised
from distrare.inputs.tails import has_inverse
from distrare.model.systems import models_of
from distrare.results.base import Status
from distrare.runtime import format_2
from distrare.runtime.format_2 import Fields
from distrare.runtime.tags import class_of


def upgraded(module: str, name: str, fields: Fields) -> Any:
    """What stands today for an object of format 1."""
    return _CLASSES[f"{module}.{name}".removeprefix("distrare.")](fields)


def is_remapped(problem: Any) -> bool:
    """Whether its inputs may be of a kind that the release of format 1 drew wrongly."""
    return any(
        getattr(inputs.copula, "_labels", None) not in (None, inputs.names)
        or any(
            law and not law.discrete and (law.name == "vonmises_line" or not has_inverse(law))
            for law in inputs.by_law()
        )
        for inputs in (model._inputs for model in models_of(problem).values())
    )


def _now(tag: str, change: Callable[[Fields], None] | None = None, /, **names: str | None) -> Any:
    """A class that had this tag in format 2. `names` renames fields, and None drops one."""

    def build(old: Fields) -> Any:
        fields = format_2.renamed(old, names)
        if change:
            change(fields)
        return format_2.upgraded(tag, fields)

    return build


def _diagnostics(fields: Fields) -> None:
    """Messages were stored without their codes."""
    for name in fields.keys() & {"obstacle", "doubt"}:
        fields[name] = recognised(fields[name]) if fields[name] else None
    for name in fields.keys() & {"doubts", "flaws"}:
        fields[name] = tuple(recognised(text).giving(Status.UNRELIABLE) for text in fields[name])


def _splitting_run(fields: Fields) -> None:
    _diagnostics(fields)
    levels, count = fields["levels"], len(fields["scores"])
    logs = np.array([levels[-1].log_probability if levels else 0.0])
    fields.update(log_probabilities=logs, passed=len(levels))
    fields.update(owner=np.zeros(count, np.int64), order=np.arange(count))


def _replicates(fields: Fields) -> None:
    logs, passed = fields["logs"], fields["passed"]
    fields["log_probabilities"] = logs[:, passed - 1].copy() if passed else np.zeros(len(logs))


def _auto(fields: Fields) -> None:
    adaptive, fields["adaptive"] = fields["adaptive"], bool(fields["adaptive"])
    if adaptive and not fields["choice"]:
        fields.update(importance=adaptive["importance"], pool=adaptive["pool"])


def _splitting_search(fields: Fields) -> None:
    """Each restart had its own survivors. One that has none yet is left out."""
    begun = [each for each in fields["restarts"] if each["states"] is not None]
    if begun:
        states, scores = ([each.pop(name) for each in begun] for name in ("states", "scores"))
        owner = np.repeat(np.arange(len(begun)), [len(each) for each in scores])
        fields["population"] = class_of("population")(
            log_probabilities=np.zeros(len(begun)),
            passed=1,
            states=np.concatenate(states),
            scores=np.concatenate(scores),
            owner=owner,
            order=np.arange(len(owner)),
        )
    fields["restarts"] = [class_of("splitting-restart")(**each) for each in begun]


def _learning(fields: Fields) -> None:
    complement, fields["done"] = fields.pop("complement"), fields["reference"] is not None
    fields["reference"] = fields["reference"] or class_of("reference")(complement=complement)
    fields["auto"] = fields["auto"] or class_of("auto")()


_CLASSES: dict[str, Callable[[Fields], Any]] = {
    "runtime.journal.Checkpoint": _now("checkpoint"),
    "methods.protocol.Goal": _now("goal"),
    "model.context.Usage": _now("usage"),
    "model.context.Witness": _now("witness"),
    "model.paths.Paths": _now("cycles"),
    "model.paths.Switch": _now("switch", marks="thresholds"),
    "families.component.Component": _now("component"),
    "families.mixture.Mixture": _now("mixture"),
    "families.points.Points": _now("points"),
    "families.search.normal.Shape": _now("normal", drift="path", whitened_drift="whitened_path"),
    "methods.moments.Moments": _now("moments"),
    "methods.reservoir.Reservoir": _now("reservoir"),
    "methods.tally.Tally": _now("tally"),
    "methods.estimation.ancestry.Ancestry": _now("genealogy"),
    "methods.estimation.chains.Stage": _now("stage"),
    "methods.estimation.climb.Rung": _now("level", level="threshold"),
    "methods.estimation.climb.Climb": _now(
        "splitting-run",
        _splitting_run,
        levels="given",
        rungs="levels",
        ancestry="genealogy",
        stuck=None,
    ),
    "methods.estimation.populations.Ladder": _now("schedule", marks="thresholds"),
    "methods.estimation.populations.Wave": _now("replicates", _replicates),
    "methods.estimation.populations.Populations": _now(
        "replication", ladder="schedule", waves="batches", wave="batch", reservoir=None
    ),
    "methods.estimation.shortcuts.Shortcut": dict,
    "methods.estimation.findings.Row": _now("history-row"),
    "methods.estimation.importance.Phase": _now("importance-phase"),
    "methods.estimation.importance.Importance": _now(
        "importance-sampling", marks="thresholds", judged=None
    ),
    "methods.estimation.lean.Lean": dict,
    "methods.estimation.auto.AutoState": _now("auto", _auto, lean="adaptive", searches=None),
    "methods.estimation.cross_entropy.CrossEntropyState": _now(
        "cross-entropy", proposal="parameters", judges="validation"
    ),
    "methods.estimation.monte_carlo.MonteCarloState": _now("monte-carlo", trials="count"),
    "methods.estimation.splitting.SplittingState": _now(
        "splitting", climbs="runs", shortcuts=None, misled=None, searches=None, search_again=None
    ),
    "methods.optimisation.record.Record": _now("search-record", _diagnostics),
    "methods.optimisation.splitting.Population": dict,
    "methods.optimisation.splitting.SplittingState": _now(
        "splitting-search", _splitting_search, waves="batches", populations="restarts"
    ),
    "methods.optimisation.cross_entropy.Restart": _now(
        "cross-entropy-restart",
        member="parameters",
        level="latest",
        highest_level="level",
        idle="setbacks",
    ),
    "methods.optimisation.cross_entropy.CrossEntropyState": _now("cross-entropy-search"),
    "methods.optimisation.deterministic.DeterministicState": _now(
        "deterministic-search", marginals="parameters"
    ),
    "methods.optimisation.policy.PolicyState": _now("policy-search"),
    "methods.regenerative.cycles.CycleSample": _now("cycle-sample"),
    "methods.regenerative.levels.Ascent": _now("tilting", tilt="parameters", rounds="iterations"),
    "methods.regenerative.tails.TailState": _now("switching", ascent="tilting", marks="thresholds"),
    "methods.parametric.stencil.Range": _now("range"),
    "methods.parametric.stencil.Expansion": _now("expansion"),
    "methods.parametric.optimum.Optimum": _now("optimum"),
    "methods.parametric.balance.Balance": _now("balance"),
    "methods.parametric.samples.Rows": _now("rows"),
    "methods.parametric.samples.Sample": _now("sample"),
    "methods.parametric.samples.Plan": _now(
        "plan", _diagnostics, reach="bandwidth", idle=None, least=None
    ),
    "methods.parametric.reference.Interest": _now("interest"),
    "methods.parametric.reference.Learning": _now("learning", _learning, ascent="tilting"),
    "methods.parametric.reference.Reference": _now("reference", _diagnostics, ladder="schedule"),
    "methods.parametric.study.Study": _now("study", reaches="bandwidths"),
    "methods.parametric.sensitivity.SensitivityState": _now("sensitivity"),
    "methods.parametric.approximation.Walk": _now("epoch"),
    "methods.parametric.design.DesignState": _now("design", walk="epoch"),
}
