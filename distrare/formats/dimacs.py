"""DIMACS CNF."""

from distrare.formats.source import Source
from distrare.model.search import SearchModel
from distrare.problems.cnf import MAX_CLAUSES, MAX_VARIABLES, cnf


def read_cnf(source: Source) -> SearchModel:
    """``p cnf variables clauses``, then clauses that each end in 0, up to a ``%`` line if any."""
    variables = declared = last = 0
    clauses: list[list[int]] = []
    clause: list[int] = []
    for line, text in enumerate(source.lines, 1):
        words = text.lower().split()
        if (
            words[:3] in (["c", "p", "show"], ["c", "p", "weight"])
            or _is_projection(words)
            or words[:2] == ["p", "wcnf"]
            or words[0:1] == ["h"]
        ):
            raise source.error("projected and weighted counts are not supported.", line)
        if not words or words[0][0] in "c#":
            continue
        if words[0] == "p":
            if variables or len(words) != 4 or words[1] != "cnf":
                raise source.error("expected one header, 'p cnf VARIABLES CLAUSES'.", line)
            variables = source.size(words[2], line, "the number of variables", MAX_VARIABLES)
            declared = source.size(words[3], line, "the number of clauses", MAX_CLAUSES, 0)
        elif not variables:
            if words[-1] == "0" and words[0].lstrip("-").isdigit():
                raise source.error("a clause comes before the header 'p cnf ...'.", line)
            continue
        elif words[0] == "%":
            break
        else:
            for word in words:
                literal = source.number(word, line, "a literal")
                if abs(literal) > variables or not literal.is_integer():
                    cause = f"{word:.40} is not a literal of the {variables:,} declared variables."
                    raise source.error(cause, line)
                if len(clauses) == declared:
                    raise source.error(
                        f"there are more than the {declared:,} declared clauses.", line
                    )
                if literal:
                    clause.append(int(literal))
                else:
                    clauses.append(clause)
                    clause = []
        last = line
    if not variables:
        raise source.error("there is no header 'p cnf VARIABLES CLAUSES'.", len(source.lines))
    if len(clauses) < declared:
        raise source.error(
            f"the file ends after {len(clauses):,} of its {declared:,} clauses"
            f"{', inside one that has no closing 0' if clause else ''}. It is cut short, or its "
            "header is wrong.",
            last,
        )
    return cnf(clauses, variables)


def _is_projection(words: list[str]) -> bool:
    return words[:2] == ["c", "ind"] and words[-1] == "0"
