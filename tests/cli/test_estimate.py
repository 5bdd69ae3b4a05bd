import json
import subprocess
import sys

import pytest
from click.testing import CliRunner
from scipy import stats

from distrare.cli import main
from tests.runtime.models import python_environment

SOURCE = """
import ctypes, os
from scipy import stats
import distrare as dr

def score(x):
    print("chatter")
    os.write(1, b"more chatter")
    ctypes.CDLL(None).puts(b"buffered chatter")
    return x.sum(axis=1)

model = dr.Model([stats.expon()] * 3, score)
crashing = dr.Model(stats.norm(), lambda x: 1 / 0)

def interrupt(x):
    raise KeyboardInterrupt

def lose_the_folder(x):
    if len(x) > 3 and os.path.isdir("run"):
        os.rename("run", "lost")
    return x[:, 0]

interrupted = dr.Model(stats.norm(), interrupt)
losing = dr.Model(stats.norm(), lose_the_folder)
"""
CACHED = """
import numba
import distrare as dr

@numba.njit(cache=True)
def double(x):
    return 2 * x

model = dr.Model(dr.Box([0], [1]), double)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "system.py").write_text(SOURCE)
    (tmp_path / "broken.py").write_text("x = 1\nundefined\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def run_apart(line):
    command = [sys.executable, "-m", "distrare", *line.split()]
    environment = python_environment(PYTHONUNBUFFERED="")
    return subprocess.run(command, capture_output=True, check=True, env=environment).stdout


def test_json_is_all_that_standard_output_holds_and_show_repeats_it():
    line = "estimate system.py --above 20 --seed 1 --max-evaluations 1e4 --out run --json"
    record = json.loads(run_apart(line))
    assert record["probability"] == pytest.approx(
        stats.gamma(3).sf(20), rel=4 * record["relative_error"]
    )
    assert json.loads(run("show run --json").stdout) == record
    assert "95% interval" in run("show run").stdout


def test_a_fresh_entropy_survives_a_reader_of_json_that_has_only_floats():
    entropy = json.loads(run("estimate system.py --above 2 --json").stdout)["entropy"]
    assert float(entropy) == entropy


def test_a_model_file_can_load_its_cached_kernels(tmp_path):
    (tmp_path / "cached.py").write_text(CACHED)
    assert run("estimate cached.py --above 0.5").exit_code == 0
    del sys.modules["cached"]  # as in a new process, which has only the cache
    assert run("estimate cached.py --above 0.5").exit_code == 0
    assert sum(sys.modules["cached"].double.stats.cache_hits.values())


def test_a_result_that_was_not_stored_is_printed_but_is_no_success():
    outcome = run("estimate system.py:losing --above 1 --seed 1 --out run")
    assert outcome.exit_code == 1
    assert "95% interval" in outcome.stdout
    assert "Stored in" not in outcome.stderr


def test_the_keys_in_a_uri_are_not_printed(tmp_path):
    outcome = run(f"estimate system.py --above 2 --out file://{tmp_path}/run?key=hidden")
    assert f"Stored in file://{tmp_path}/run\n" in outcome.stderr


def test_ctrl_c_has_its_own_status():
    assert run("estimate system.py:interrupted --above 1").exit_code == 130


def test_a_quantile_of_a_model_in_a_module():
    record = json.loads(run("quantile system:model --probability 1e-4 --seed 1 --json").stdout)
    low, high = record["interval"]
    assert abs(record["value"] - stats.gamma(3).isf(1e-4)) < high - low


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("estimate system.py", 2, "exactly one of above and below"),
        ("estimate system.py --above nan", 2, "not nan"),
        ("estimate missing.py --above 1", 2, "no file missing.py"),
        ("estimate system.py:other --above 1", 2, "system.py:model"),
        ("estimate system.py:score --above 1", 2, "Expected a Model"),
        ("estimate broken.py --above 1", 2, "line 2: NameError"),
        ("estimate nowhere.near:model --above 1", 2, "No module named"),
        ("estimate system.py:crashing --above 1", 1, "ZeroDivisionError"),
        ("quantile system.py --probability 2", 2, "between 0 and 1"),
        ("show nothing", 2, "nothing"),
    ],
)
def test_errors_have_a_message_and_a_status_but_no_traceback(line, status, message):
    result = run(line)
    assert result.exit_code == status
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert not result.stdout


def test_importing_and_asking_for_help_load_nothing_heavy():
    code = (
        "import sys, distrare, distrare.cli; "
        "print({'numpy', 'scipy', 'ray', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert output.strip() == "set()"
