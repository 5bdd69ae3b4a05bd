"""A model must be the same model after its journey to a worker."""

import importlib
import pickle
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.runtime.cluster.shipping import pack
from tests.runtime.models import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

MIXED = [stats.norm(1, 2), stats.expon(), stats.poisson(3), stats.Normal(), dr.Bits(2)]


@pytest.mark.parametrize("method", ["splitting", "cross-entropy"])
@pytest.mark.parametrize("built_in", [False, True])
def test_a_model_gives_the_same_bits_after_travelling(built_in, method):
    model = dr.Model(MIXED, lambda x: x.sum(axis=1))
    if built_in:
        model = dr.problems.bridge_grid(np.full((1, 2, 5), 0.3))
    call = {"above": 22, "method": method, "max_evaluations": 20_000, "rng": 1}
    assert_same(dr.estimate(pickle.loads(pack(model)), **call), dr.estimate(model, **call))


@pytest.fixture
def local(tmp_path, monkeypatch):
    (tmp_path / "beside.py").write_text("SCALE = 1\ndef score(x):\n    return SCALE * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("beside")
    sys.modules.pop("beside", None)


def test_a_local_module_travels_with_its_current_values(local, tmp_path):
    local.SCALE = 3
    payload = pack(local.score)
    del sys.modules["beside"]
    (tmp_path / "beside.py").unlink()
    assert pickle.loads(payload)(2) == 6


def test_a_local_module_that_cannot_travel_is_imported_instead(local):
    local.SCALE = threading.Lock()
    assert pickle.loads(pack(local.score)) is local.score
