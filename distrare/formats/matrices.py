"""QAPLIB's pairs of matrices and Gset's lists of edges."""

import numpy as np
from scipy import sparse

from distrare.formats.source import Source
from distrare.formats.tokens import Tokens
from distrare.model.search import SearchModel
from distrare.problems.assignment import MAX_FACILITIES, quadratic_assignment
from distrare.problems.max_cut import MAX_NODES, max_cut

MAX_EDGES = 5_000_000


def read_qaplib(source: Source) -> SearchModel:
    """The size, perhaps with one more number on its line, and two matrices."""
    tokens = Tokens.of(source)
    n = tokens.size("the number of facilities", MAX_FACILITIES)
    if len(tokens.lines[0][1]) == 2:
        tokens.numbers(1, "the first line")
    flows = tokens.numbers(n * n, "the first matrix").reshape(n, n)
    distances = tokens.numbers(n * n, "the second matrix").reshape(n, n)
    tokens.finish("the second matrix")
    return quadratic_assignment(flows, distances)


def read_gset(source: Source) -> SearchModel:
    """The numbers of nodes and edges, then a line for each edge: its ends from 1, and a weight."""
    tokens = Tokens.of(source)
    n = tokens.size("the number of nodes", MAX_NODES, 2)
    count = tokens.size("the number of edges", MAX_EDGES, 0)
    (first, header), *lines = tokens.lines
    if len(header) != 2:
        raise source.error("the first line must hold just the numbers of nodes and edges.", first)
    if len(lines) != count:
        raise source.error(
            f"{count:,} edges are declared, but {len(lines):,} are listed. The file is cut short, "
            "or its first line is wrong.",
            lines[count][0] if len(lines) > count else tokens.end,
        )
    seen: dict[tuple[int, int], int] = {}
    weights = []
    for line, words in lines:
        if len(words) != len(lines[0][1]) or len(words) not in (2, 3):
            raise source.error("an edge must be two nodes and a weight.", line)
        i, j = sorted(source.size(word, line, "a node's number", n) - 1 for word in words[:2])
        if seen.setdefault((i, j), line) != line:
            raise source.error(
                f"the edge between {i + 1} and {j + 1} is on line {seen[i, j]} too. List each edge "
                "once, with its whole weight.",
                line,
            )
        weights.append(source.number(words[2], line, "a weight") if words[2:] else 1.0)
    ends = np.array(list(seen), np.int64).reshape(-1, 2).T
    upper = sparse.coo_array((np.array(weights), tuple(ends)), shape=(n, n))
    return max_cut(upper + upper.T)
