"""The Holmes-Diaconis-Ross estimator (Botev and Kroese, algorithm 3.3), as a baseline.

Each level has one long chain. The algorithm leaves its start open; here it is a random state of
the chain below that passed, which removes the bias of an arbitrary start.
"""

from dataclasses import dataclass, field, replace

from distrare.methods.estimation.findings import Findings
from distrare.methods.estimation.replication import Schedule
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.settings import HolmesDiaconisRoss


@dataclass(frozen=True)
class SingleChains(SplittingEstimator):
    settings: HolmesDiaconisRoss = field(default_factory=HolmesDiaconisRoss)

    def _shaped(self, schedule: Schedule) -> Schedule:
        first, *later = schedule.stages
        chains = [replace(stage, chains=1, length=stage.size) for stage in later]
        return Schedule([first, *chains], schedule.thresholds)

    def findings(self, state: SplittingState) -> Findings:
        found = super().findings(state)
        if state.populations:
            found.method = "holmes-diaconis-ross"
        return found
