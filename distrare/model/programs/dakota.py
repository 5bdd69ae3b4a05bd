"""The two files by which Dakota talks to an analysis driver, in their standard format."""

import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distrare.model.calling import Failed
from distrare.model.programs.reading import contents, number, tail

PARAMETERS, RESULTS = "params.in", "results.out"
VARIABLES = {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS}

_PROCESSES, _EACH = 20_000, 100_000  # so that workers give different ids, each of 31 bits
_evaluations = itertools.count(1)


@dataclass(frozen=True)
class Evaluation:
    """Of the `variables`, for the named `outputs` or one plain score, with or without gradients."""

    variables: Mapping[str, float]
    outputs: list[str] | None
    gradient: bool

    @property
    def _responses(self) -> list[str]:
        return [*map(_descriptor, self.outputs or ["response_fn_1"])]

    @property
    def _continuous(self) -> list[int]:
        return [i for i, own in enumerate(self.variables.values()) if isinstance(own, float)]

    def write(self, folder: Path) -> None:
        names, responses = [*map(_descriptor, self.variables)], self._responses
        # Dakota writes one digit fewer, which would not give every number back.
        values = (f"{v:.16e}" if isinstance(v, float) else v for v in self.variables.values())
        request = 3 if self.gradient else 1
        lines = [
            (len(names), "variables"),
            *zip(values, names, strict=True),
            (len(responses), "functions"),
            *((request, f"ASV_{k}:{name}") for k, name in enumerate(responses, 1)),
            (len(self._continuous), "derivative_variables"),
            *((i + 1, f"DVV_{k}:{names[i]}") for k, i in enumerate(self._continuous, 1)),
            (0, "analysis_components"),
            (os.getpid() % _PROCESSES * _EACH + next(_evaluations), "eval_id"),
            (0, "metadata"),
        ]
        text = "".join(f"{value:>43} {tag}\n" for value, tag in lines)
        (folder / PARAMETERS).write_text(text, "utf-8")

    def read(self, folder: Path) -> Any:
        """What a function would return. Labels that are the outputs' own names give their order."""
        text, responses = contents(folder, RESULTS), self._responses
        if text.lstrip().lower().startswith("fail"):
            raise Failed(f"reported a failure in {RESULTS}", tail(folder, RESULTS))
        words = re.split(r"(?<!\S)\[", text)[0].split()
        values = [value for value in map(number, words) if value is not None]
        labels = [word for word in words if number(word) is None]
        if len(values) != len(responses) or len(labels) > len(values) or number(words[0]) is None:
            what = f"wrote {len(values)} numbers in {RESULTS}, where {len(responses)} were due"
            raise Failed(f"{what}, each with at most one label", tail(folder, RESULTS))
        order = self._order(labels, folder)
        found = self._named([values[k] for k in order])
        if not self.gradient:
            return found
        rows = [
            [*map(number, row.split())] for row in re.findall(r"(?<![^\s\]])\[([^][]*)\]", text)
        ]
        sizes = {len(row) for row in rows if None not in row}
        if len(rows) != len(responses) or sizes != {len(self._continuous)}:
            return found, None  # a gradient only steers
        gradients = np.zeros((len(rows), len(self.variables)))
        gradients[:, self._continuous] = np.array(rows, float)
        return found, self._named([*gradients])

    def _order(self, labels: list[str], folder: Path) -> list[int]:
        """Dakota goes by position, which would swap the outputs whose labels say otherwise."""
        responses = self._responses
        if sorted(labels) == sorted(responses):
            return [*map(labels.index, responses)]
        pairs, names = zip(labels, responses, strict=False), {own.casefold() for own in responses}
        for label, due in pairs if len(labels) == len(responses) else ():
            if label.casefold() in names - {due.casefold()}:
                what = f"wrote {label!r} in {RESULTS} in the place of {due!r}"
                raise Failed(f"{what}; give outputs in that order", tail(folder, RESULTS))
        return [*range(len(responses))]

    def _named(self, values: list[Any]) -> Any:
        return dict(zip(self.outputs, values, strict=True)) if self.outputs else values[0]


def _descriptor(name: str) -> str:
    return re.sub(r"\s+", "_", name.replace(", ", ","))
