"""Every warning is a ResultWarning with a stable code, and one verdict sets the status."""

import pickle
import re
import shutil
import string
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distrare as dr
from distrare.diagnostics.codes import CODES, diagnostic, recognised
from distrare.diagnostics.verdict import verdict
from tests.compatibility.calls import CALLS, RISK, RUNS, total

ROOT = Path(__file__).parents[2]
NORMALS = dr.Model([stats.norm()] * 2, total)
UNIFORMS = dr.Model([stats.uniform()] * 2, total)


def example(code):
    fields = {name for _, name, _, _ in string.Formatter().parse(CODES[code][1]) if name}
    return diagnostic(code, **dict.fromkeys(fields, 12))


def test_the_source_the_catalogue_and_the_manual_have_the_same_codes():
    source = "".join(path.read_text() for path in (ROOT / "distrare").rglob("*.py"))
    calls = re.findall(r"diagnostic\(\s*([^,)]*)", source)
    assert {code for call in calls for code in re.findall(r'"([\w-]+)"', call)} == set(CODES)
    listed = re.findall(r"^\| `([\w-]+)` \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(CODES)


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: dr.estimate(UNIFORMS, above=3, rng=0), "bounded-score"),
        (lambda: dr.estimate(NORMALS, above=30, max_evaluations=300, rng=0), "no-estimate"),
        (
            lambda: dr.quantile(NORMALS, 1e-3, rel_error=1e-3, max_evaluations=6e4, rng=0),
            "short-of-goal",
        ),
        (
            lambda: dr.minimize(dr.Model(dr.Bits(40), lambda x: 0 * total(x)), rng=0),
            "constant-score",
        ),
        (lambda: dr.sensitivity(RISK, {"rate": 1}, max_evaluations=50, rng=0), "no-estimate"),
        (
            lambda: dr.sensitivity(RISK, {"rate": 1}, rng=0).surface(rate=0.01),
            "outside-trust-region",
        ),
        (lambda: CALLS["design"][0](max_evaluations=300, rng=0), "unfinished-search"),
    ],
)
def test_each_verb_warns_with_a_code(call, code):
    with pytest.warns(dr.ResultWarning) as caught:
        call()
    assert [warning.message.code for warning in caught] == [code]


@pytest.mark.parametrize("earlier", [False, True])
def test_a_stored_result_warns_again_with_the_same_code(earlier, tmp_path):
    if earlier:
        shutil.copytree(RUNS / "format-1/slow/finished", tmp_path, dirs_exist_ok=True)
    for _ in range(2):
        with pytest.warns(dr.ResultWarning) as caught:
            result = CALLS["slow"][0](
                rng=0, out=tmp_path, **({} if earlier else {"max_evaluations": 55})
            )
        assert [warning.message.code for warning in caught] == ["unexplored"]
        assert [str(warning.message) for warning in caught] == result.warnings


def test_a_warning_is_a_runtime_warning_and_keeps_its_code_between_processes():
    warning = pickle.loads(pickle.dumps(dr.ResultWarning("It is {flat}.", "flat-score")))
    assert isinstance(warning, RuntimeWarning)
    assert (str(warning), warning.code) == ("It is {flat}.", "flat-score")


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("The budget ran out before there was an estimate. Allow more.", "no-estimate"),
        ("The budget ran out at a relative error of 9%, short of 5%. Allow more.", "short-of-goal"),
        ("The budget ran out before the limits were checked at x. Allow more.", "unchecked-limits"),
        ("risk: All 4,000 samples gave 0, so there is no error to go by.", "constant-sample"),
        ("The chains do not move at the level 3. Check the model's move.", "stuck-chains"),
        ("The score is flat: none of 21,000 samples did better. If the event", "flat-score"),
        ("The balance equations give 0.5 for the tail at 2, far from the estimate.", "unbalanced"),
    ],
)
def test_a_message_of_format_1_gets_its_code(text, code):
    assert recognised(text).code == code


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(sorted(CODES)), unique=True, max_size=5), st.booleans())
def test_the_gravest_diagnostic_sets_the_status_and_comes_first(chosen, met):
    found = verdict([example(code) for code in chosen], met)
    statuses = [CODES[code][0] for code in chosen]
    order = ["level not reached", "infeasible", "out of budget", "unreliable"]
    gravest = next((status for status in order if status in statuses), None)
    assert found["status"] == (gravest or ("converged" if met else "out of budget"))
    assert set(chosen) - set(found["_codes"]) <= ({"short-of-goal"} if gravest else set())
    assert found["warnings"] == [example(code).text for code in found["_codes"]]
    if gravest:
        assert CODES[found["_codes"][0]][0] == gravest
