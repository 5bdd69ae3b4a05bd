"""Reading format 1, whose checkpoints name classes by their modules of that time."""

from typing import Any

Fields = dict[str, Any]

_TAGS = {
    "runtime.journal.Checkpoint": "checkpoint",
    "methods.protocol.Goal": "goal",
    "model.context.Usage": "usage",
    "model.context.Witness": "witness",
    "model.paths.Paths": "cycles",
    "model.paths.Switch": "switch",
    "families.component.Component": "component",
    "families.mixture.Mixture": "mixture",
    "families.points.Points": "points",
    "families.search.normal.Shape": "normal",
    "methods.moments.Moments": "moments",
    "methods.reservoir.Reservoir": "reservoir",
    "methods.tally.Tally": "tally",
    "methods.estimation.ancestry.Ancestry": "genealogy",
    "methods.estimation.chains.Stage": "stage",
    "methods.estimation.climb.Rung": "level",
    "methods.estimation.climb.Climb": "splitting-run",
    "methods.estimation.populations.Ladder": "schedule",
    "methods.estimation.populations.Wave": "replicates",
    "methods.estimation.populations.Populations": "replication",
    "methods.estimation.shortcuts.Shortcut": "hidden-mode",
    "methods.estimation.findings.Row": "history-row",
    "methods.estimation.importance.Phase": "importance-phase",
    "methods.estimation.importance.Importance": "importance-sampling",
    "methods.estimation.lean.Lean": "adaptive-sampling",
    "methods.estimation.auto.AutoState": "auto",
    "methods.estimation.cross_entropy.CrossEntropyState": "cross-entropy",
    "methods.estimation.monte_carlo.MonteCarloState": "monte-carlo",
    "methods.estimation.splitting.SplittingState": "splitting",
    "methods.optimisation.record.Record": "search-record",
    "methods.optimisation.splitting.Population": "search-population",
    "methods.optimisation.splitting.SplittingState": "splitting-search",
    "methods.optimisation.cross_entropy.Restart": "search-restart",
    "methods.optimisation.cross_entropy.CrossEntropyState": "cross-entropy-search",
    "methods.optimisation.deterministic.DeterministicState": "deterministic-search",
    "methods.optimisation.policy.PolicyState": "policy-search",
    "methods.regenerative.cycles.CycleSample": "cycle-sample",
    "methods.regenerative.levels.Ascent": "tilting",
    "methods.regenerative.tails.TailState": "switching",
    "methods.parametric.stencil.Range": "range",
    "methods.parametric.stencil.Expansion": "expansion",
    "methods.parametric.optimum.Optimum": "optimum",
    "methods.parametric.balance.Balance": "balance",
    "methods.parametric.samples.Rows": "rows",
    "methods.parametric.samples.Sample": "sample",
    "methods.parametric.samples.Plan": "plan",
    "methods.parametric.reference.Interest": "interest",
    "methods.parametric.reference.Learning": "learning",
    "methods.parametric.reference.Reference": "reference",
    "methods.parametric.study.Study": "study",
    "methods.parametric.sensitivity.SensitivityState": "sensitivity",
    "methods.parametric.approximation.Walk": "epoch",
    "methods.parametric.design.DesignState": "design",
}

# A field's name of that time, and its present one.
_FIELDS = {
    "ancestry": "genealogy",
    "ascent": "tilting",
    "climbs": "runs",
    "drift": "path",
    "judged": "validated",
    "judges": "validation",
    "ladder": "schedule",
    "lean": "adaptive",
    "marks": "thresholds",
    "reach": "bandwidth",
    "reaches": "bandwidths",
    "shortcuts": "hidden_modes",
    "whitened_drift": "whitened_path",
}


def upgraded(module: str, name: str, fields: Fields) -> tuple[str, Fields]:
    """The tag and the fields that stand for a class of format 1."""
    tag = _TAGS[f"{module}.{name}".removeprefix("distrare.")]
    names = _FIELDS | ({"levels": "given", "rungs": "levels"} if tag == "splitting-run" else {})
    return tag, {names.get(field, field): value for field, value in fields.items()}
