"""Fault trees in Open-PSA's exchange format, from the folder ``trees`` in DISTRARE_DATA."""

import os
from pathlib import Path
from xml.etree import ElementTree

import numba
import numpy as np
from scipy import stats

import distrare as dr

NOT = 0  # in the place of the number of inputs that a gate needs


def tree(name, chance=None):
    """Its model, with the file's chances or else with this one for every part."""
    formulas, chances = {}, {}
    for path in sorted(Path(os.environ["DISTRARE_DATA"], "trees").glob(f"{name}*.xml")):
        root = ElementTree.parse(path).getroot()
        formulas |= {gate.get("name"): gate[-1] for gate in root.iter("define-gate")}
        for event in root.iter("define-basic-event"):
            chances[event.get("name")] = chance or float(event.find("float").get("value"))
    named = {node.get("name") for formula in formulas.values() for node in formula.iter()}
    chances = {event: value for event, value in chances.items() if event in named}
    places, gates = {event: j for j, event in enumerate(chances)}, []

    def place(node):
        """Gates are numbered after their inputs."""
        if (label := node.get("name")) is None:
            inputs = [place(child) for child in node]
            needs = {"and": len(inputs), "or": 1, "not": NOT, "atleast": node.get("min")}
            gates.append((int(needs[node.tag]), inputs))
            return len(chances) + len(gates) - 1
        if label not in places:
            places[label] = place(formulas[label])
        return places[label]

    [top] = formulas.keys() - named
    place(formulas[top])
    needs, inputs = zip(*gates, strict=True)
    tables = np.array(needs), np.cumsum([0, *map(len, inputs)]), np.concatenate(inputs)
    return dr.Model(stats.bernoulli([*chances.values()]), lambda x: top_event(x, *tables))


@numba.njit(cache=True)
def top_event(x, needs, starts, inputs):
    """Each bit of a word is a sample."""
    size, one = x.shape[1], np.uint64(1)
    failed, words = np.empty(len(x), np.bool_), np.empty(size + len(needs), np.uint64)
    at_least = np.empty(needs.max() + 2, np.uint64)
    for first in range(0, len(x), 64):
        rows, words[:] = x[first : first + 64], 0
        for i in range(len(rows)):
            row = rows[i]
            for j in range(size):
                words[j] |= np.uint64(row[j] != 0) << np.uint64(i)
        for gate, need in enumerate(needs):
            at_least[0], at_least[1 : need + 2] = ~np.uint64(0), 0
            for j in inputs[starts[gate] : starts[gate + 1]]:
                for count in range(max(need, 1), 0, -1):
                    at_least[count] |= at_least[count - 1] & words[j]
            words[size + gate] = ~at_least[1] if need == NOT else at_least[need]
        for i in range(len(rows)):
            failed[first + i] = (words[-1] >> np.uint64(i)) & one
    return failed
