"""Turning a splitting state from the score's levels to those of the inputs' own law."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.methods.estimation.questions import Question
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.estimation.splitting_state import SplittingState, Tempering
from distrare.methods.estimation.start_search import StartSearch
from distrare.methods.protocol import Engine
from distrare.model.target import Target
from distrare.model.tempered import Cooling


@dataclass(frozen=True)
class CooledPilot:
    """``advance(state, run, engine)`` takes a run along the state's levels."""

    target: Target
    question: Question
    advance: Callable[[SplittingState, SplittingRun, Engine], Iterator[None]]

    def run(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        """Find a start, and run a pilot from it. If that fails, the score's runs come back."""
        if not state.tempering:
            state.tempering = self._above((state.pilot.plateau, state.pilot.log_probability))
        while not (own := state.tempering).ended:
            scope = engine.scope(7, own.raised)
            yield from own.search.run(self.target, scope.scope(0))
            if not own.search.is_done:
                return
            if own.search.hits and not own.cooling:
                least, cheap = tuning.LEAST_POPULATION, self.target.cheap
                size = engine.budget.allot(tuning.COOLED_PILOT, cheap, least=least)
                own.cooling, own.own = own.search.found, state.runs
                state.runs = [SplittingRun(size)]
            if own.cooling:
                yield from self.advance(state, state.pilot, scope.scope(1))
                if not (state.pilot.reached or state.pilot.obstacle):
                    return
            self._conclude(state, own)
            yield

    def _above(self, plateau: tuple[float, float], earlier: Tempering | None = None) -> Tempering:
        """For the question's own level; or for a quantile, for a score above the plateau."""
        parts, level = self.target.parts, self.question.ceiling
        if level is not None:
            return Tempering(StartSearch.of(Cooling(parts, level)))
        cooling = Cooling(parts, math.nextafter(plateau[0], math.inf))
        search = StartSearch.of(cooling, earlier.search if earlier else None)
        return Tempering(search, plateau=plateau, raised=earlier.raised + 1 if earlier else 0)

    def _conclude(self, state: SplittingState, own: Tempering) -> None:
        """A quantile that is too far out for the pilot's samples needs another, from higher up."""
        own.ended = True
        if not own.cooling:
            return
        if state.pilot.reached:
            run, least = state.seen(state.pilot), tuning.RARITY**2
            share = self.question.last_share(run.log_probability, run.variance)
            if self.question.ceiling is not None or share >= least:
                return
            top = float(np.quantile(run.scores, 1 - least, method="lower"))
            tail = run.log_probability + math.log(np.mean(run.scores >= top))
            state.tempering = self._above((top, tail), own)
        own.cooling, state.runs = None, own.own
