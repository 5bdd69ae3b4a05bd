"""Policies of a Markov decision process (de Boer et al. 2005, section 5.2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from distrare.arrays import Array, Floats, Integers
from distrare.checks import number, whole_number
from distrare.compiled import kernel, seed_from, uniform
from distrare.errors import InputError
from distrare.inputs.spaces import Choices
from distrare.model.search import SearchModel
from distrare.problems.instance_data import numbers, rows, stamped, within

MAX_STATES = 2500
_STEPS = ((-1, 0), (0, 1), (1, 0), (0, -1))


def policy_search(
    transitions: ArrayLike,
    costs: ArrayLike,
    *,
    start: int = 0,
    goal: int | None = None,
    noise: float = 0.0,
    horizon: int | None = None,
) -> SearchModel:
    """The expected cost of reaching a goal under a policy, to minimise.

    ``x[z]`` is the action in state `z`. The search learns from simulated episodes; the score is
    the exact expectation.

    Parameters
    ----------
    transitions : array_like, shape (states, actions, states)
        The probability of each next state. At most 2,500 states.
    costs : array_like, shape (states, actions)
        The mean cost of each action.
    start, goal : int
        Where an episode begins and ends; by default the first state and the last.
    noise : float
        In an episode, a cost is uniform within this share of its mean.
    horizon : int, optional
        The most steps that an episode takes; by default 20 for each state, and at least 1,000.
    """
    within("The number of states", transitions, MAX_STATES)
    law, prices = numbers("transitions", transitions, 3), numbers("costs", costs, 2)
    n, actions = prices.shape
    if law.shape != (n, actions, n):
        raise InputError(
            f"With costs of shape {prices.shape}, transitions must have the shape "
            f"{(n, actions, n)}, not {law.shape}."
        )
    start = whole_number("start", start, 0, n - 1)
    goal = whole_number("goal", n - 1 if goal is None else goal, 0, n - 1)
    law[goal] = np.arange(n) == goal
    bad = (law.min(axis=2) < 0) | (np.abs(law.sum(axis=2) - 1) > 1e-8)
    if bad.any():
        raise InputError(
            f"transitions{np.argwhere(bad)[0].tolist()} must be probabilities that sum to 1."
        )
    if not 0 <= number("noise", noise) <= 1:
        raise InputError(f"noise must be from 0 to 1, not {noise!r}.")
    horizon = whole_number("horizon", max(20 * n, 1000) if horizon is None else horizon, 1, 10**6)
    pairs, targets = np.nonzero(law.reshape(-1, n))
    starts = np.searchsorted(pairs, np.arange(n * actions + 1))
    tables = starts, targets.copy(), law.reshape(-1, n)[pairs, targets], prices
    process = _Process(tables, start, goal, float(noise), horizon)
    model = SearchModel(Choices(n, actions), process.cost, episodes=process, block_size=256)
    return stamped(model, law, prices, [start, goal, noise, horizon])


def maze(walls: ArrayLike = 20, *, rng: Any = 0) -> SearchModel:
    """The way through a slippery maze, from the upper left corner to the lower right.

    The state is ``row * width + column``; the actions are up, right, down and left. A step costs 1
    on average and succeeds with probability 0.95. A step into a wall costs 50 and succeeds with
    probability 0.05; one off the grid costs 50 and fails.

    Parameters
    ----------
    walls : array_like of bool, or int
        Which cells are walls; or the side of a random square maze, a third of it walls,
        that has a way through.
    rng : int or Generator
        The seed of that random maze.
    """
    if np.isscalar(walls):
        walls = _random_walls(whole_number("The side of a maze", walls, 2, 50), rng)
    grid = numbers("walls", walls, 2) != 0
    n = whole_number("The number of cells", grid.size, 2, MAX_STATES)
    transitions, costs = np.zeros((n, 4, n)), np.full((n, 4), 50.0)
    for cell, (row, column) in enumerate(np.ndindex(grid.shape)):
        for action, (down, right) in enumerate(_STEPS):
            success = 0.0
            if 0 <= row + down < grid.shape[0] and 0 <= column + right < grid.shape[1]:
                success, costs[cell, action] = (
                    (0.05, 50) if grid[row + down, column + right] else (0.95, 1)
                )
                transitions[cell, action, cell + down * grid.shape[1] + right] = success
            transitions[cell, action, cell] = 1 - success
    model = policy_search(transitions, costs, noise=0.5)
    model.picture, model.points = "maze", grid.astype(float)
    return model


def _random_walls(side: int, seed: Any) -> Array:
    rng = np.random.default_rng(seed)
    while True:
        walls = rng.random((side, side)) < 1 / 3
        regions = ndimage.label(~walls)[0]
        if regions[0, 0] == regions[-1, -1] != 0:
            return walls


# For each state and action in turn: where its outcomes start, their states, their chances; and
# the mean costs.
Tables = tuple[Integers, Integers, Floats, Floats]


@dataclass(frozen=True)
class _Process:
    tables: Tables
    start: int
    goal: int
    noise: float
    horizon: int

    def cost(self, x: Array) -> Floats:
        policies = rows(x, *self.tables[3].shape)
        return _expected(policies, self.tables, self.start, self.goal, self.horizon)

    def explore(
        self, probabilities: Floats, n: int, rng: np.random.Generator
    ) -> tuple[Integers, Integers, Floats]:
        firsts = np.full(n, self.start), np.full(n, -1)
        totals, ended, actions, before = self._run(probabilities, *firsts, True, rng)
        episodes, states = np.nonzero((actions >= 0) & ended[:, None])
        return states, actions[episodes, states], totals[episodes] - before[episodes, states]

    def deviate(
        self, policy: Integers, states: Integers, actions: Integers, rng: np.random.Generator
    ) -> Floats:
        certain = policy[:, None] == np.arange(self.tables[3].shape[1])
        return self._run(certain.astype(float), states, actions, False, rng)[0]

    def _run(
        self,
        probabilities: Floats,
        states: Integers,
        actions: Integers,
        traced: bool,
        rng: np.random.Generator,
    ) -> tuple[Floats, Array, Integers, Floats]:
        limits = self.goal, self.horizon, self.noise
        return _simulate(
            seed_from(rng), probabilities, states, actions, traced, self.tables, *limits
        )


@kernel
def _expected(policies: Integers, tables: Tables, start: int, goal: int, horizon: int) -> Floats:
    starts, targets, chances, costs = tables
    n, actions = costs.shape
    totals = np.zeros(len(policies))
    for row in range(len(policies)):
        law, after = np.zeros(n), np.zeros(n)
        law[start] = 1.0
        for _ in range(horizon):
            law[goal] = left = 0.0
            for z in range(n):
                mass, law[z] = law[z], 0.0
                if mass > 1e-20:
                    left += mass
                    totals[row] += mass * costs[z, policies[row, z]]
                    pair = z * actions + policies[row, z]
                    for k in range(starts[pair], starts[pair + 1]):
                        after[targets[k]] += mass * chances[k]
            if not left:
                break
            law, after = after, law
    return totals


@kernel
def _simulate(
    state: np.uint64,
    probabilities: Floats,
    first_states: Integers,
    first_actions: Integers,
    traced: bool,
    tables: Tables,
    goal: int,
    horizon: int,
    noise: float,
) -> tuple[Floats, Array, Integers, Floats]:
    """Each episode's cost and whether it ended; if `traced`, each state's last action and the
    cost before it. A first action of -1 is drawn like the rest."""
    starts, targets, chances, costs = tables
    count, (n, actions) = len(first_states), costs.shape
    totals, ended = np.zeros(count), np.zeros(count, np.bool_)
    taken, before = np.full((count * traced, n), -1), np.zeros((count * traced, n))
    for episode in range(count):
        z, action, total = first_states[episode], first_actions[episode], 0.0
        for _ in range(horizon):
            if z == goal:
                break
            if action < 0:
                state, u = uniform(state)
                action = 0
                for a in range(actions - 1):
                    u -= probabilities[z, a]
                    action += u >= 0
            if traced:
                taken[episode, z], before[episode, z] = action, total
            state, u = uniform(state)
            total += costs[z, action] * (1 + noise * (2 * u - 1))
            state, u = uniform(state)
            k, last = starts[z * actions + action], starts[z * actions + action + 1] - 1
            while k < last and u >= chances[k]:
                u -= chances[k]
                k += 1
            z, action = targets[k], -1
        totals[episode], ended[episode] = total, z == goal
    return totals, ended, taken, before
