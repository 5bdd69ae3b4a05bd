"""Cross-entropy policy search, with a threshold for each state (de Boer et al., equation 65).

Each state's elite are the episodes that cost least from that state on. That rule finds a way to
the goal fast, but it favours actions that can be lucky over those that are good on average. So
once it stalls, each state compares the mean cost of its actions, and changes where that is clear.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.cross_entropy import elite_policy, smoothed
from distrare.arrays import Floats, Integers
from distrare.methods.optimisation.optimiser import Optimiser, Recorded
from distrare.methods.optimisation.record import scores_at
from distrare.methods.protocol import Engine, slices, spread
from distrare.methods.settings import CrossEntropy
from distrare.model.context import Context
from distrare.model.search import Episodes
from distrare.model.target import Target

_EPISODES_IN_BLOCK = 250


@dataclass
class PolicyState(Recorded):
    """`repeats` is 0 while the elite rule runs, and then the episodes for each state and action."""

    probabilities: Floats
    policy: Integers
    lowest_level: float = math.inf
    repeats: int = 0
    idle: int = 0


@dataclass(frozen=True)
class PolicyOptimiser(Optimiser[PolicyState]):
    settings: CrossEntropy = field(default_factory=CrossEntropy)

    name = "cross-entropy"

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity() | {"thresholds": "by state"}

    def _details(self, state: PolicyState) -> dict[str, Any]:
        return {"reason": "with a threshold for each state"}

    def start(self) -> PolicyState:
        space = self.target.model.inputs
        return PolicyState(np.full((space.n, space.k), 1 / space.k), np.zeros(space.n, np.int64))

    def iterate(self, state: PolicyState, engine: Engine) -> bool:
        wanted = state.repeats * state.probabilities.size or self.settings.population or 1000
        count = engine.budget.affordable(wanted + 1) - 1  # one more scores the new policy
        if count < (wanted if state.repeats else 1):
            return False
        (self._compare if state.repeats else self._explore)(state, count, engine)
        return True

    def _explore(self, state: PolicyState, count: int, engine: Engine) -> None:
        old, settings = state.probabilities, self.settings
        parts = engine.map(spread(partial(_explore, old), count, _EPISODES_IN_BLOCK, 0))
        states, actions, costs = map(np.concatenate, zip(*parts, strict=True))
        fitted, level = elite_policy(states, actions, costs, old, settings.rarity or 0.03)
        probabilities = smoothed(old, fitted, settings.smoothing or 0.7)
        improved = self._adopt(state, probabilities.argmax(axis=1), count, engine)
        falling = -math.inf < level < state.lowest_level - 0.01 * abs(level)
        state.probabilities = probabilities
        state.lowest_level = level if falling else state.lowest_level
        state.idle = 0 if improved or falling else state.idle + 1
        if state.idle >= (self.settings.patience or 5):
            assert state.record.x is not None
            state.policy, state.repeats, state.idle = state.record.x, tuning.FEWEST_EPISODES, 0

    def _compare(self, state: PolicyState, count: int, engine: Engine) -> None:
        task = partial(_deviate, state.policy, state.repeats)
        blocks = slices(task, range(count), 16 * _EPISODES_IN_BLOCK, 0)
        costs = np.concatenate([*engine.map(blocks)]).reshape(*state.probabilities.shape, -1)
        means, variances = costs.mean(axis=2), costs.var(axis=2, ddof=1) / state.repeats
        held = np.arange(len(means)), state.policy
        # Even a pessimistic view of the new action must beat the one that is held.
        bounds = means + tuning.CLEAR_GAIN * np.sqrt(variances + variances[held][:, None])
        policy = np.where(bounds.min(axis=1) < means[held], bounds.argmin(axis=1), state.policy)
        improved = self._adopt(state, policy, count, engine)
        state.idle = 0 if improved else state.idle + 1
        if state.idle >= 2:
            state.record.stalled |= state.repeats >= tuning.MOST_EPISODES
            state.repeats, state.idle = min(2 * state.repeats, tuning.MOST_EPISODES), 0

    def _adopt(self, state: PolicyState, policy: Integers, count: int, engine: Engine) -> bool:
        """Score a policy and go on from it. Returns whether it is clearly the best so far."""
        score = float(engine.one(partial(scores_at, policy, 1), 1)[0])
        improved = score > state.record.score + 1e-6 * abs(score)
        state.policy = policy
        state.record.offer(policy, score)
        state.record.log(0, engine.evaluations, count, score)
        return bool(improved)


def _episodes(target: Target, count: int, context: Context) -> Episodes:
    context.poll()
    context.usage.evaluations += count
    return target.model.episodes  # type: ignore[attr-defined, no-any-return]


def _explore(
    probabilities: Floats, count: int, target: Target, context: Context
) -> tuple[Integers, Integers, Floats]:
    return _episodes(target, count, context).explore(probabilities, count, context.rng)


def _deviate(
    policy: Integers, repeats: int, part: range, target: Target, context: Context
) -> Floats:
    states, actions = np.divmod(np.array(part) // repeats, target.model.inputs.k)
    return _episodes(target, len(part), context).deviate(policy, states, actions, context.rng)
