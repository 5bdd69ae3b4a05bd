"""Variables, files and cached functions on their way to real workers."""

import importlib
import os
import shutil
import subprocess
import sys

import pytest
from scipy import special

import distrare as dr
from distrare.runtime import runtime_env
from tests.cluster.light import BOX, model
from tests.cluster.test_actors import here
from tests.runtime.models import assert_same

CALL = {"above": 7.0, "rel_error": 0.1, "rng": 7}
PACKAGE = """
import functools, importlib.resources

@functools.cache
def shift():
    return float(importlib.resources.files(__name__).joinpath("shift.txt").read_text())
"""
CACHED = """
import functools

@functools.lru_cache(maxsize=None)
def zero(n):
    return zero(n - 1) if n else 0.0

class Table:
    @functools.cached_property
    def one(self):
        return 1.0
"""


def imported(name, folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    module = importlib.import_module(name)
    monkeypatch.setitem(sys.modules, name, sys.modules.pop(name))
    return module


@pytest.mark.usefixtures("connected")
def test_variables_data_programs_and_packages_travel(tmp_path, monkeypatch):
    (package := tmp_path / "source/with_data").mkdir(parents=True)
    (package / "__init__.py").write_text(PACKAGE)
    (package / "shift.txt").write_text("2")
    (work := tmp_path / "work").mkdir()
    (work / "solver").write_text("#!/bin/sh\necho 3")
    (work / "solver").chmod(0o755)
    (work / "secret.key").touch()
    with_data, known = imported("with_data", package.parent, monkeypatch), []
    sys.path.remove(str(package.parent))

    def score(x):
        if not known:
            assert os.listdir() == ["solver"]
            assert not with_data.__file__.startswith(str(tmp_path))
            solved = float(subprocess.check_output("./solver"))
            known.append(solved + with_data.shift() - float(os.environ["SHIFT"]))
        return special.ndtri(x).sum(axis=1) + known[0]

    given = {"env_vars": {"SHIFT": "5"}, "working_dir": work, "py_modules": [with_data]}
    given["excludes"] = ["*.key"]
    result = dr.estimate(dr.Model(BOX, score, block_size=128), **CALL, workers=1, runtime_env=given)
    assert_same(result, here(dr.estimate, model(), **CALL))


@pytest.mark.usefixtures("connected")
def test_cached_functions_of_a_local_module_travel(tmp_path, monkeypatch):
    (tmp_path / "cached_here.py").write_text(CACHED)
    module = imported("cached_here", tmp_path, monkeypatch)
    shutil.rmtree(tmp_path)
    cached = dr.Model(
        BOX,
        lambda x: module.Table().one * special.ndtri(x).sum(axis=1) + module.zero(3),
        block_size=128,
    )
    assert_same(dr.estimate(cached, **CALL, workers=1), here(dr.estimate, model(), **CALL))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("pip", "must be a dict"),
        ({"env_var": {}}, "Was 'env_vars' meant"),
        ({"env_vars": {"N": 1}}, "dict of strings"),
        ({"py_modules": "folder"}, "must be a list"),
        ({"working_dir": "/no/such/folder"}, "no file or folder here"),
        ({"working_dir": __file__}, "a folder or a zip file"),
        ({"working_dir": os.path.dirname(__file__)}, "pass the limit"),
    ],
)
def test_a_bad_one_is_refused_before_ray_starts(given, message, monkeypatch):
    monkeypatch.setattr(runtime_env, "_MOST_BYTES", 1000)
    with pytest.raises(dr.InputError, match=message):
        dr.estimate(model(), **CALL, runtime_env=given)
