"""The Holmes-Diaconis-Ross estimator (Botev and Kroese, algorithm 3.3), as a baseline.

Each level has one long chain. The algorithm leaves its start open; here it is a random state of
the chain below that passed, which removes the bias of an arbitrary start.
"""

from dataclasses import dataclass, field, replace

from distrare.methods.estimation.findings import Findings
from distrare.methods.estimation.populations import Ladder
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.settings import HolmesDiaconisRoss


@dataclass(frozen=True)
class SingleChains(SplittingEstimator):
    settings: HolmesDiaconisRoss = field(default_factory=HolmesDiaconisRoss)

    def _shaped(self, ladder: Ladder) -> Ladder:
        first, *later = ladder.stages
        chains = [replace(stage, chains=1, length=stage.size) for stage in later]
        return Ladder([first, *chains], ladder.marks)

    def findings(self, state: SplittingState) -> Findings:
        found = super().findings(state)
        if state.populations:
            found.method = "holmes-diaconis-ross"
        return found
