"""The two layouts of OR-Library's multidimensional knapsacks.

The first is ``n m optimum``, profits, weights and capacities, after a count if there are several
problems. The second is ``m n``, profits, capacities, weights and the optimum, after a line
``problem NAME`` if there are several. The weights have a row for each constraint in both.
"""

import re

from distrare.arrays import Floats
from distrare.formats.source import Source
from distrare.formats.tokens import Tokens
from distrare.model.search import SearchModel
from distrare.problems.knapsack import MAX_CONSTRAINTS, MAX_ITEMS, knapsack

Data = tuple[Floats, Floats, Floats]

PROBLEM = re.compile(r"\s*problem\s+([\w.-]+?)(\.dat)?\s*$", re.I)
_RULE = re.compile(r"\s*\+{3,}\s*$")
_MAX_PROBLEMS = 10_000


def read_knapsack(source: Source, problem: str | None) -> SearchModel:
    source = Source(source.name, ["" if _RULE.match(line) else line for line in source.lines])
    heads = [(i, m[1]) for i, line in enumerate(source.lines) if (m := PROBLEM.match(line))]
    if heads:
        chosen = _chosen(source, [name for _, name in heads], problem)
        stop = heads[chosen + 1][0] if chosen + 1 < len(heads) else None
        tokens = Tokens.of(source, heads[chosen][0] + 1, stop)
    else:
        tokens = Tokens.of(source)
    width = len(tokens.lines[0][1]) if tokens.lines else 0
    count = tokens.size("the number of problems", _MAX_PROBLEMS) if width == 1 else 1
    problems = [(_second if width == 2 else _first)(tokens) for _ in range(count)]
    tokens.finish("the problem" if count == 1 else f"the {count} problems")
    numbers = [str(number + 1) for number in range(count)]
    return knapsack(*problems[0 if heads else _chosen(source, numbers, problem)])


def _chosen(source: Source, names: list[str], problem: str | None) -> int:
    if problem is None and len(names) == 1:
        return 0
    wanted = (problem or "").upper().removesuffix(".DAT")
    for choices in ([name.upper() for name in names], [str(i + 1) for i in range(len(names))]):
        if choices.count(wanted) == 1:
            return choices.index(wanted)
    listed = ", ".join(names if len(names) <= 60 else [*names[:3], "...", names[-1]])
    cause = "say which with problem=" if problem is None else f"{problem!r} does not pick one"
    raise source.error(f"it holds the problems {listed}; {cause}.")


def _first(tokens: Tokens) -> Data:
    n = tokens.size("the number of items", MAX_ITEMS)
    m = tokens.size("the number of constraints", MAX_CONSTRAINTS)
    tokens.numbers(1, "the optimum")
    profits = tokens.numbers(n, "the profits", signed=False)
    weights = tokens.numbers(m * n, "the weights", signed=False)
    return profits, weights.reshape(m, n), tokens.numbers(m, "the capacities", signed=False)


def _second(tokens: Tokens) -> Data:
    m = tokens.size("the number of constraints", MAX_CONSTRAINTS)
    n = tokens.size("the number of items", MAX_ITEMS)
    profits = tokens.numbers(n, "the profits", signed=False)
    capacities = tokens.numbers(m, "the capacities", signed=False)
    weights = tokens.numbers(m * n, "the weights", signed=False)
    tokens.numbers(1, "the optimum")
    return profits, weights.reshape(m, n), capacities
