"""Importance sampling on a budget with no room for a run that validation it.

The pilot only finds the event. The proposal is refitted to its own draws a few times, and is used
if they agree with the pilot. Nothing independent shows what it misses, and the result says so.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.estimation.findings import Row
from distrare.methods.estimation.importance import Importance, ImportanceSampler, Phase
from distrare.methods.protocol import Engine

_LEAST_BUDGET = 300
_MOST_TRIALS = 6
_SHARE = 0.1  # of what is left, for each trial
_TRIAL_SIZES = (100, 2000)
_BROAD = 0.6  # a fit to so few samples leans more on its broad parts
_USABLE, _AMPLE = 10, 40  # effective samples behind a fit


@dataclass
class AdaptiveSampling:
    """`check` holds the pilot's samples from the event, and `pool` the trials' too."""

    importance: Importance
    check: Points
    pool: Points

    def run(
        self, sampling: ImportanceSampler, engine: Engine, history: list[Row]
    ) -> Iterator[None]:
        """Draw the trials."""
        while not self._settled and engine.remaining >= _LEAST_BUDGET:
            count = int(np.clip(_SHARE * engine.remaining, *_TRIAL_SIZES))
            self.pool += sampling.trial(self.importance, self._fitted(sampling), count, engine)
            history.append(sampling.row(self.importance, engine, "trial"))
            yield

    def adopt(self, sampling: ImportanceSampler) -> Importance | None:
        """The start of importance sampling, unless the trials were degenerate or came out low."""
        state = self.importance
        if self._worth < _USABLE:
            return None
        low = state.rough - state.curve().log_probability[0] > 1 + 3 * state.error
        if low and self._worth < _AMPLE:
            return None
        state.phases.append(self._fitted(sampling))
        state.validated = False
        return state

    def _fitted(self, sampling: ImportanceSampler) -> Phase:
        proposal = sampling.sampler.fit(self.pool)
        if isinstance(proposal, Mixture):
            proposal = replace(proposal, broad=_BROAD)
        return sampling.phase(self.importance, proposal, self.check)

    @property
    def _worth(self) -> float:
        return float(self.pool.weights.sum() - self.check.weights.sum())

    @property
    def _settled(self) -> bool:
        trials = len(self.importance.phases)
        return trials == _MOST_TRIALS or (trials > 1 and self._worth >= _AMPLE)
