"""A model that knows more about itself, for the verbs that optimise and count."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Array, Floats, Integers
from distrare.errors import InputError
from distrare.model.model import Model
from distrare.model.protocols import Bound


class Search(Protocol):
    """An optimiser's move. Unlike a `Move`, it need keep no law, nor stay inside the bound.

    Its rows are scored afresh, and those outside the bound are refused. A call and that score
    count as one evaluation for each row. ``tails`` limits it to one direction, as for a `Move`.
    """

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator, /) -> Array:
        """Look for a better point from each row of the ``(n, d)`` array `x`, in place or not."""


class Episodes(Protocol):
    """Simulates a decision process whose policies are the points of ``Choices(states, actions)``.

    The score is a cost. Each episode counts as one evaluation.
    """

    def explore(
        self, probabilities: Floats, n: int, rng: np.random.Generator, /
    ) -> tuple[Integers, Integers, Floats]:
        """Run `n` episodes that draw each action from its state's row of `probabilities`.

        For the last visit to each state in each episode that ends, return the state, the action
        and the cost from there on.
        """

    def deviate(
        self, policy: Integers, states: Integers, actions: Integers, rng: np.random.Generator, /
    ) -> Floats:
        """The cost of an episode from each state, taking the action first and `policy` after."""


class SearchModel(Model):
    """A `Model` with what `minimize`, `maximize` and `count` can use besides.

    Parameters
    ----------
    inputs, score, **options
        As for `Model`.
    search : callable, optional
        ``search(x, bound, rng)`` perturbs each row of `x`, improves it by local search, and
        returns the rows. Scores should rise if ``bound.above`` and fall otherwise. Splitting uses
        it in place of small random moves. With the attribute ``tails = ("upper",)`` or
        ``("lower",)`` it serves one direction only.
    episodes : optional
        A simulator with the methods ``explore`` and ``deviate``, for policy search.
    event : Bound, optional
        What `count` counts when it is given no level.
    feasible : Bound, optional
        The scores of feasible points. An optimum outside it has the status "infeasible".
    picture : {"tour", "clusters", "maze"}, optional
        How to draw an optimum.
    points : array_like, optional
        The coordinates of the cities or points, or the grid of walls, for that picture.
    """

    def __init__(
        self,
        inputs: Any,
        score: Callable[..., Any],
        *,
        search: Search | None = None,
        episodes: Episodes | None = None,
        event: Bound | None = None,
        feasible: Bound | None = None,
        picture: Literal["tour", "clusters", "maze"] | None = None,
        points: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(inputs, score, **options)
        if search is not None and not callable(search):
            raise InputError(f"search must be a function of (x, bound, rng), not {search!r:.80}.")
        for name, bound in (("event", event), ("feasible", feasible)):
            if not isinstance(bound, Bound | None):
                raise InputError(f"{name} must be a Bound(level, above), not {bound!r:.80}.")
        if picture not in (None, "tour", "clusters", "maze") or (picture and points is None):
            raise InputError(
                f"picture must be 'tour', 'clusters' or 'maze' and come with points: {picture!r}."
            )
        self.search = search
        self.episodes = episodes
        self.event = event
        self.feasible = feasible
        self.picture = picture
        self.points = None if points is None else np.array(points, dtype=float)
