"""Boolean formulas in conjunctive normal form."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import below, kernel, seed_from
from distrare.errors import InputError
from distrare.inputs.spaces import Bits
from distrare.model.protocols import Bound
from distrare.model.search import SearchModel
from distrare.problems.instance_data import rows, stamped

MAX_VARIABLES = 100_000
MAX_CLAUSES = 1_000_000


def cnf(clauses: Iterable[Iterable[int]], variables: int | None = None) -> SearchModel:
    """The number of clauses that an assignment satisfies.

    `count` with no level counts the formula's models, and `maximize` satisfies the most clauses.

    Parameters
    ----------
    clauses : iterable of iterables of int
        The literal `v` is true where ``x[v - 1]`` is 1, and ``-v`` where it is 0.
        At most a million clauses.
    variables : int, optional
        By default the highest that appears; at most 100,000. An unused one doubles the count.
    """
    try:
        sets = [set(clause) for clause in itertools.islice(clauses, MAX_CLAUSES + 1)]
    except TypeError:
        raise InputError(f"clauses must be lists of integers, not {clauses!r:.80}.") from None
    whole_number("The number of clauses", len(sets), 0, MAX_CLAUSES)
    used = {whole_number("A literal", v, -MAX_VARIABLES, MAX_VARIABLES) for v in set().union(*sets)}
    if 0 in used:
        raise InputError("0 is not a literal: variables are numbered from 1.")
    highest = max(map(abs, used), default=1)
    n = whole_number(
        "variables", highest if variables is None else variables, highest, MAX_VARIABLES
    )
    # A clause with a variable and its negation is always true.
    open_ = [clause for clause in sets if not any(-literal in clause for literal in clause)]
    literals = np.array([literal for clause in open_ for literal in clause], np.int64)
    owners = np.repeat(np.arange(len(open_)), [len(clause) for clause in open_])
    slots = 2 * (np.abs(literals) - 1) + (literals > 0)
    order = np.argsort(slots, kind="stable")
    starts = np.searchsorted(slots[order], np.arange(2 * n + 1)).astype(np.uint64)
    formula = _Formula(starts, owners[order].astype(np.uint32), len(open_), len(sets) - len(open_))
    every = Bound(len(sets), above=True)
    model = SearchModel(Bits(n), formula.satisfied, move=formula, event=every)
    return stamped(model, [literal for clause in sets for literal in (*sorted(clause), 0)])


@dataclass(frozen=True)
class _Formula:
    """Slot ``2 * v + value`` lists the clauses which that value of variable `v` satisfies.

    Its move offers most variables a flip in turn, and takes those that stay inside the bound.
    """

    starts: Array
    owners: Array
    clauses: int
    always: int

    def satisfied(self, x: Array) -> Floats:
        return self._run(np.uint64(0), x, 0, 0.0, 0.0)[1]

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator) -> tuple[Array, Floats]:
        level = bound.level - self.always
        low, high = (level, np.inf) if bound.above else (-np.inf, level)
        return self._run(seed_from(rng), x, 1, float(low), float(high))

    def _run(
        self, state: np.uint64, x: Array, sweeps: int, low: float, high: float
    ) -> tuple[Array, Floats]:
        x = rows(x, len(self.starts) // 2, 2)
        scores = _sweep(state, x, self.starts, self.owners, self.clauses, sweeps, low, high)
        return x, scores + self.always


@kernel
def _sweep(
    state: np.uint64,
    x: Integers,
    starts: Array,
    owners: Array,
    clauses: int,
    sweeps: int,
    low: float,
    high: float,
) -> Floats:
    scores = np.empty(len(x))
    true = np.empty(clauses, np.int32)  # the number of true literals in each clause
    for row in range(len(x)):
        true[:] = 0
        for variable in range(x.shape[1]):
            slot = 2 * variable + x[row, variable]
            for k in range(starts[slot], starts[slot + 1]):
                true[owners[k]] += 1
        score = 0
        for clause in range(clauses):
            score += true[clause] > 0
        for variable in range(sweeps * x.shape[1]):
            state, skip = below(state, 4)
            if not skip:
                continue
            slot = 2 * variable + x[row, variable]
            other, flipped = slot ^ 1, score
            for k in range(starts[slot], starts[slot + 1]):
                flipped -= true[owners[k]] == 1
            for k in range(starts[other], starts[other + 1]):
                flipped += true[owners[k]] == 0
            if low <= flipped <= high:
                score = flipped
                x[row, variable] ^= 1
                for k in range(starts[slot], starts[slot + 1]):
                    true[owners[k]] -= 1
                for k in range(starts[other], starts[other + 1]):
                    true[owners[k]] += 1
        scores[row] = score
    return scores
