"""One small problem, with ways to disturb its score, and what it means to be the same result."""

import os
from pathlib import Path

import numpy as np
from scipy import stats

import distrare as dr
from distrare.results.tables import to_json, to_tables

ROOT = Path(__file__).parents[2]
METHODS = ["splitting", "cross-entropy"]
EVENT = {"above": 9.0, "rel_error": 0.05, "rng": 7}
INPUTS = stats.norm(np.zeros(4))


def model(hook=None, **keywords):
    """A sum of normals in small blocks. `hook` runs before each call and changes no score."""

    def score(x):
        if hook:
            hook()
        return x.sum(axis=1)

    return dr.Model(INPUTS, score, **{"block_size": 128} | keywords)


def on_call(number, action):
    """A hook that acts at one call of the score in each process. It counts in ``calls``."""

    def hook():
        hook.calls += 1
        if hook.calls == number:
            action()

    hook.calls = 0
    return hook


def first_to(path):
    """True for one caller among all processes."""
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return False
    return True


def assert_same(result, expected):
    assert to_json(result) == to_json(expected)
    tables = to_tables(expected)
    for name, table in to_tables(result).items():
        found, wanted = (t.to_pydict() | {"seconds": None} for t in (table, tables[name]))
        assert repr(found) == repr(wanted), name


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def python_environment(**changes):
    """For a child process that imports this distrare."""
    return os.environ | {"PYTHONPATH": str(ROOT)} | changes
