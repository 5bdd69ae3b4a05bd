"""The tags that a checkpoint stores in place of class names.

A tag is never changed or used for something else. Its class may move or be renamed freely.
"""

import importlib
from typing import Any

CLASSES = {
    "checkpoint": "distrare.runtime.journal.Checkpoint",
    "goal": "distrare.methods.budget.Goal",
    "usage": "distrare.model.context.Usage",
    "witness": "distrare.model.context.Witness",
    "call": "distrare.model.calls.Call",
    "diagnostic": "distrare.diagnostics.codes.Diagnostic",
    "cycles": "distrare.model.paths.Paths",
    "switch": "distrare.model.paths.Switch",
    "component": "distrare.families.component.Component",
    "mixture": "distrare.families.mixture.Mixture",
    "faults": "distrare.families.faults.Faults",
    "points": "distrare.families.points.Points",
    "normal": "distrare.families.search.normal.Shape",
    "moments": "distrare.stats.moments.Moments",
    "reservoir": "distrare.stats.resampling.Reservoir",
    "tally": "distrare.stats.tails.Tally",
    "genealogy": "distrare.stats.genealogy.Genealogy",
    "stage": "distrare.algorithms.chains.Stage",
    "population": "distrare.algorithms.splitting.Population",
    "level": "distrare.algorithms.splitting.Level",
    "splitting-run": "distrare.methods.estimation.splitting_run.SplittingRun",
    "schedule": "distrare.algorithms.splitting.Schedule",
    "replicates": "distrare.algorithms.splitting.Replicates",
    "replication": "distrare.methods.estimation.replication.Replication",
    "mode": "distrare.algorithms.modes.Mode",
    "wide-chains": "distrare.algorithms.widening.Chains",
    "widening": "distrare.methods.estimation.widening.Widening",
    "history-row": "distrare.methods.estimation.questions.Row",
    "importance-phase": "distrare.algorithms.importance.Phase",
    "importance-sampling": "distrare.methods.estimation.importance.SamplingState",
    "auto": "distrare.methods.estimation.choice.AutoState",
    "failing": "distrare.methods.estimation.failed_calls.Failing",
    "cross-entropy": "distrare.methods.estimation.cross_entropy.CrossEntropyState",
    "monte-carlo": "distrare.methods.estimation.monte_carlo.MonteCarloState",
    "splitting": "distrare.methods.estimation.splitting.SplittingState",
    "ratios": "distrare.stats.ratios.Ratios",
    "arrangements": "distrare.families.arrangements.Arrangements",
    "earned": "distrare.model.rewards.Earned",
    "path mean": "distrare.methods.trajectories.means.PathMeanState",
    "emulated mean": "distrare.methods.surrogate.means.EmulatedMeanState",
    "control": "distrare.algorithms.control.Control",
    "mean": "distrare.methods.estimation.means.MeanState",
    "outputs": "distrare.methods.estimation.outputs.OutputsState",
    "gaussian-process": "distrare.algorithms.gaussian_process.GaussianProcess",
    "warp": "distrare.algorithms.emulator.Warp",
    "margin": "distrare.algorithms.emulator.Margin",
    "emulator": "distrare.algorithms.emulator.Emulator",
    "mistakes": "distrare.algorithms.audit.Mistakes",
    "surrogate-data": "distrare.methods.surrogate.subject.Data",
    "lesson": "distrare.methods.surrogate.lessons.Lesson",
    "knowledge": "distrare.methods.surrogate.learner.Knowledge",
    "audit": "distrare.methods.surrogate.learner.Audit",
    "surrogate": "distrare.methods.surrogate.estimator.SurrogateState",
    "local": "distrare.methods.surrogate.local.LocalState",
    "attempt": "distrare.methods.surrogate.attempt.AttemptState",
    "surrogate-design": "distrare.methods.surrogate.design.SurrogateDesignState",
    "search-record": "distrare.methods.optimisation.record.Record",
    "splitting-restart": "distrare.methods.optimisation.splitting.Restart",
    "splitting-search": "distrare.methods.optimisation.splitting.SplittingState",
    "cross-entropy-restart": "distrare.methods.optimisation.cross_entropy.Restart",
    "cross-entropy-search": "distrare.methods.optimisation.cross_entropy.CrossEntropyState",
    "deterministic-search": "distrare.methods.optimisation.deterministic.DeterministicState",
    "policy-search": "distrare.methods.optimisation.policy.PolicyState",
    "cycle-sample": "distrare.algorithms.regenerative.CycleSample",
    "tilting": "distrare.methods.estimation.tilting.Tilting",
    "switching": "distrare.methods.estimation.switching.TailState",
    "leg": "distrare.model.legs.Leg",
    "particles": "distrare.model.legs.Particles",
    "course": "distrare.algorithms.trajectories.Course",
    "ensemble": "distrare.algorithms.trajectories.Ensemble",
    "leg-record": "distrare.algorithms.trajectories.Record",
    "path-runner": "distrare.methods.trajectories.running.Runner",
    "path-pilot": "distrare.methods.trajectories.pilot.PilotState",
    "path-populations": "distrare.methods.trajectories.populations.Populations",
    "path-splitting": "distrare.methods.trajectories.splitting.PathState",
    "range": "distrare.algorithms.gradients.stencil.Range",
    "expansion": "distrare.algorithms.gradients.stencil.Expansion",
    "optimum": "distrare.algorithms.counterpart.Optimum",
    "balance": "distrare.diagnostics.parametric.Balance",
    "rows": "distrare.algorithms.gradients.estimators.Rows",
    "sample": "distrare.methods.parametric.plan.Sample",
    "plan": "distrare.methods.parametric.plan.Plan",
    "interest": "distrare.methods.parametric.reference.Interest",
    "learning": "distrare.methods.parametric.reference.Learning",
    "reference": "distrare.methods.parametric.reference.Reference",
    "study": "distrare.methods.parametric.study.Study",
    "sensitivity": "distrare.methods.parametric.sensitivity.SensitivityState",
    "epoch": "distrare.methods.parametric.approximation.Epoch",
    "design": "distrare.methods.parametric.design.DesignState",
}
_RETIRED = {"plan": ("least",), "mixture": ("wary",)}
_TAGS = {name: tag for tag, name in CLASSES.items()}


def tag_of(kind: type) -> str | None:
    return _TAGS.get(f"{kind.__module__}.{kind.__qualname__}")


def class_of(tag: str) -> Any:
    """Imports only what a checkpoint needs, since the coordinator's start waits for it."""
    module, _, name = CLASSES[tag].rpartition(".")
    return getattr(importlib.import_module(module), name)


def built(tag: str, values: dict[str, Any]) -> Any:
    """A stored record, without the fields that its class has given up."""
    retired = _RETIRED.get(tag, ())
    return class_of(tag)(**{name: value for name, value in values.items() if name not in retired})
