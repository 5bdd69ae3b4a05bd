"""Runs whose method has changed past any migration."""

import itertools
import shutil
from types import SimpleNamespace

import pytest

import distrare as dr
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.optimisation.optimiser import Optimiser
from distrare.methods.parametric.design import Design
from distrare.runtime import coordinator, tags
from tests.compatibility.calls import CALLS, RUNS, stopping_after, system
from tests.runtime.models import assert_same, contents

CALL = CALLS["splitting"][0]


@pytest.fixture(autouse=True, params=["a new version", "a class that is gone"])
def changed(request, monkeypatch):
    if request.param == "a new version":
        for method in (Estimator, Optimiser, Design):
            monkeypatch.setattr(method, "version", method.version + 1)
    else:
        for tag in ("level", "search-record", "study"):
            monkeypatch.setitem(tags.CLASSES, f"new {tag}", tags.CLASSES[tag])
            monkeypatch.setitem(tags._TAGS, tags.CLASSES[tag], f"new {tag}")
            monkeypatch.delitem(tags.CLASSES, tag)


def stored(tmp_path, state, name="splitting"):
    return shutil.copytree(RUNS / "format-1" / name / state, tmp_path / "run")


def started_again(call, **options):
    with pytest.warns(dr.ResultWarning) as caught:
        result = call(**options)
    assert "started-again" in [warning.message.code for warning in caught]
    return result


@pytest.mark.parametrize("goal", [{}, {"max_evaluations": 500}, {"rel_error": 0.5}])
def test_a_call_that_asks_for_no_more_gets_the_stored_result(goal, tmp_path):
    out = stored(tmp_path, "finished")
    before = contents(out)
    assert_same(CALL(out=out, **goal), dr.load(out))
    assert contents(out) == before


@pytest.mark.parametrize("state", ["half", "finished"])
def test_any_other_call_starts_again_says_so_and_keeps_the_old_checkpoint(state, tmp_path):
    out, goal = stored(tmp_path, state), {"max_evaluations": 70_000}
    old = (out / "checkpoint.arrow").read_bytes()
    with stopping_after(20_000):
        CALL(out=out, **goal)
    result, fresh = started_again(CALL, out=out, **goal), CALL(rng=0, **goal)
    assert (result.interval(), result.evaluations) == (fresh.interval(), fresh.evaluations)
    [kept] = out.glob("checkpoint-*.arrow")
    assert kept.read_bytes() == old
    assert kept.name in result.warnings[-1]
    assert_same(dr.load(out), result)
    assert not CALL(out=out, max_evaluations=90_000).warnings


def test_another_model_or_seed_is_still_refused(tmp_path):
    out = stored(tmp_path, "half")
    before = contents(out)
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(system(1.01), above=9, method="splitting", out=out)
    with pytest.raises(dr.InputError, match="different seed"):
        CALL(out=out, rng=1)
    assert contents(out) == before


@pytest.mark.parametrize("name", ["splitting", "box"])
def test_the_stored_result_stays_until_the_new_run_has_caught_up(name, tmp_path, monkeypatch):
    out = stored(tmp_path, "finished", name)
    before, goal = dr.load(out), {"max_evaluations": None, "max_time": 10}
    monkeypatch.setattr(coordinator, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    result = started_again(CALLS[name][0], out=out, **goal)
    assert CALLS[name][1](result) == CALLS[name][1](before)
    assert_same(dr.load(out), before)


def test_a_stored_result_does_not_claim_a_goal_that_it_has_not_met(tmp_path):
    with pytest.warns(dr.ResultWarning) as caught:
        result = CALLS["process"][0](
            out=stored(tmp_path, "finished", "process"), rel_error=1e-4, max_evaluations=100
        )
    assert result.status == "out of budget"
    codes = [warning.message.code for warning in caught]
    # A state that goes on has had no check by splitting, and no budget is left for one.
    assert codes in (["earlier-result"], ["unchecked-tilt", "short-of-goal"])


def test_a_design_that_asks_for_less_keeps_the_better_result(tmp_path, monkeypatch):
    call = CALLS["design"][0]
    before = call(rel_error=0.02, rng=0, out=tmp_path)
    monkeypatch.setattr(Design, "version", 99)
    assert_same(call(rel_error=0.3, out=tmp_path), before)
    assert_same(dr.load(tmp_path), before)
