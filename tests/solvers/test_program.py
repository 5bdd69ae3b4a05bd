"""A command as a score."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distrare as dr
from distrare.model.programs.deck import Template, printed
from distrare.model.programs.reading import number
from tests.cluster.waiting import until
from tests.runtime.models import python_environment

NORMALS = {"a": stats.norm(), "b": stats.norm()}
NUMBER = ("stdout", r"(\S+)")
# One child leaves its group, and one its parent too.
TREE = "sleep 600 & echo $! >>{0}; setsid sleep 600 & echo $! >>{0}; "
TREE += "(setsid sleep 600 & echo $! >>{0}); echo $$ >>{0}; wait"


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    (calls := tmp_path / "calls").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(calls))
    monkeypatch.chdir(tmp_path)
    return calls


def script(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return name


def adder(**keywords):
    Path("deck.txt.j2").write_text("{{ a }} {{ b }}\n")
    Path("sum.awk").write_text('{ print "sum = 0"; printf "sum = %.17g\\n", $1 + $2 >"out.dat" }')
    own = {"templates": ["deck.txt.j2"], "files": ["sum.awk"], "outputs": ("out.dat", r"= (\S+)")}
    return dr.Program("awk -f sum.awk deck.txt", **own | keywords)


def have_ended(file):
    def is_gone(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return len(pids := file.read_text().split()) == 4 and all(map(is_gone, pids))


def test_it_gives_the_bits_of_a_function_and_leaves_no_folder(folders):
    solver = adder()
    os.remove("sum.awk")
    result = dr.estimate(dr.Model(NORMALS, solver), above=6, rng=0)
    plain = dr.estimate(dr.Model(NORMALS, lambda a, b: a + b, vectorized=False), above=6, rng=0)
    assert (result.probability, result.evaluations) == (plain.probability, plain.evaluations)
    assert not [*folders.iterdir()]


def test_its_templates_and_files_count_in_the_models_identity():
    call = {"above": 1, "method": "monte-carlo", "rel_error": 0.5, "out": "run"}
    dr.estimate(dr.Model(NORMALS, adder()), **call)
    assert dr.estimate(dr.Model(NORMALS, adder()), **call).evaluations
    other = dr.Program("awk -v k=1 -f sum.awk", files=["sum.awk"], outputs=NUMBER)
    with pytest.raises(dr.InputError, match="arguments was"):
        dr.estimate(dr.Model(NORMALS, other), **call)
    Path("mesh").write_text("finer")
    with pytest.raises(dr.InputError, match="files was"):
        dr.estimate(dr.Model(NORMALS, adder(files=["sum.awk", "mesh"])), **call)
    Path("deck.txt").write_text("{# a remark #}{{ a }} {{ b }}\n")
    with pytest.raises(dr.InputError, match=r"template deck\.txt was"):
        dr.estimate(dr.Model(NORMALS, adder(templates=["deck.txt"])), **call)


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("s = 1.5D+02", r"= (\S+)", 150),
        ("s = -.25q-1,", r"= (\S+)", -0.025),
        ("s = 0.1234-105", r"= (\S+)", 0.1234e-105),
        ("s = 1.5D+02", r"= ([\d.E+-]+)", 150),
        ("s = 1.2500E+023.4000E+01", r"= (.{10})", 125),
        ("s = 12.5-100 MPa", r"= ([\d.]+)", 12.5),
        ("s = 1 s = 2. s = 3", r"(?<== )\S+", 3),
        ("s = -Infinity", r"= (\S+)", -np.inf),
    ],
)
def test_it_reads_the_last_match_as_fortran_writes_it(text, pattern, value):
    assert dr.Program(["echo", text], outputs={"s": ("stdout", pattern)})() == {"s": value}


@settings(max_examples=200, derandomize=True)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_comes_back_from_fortrans_forms(value):
    mantissa, exponent = f"{value:.16e}".split("e")
    assert number(f"{mantissa}D{exponent}") == number(f"{mantissa}{int(exponent):+04d}") == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("echo step 9 diverged", r"(?s)nothing that matches '= \(.*step 9 diverged"),
        ("echo 's = ******'", r"'\*+' in stdout.txt .* no number"),
        ("echo s = 1; echo no licence >&2; exit 3", "(?s)exit status 3.*no licence"),
        ("kill -SEGV $$", "Segmentation fault"),
    ],
)
def test_a_failure_names_its_cause_and_its_folder(text, cause, folders):
    solver = dr.Program([script("solve", text), "{{ a + b }}"], outputs=("stdout", r"= (\S+)"))
    with pytest.raises(dr.ScoreError, match=cause) as raised:
        dr.estimate(dr.Model(NORMALS, solver), above=6)
    [kept] = folders.iterdir()
    assert str(kept) in str(raised.value)


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("keep", ["failed", "all", "none"])
def test_the_folders_that_are_kept_are_named_in_the_calls(keep, folders):
    command = ["sh", "-c", "echo {{ a if b < 1 else 'NaN' if b < 1.5 else 'diverged' }}"]
    model = dr.Model(NORMALS, dr.Program(command, outputs=NUMBER, keep=keep), on_error="safe")
    calls = dr.estimate(model, above=0, method="monte-carlo", max_evaluations=64, rng=0).calls
    rows = calls.to_pylist()
    assert {bool(row["error"]) for row in rows} == {True, False}
    for row in rows:
        assert bool(row.get("folder")) == (keep == "all" or (keep == "failed" and row["b"] >= 1))
    assert {row.get("folder") for row in rows} - {None} == {*map(str, folders.iterdir())}


def test_a_result_that_lies_among_the_files_is_not_read():
    Path("out.dat").write_text("= 1")
    parts = {"files": ["out.dat"], "outputs": ("out.dat", r"= (\S+)")}
    with pytest.raises(dr.ScoreError, match=r"left out\.dat as it came"):
        dr.Program("true", **parts)()
    assert dr.Program("sed -i s/1/12/ out.dat", **parts)() == 12


def test_a_template_within_a_folder_of_files_keeps_its_place():
    Path("case/results").mkdir(parents=True)
    Path("case/deck.j2").write_text("{{ a }}")
    parts = {
        "templates": ["case/deck.j2"],
        "files": ["case"],
        "outputs": ("case/results/deck", ".+"),
    }
    assert dr.Program("cp case/deck case/results", **parts)(a=1.5) == 1.5


@settings(max_examples=300, derandomize=True)
@given(st.floats(-1e15, 1e15) | st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_survives_a_solver_that_reads_twenty_characters(value):
    for text in (
        Template("", "{{ a }} {{ 1 * a }} {{ b | join }}")
        .rendered({"a": value, "b": printed([value])})
        .split()
    ):
        assert float(text[:20]) == pytest.approx(value, rel=1e-7, abs=0)
        assert float(text) == value or not 1e-10 < abs(value) < 1e15


def test_a_program_that_never_works_is_stopped_and_leaves_the_folder_free():
    def model(pattern, **keywords):
        solver = dr.Program("echo sum {{ a + b }}", outputs=("stdout", pattern), keep="none")
        return dr.Model(NORMALS, solver, **keywords)

    with pytest.raises(dr.ScoreError, match=r"(?s)first 20 calls all failed.*nothing that matches"):
        dr.estimate(model(r"total (\S+)", on_error="event"), above=6)
    with pytest.raises(dr.ScoreError, match="nothing that matches"):
        dr.estimate(model(r"total (\S+)"), above=6, out="run")
    assert dr.estimate(model(r"sum (\S+)"), above=5, out="run").status == "converged"


def test_a_time_limit_ends_the_whole_tree(tmp_path):
    solver = dr.Program(["sh", "-c", TREE.format(tmp_path / "pids")], outputs=NUMBER)
    with pytest.raises(dr.ScoreError, match=r"time_limit of 1 s"):
        dr.estimate(dr.Model(NORMALS, solver, time_limit=1), above=6)
    until(lambda: have_ended(tmp_path / "pids"), 10)


def test_no_solver_outlives_a_killed_run(tmp_path, folders):
    pids, command = tmp_path / "pids", ["sh", "-c", TREE.format(tmp_path / "pids")]
    source = f"import distrare as dr; dr.Program({command!r}, outputs={NUMBER!r})()"
    environment = python_environment(TMPDIR=str(folders))
    with subprocess.Popen([sys.executable, "-c", source], env=environment) as run:
        until(lambda: pids.exists() and len(pids.read_text().split()) == 4)
        time.sleep(0.1)
        run.send_signal(signal.SIGKILL)
    until(lambda: have_ended(pids) and not [*folders.iterdir()], 10)


def test_bad_input_is_refused_before_any_call():
    def model(text, **keywords):
        Path("deck").write_text(text)
        return dr.Model(NORMALS, dr.Program("true", templates=["deck"], outputs=NUMBER), **keywords)

    for make, cause in [
        (
            lambda: model("{{ a }} {% if a > 9 %}{{ laod }}{% endif %}"),
            "deck has the unknown name 'laod'",
        ),
        (lambda: model("\n{{ a "), "deck, line 2"),
        (lambda: model("{{ a[1] }}"), "cannot be filled in"),
        (lambda: model("{{ a.__class__.__mro__ }}"), "unsafe"),
        (lambda: model("{{ a }}", gradient=True), "gives no gradient"),
        (lambda: dr.Program("true", templates=["gone"], outputs=NUMBER), "Cannot read gone"),
        (lambda: dr.Program("true", templates=["deck"]), "outputs must say where"),
        (lambda: dr.Program("true", outputs={"s": ("a", "(")}), "not valid"),
        (lambda: dr.Program("true", outputs={"s": ("a", "(a)(b)")}), "2 groups"),
        (lambda: dr.Program("true", outputs={"s": ("/tmp/a", "a")}), "would share"),
        (lambda: dr.Program("solve <in > out"), "no shell"),
        (lambda: dr.Program("true", files=["deck", "./deck"]), "two files named deck"),
        (lambda: dr.Program(""), "command must be"),
        (lambda: dr.Program("true", keep="some"), "keep must be"),
        (
            lambda: dr.estimate(
                dr.Model(NORMALS, dr.Program("true", outputs=["s", "t"])), above={"u": 1}
            ),
            "no output 'u'",
        ),
    ]:
        with pytest.raises(dr.InputError, match=cause):
            make()


def test_a_missing_program_is_no_failed_call():
    model = dr.Model(NORMALS, dr.Program("no-such-solver"), on_error="safe")
    with pytest.raises(dr.InputError, match="'no-such-solver' cannot be started"):
        dr.estimate(model, above=6)


def test_names_and_values_are_only_arguments():
    name = "$(touch hit); `touch hit`"
    solver = dr.Program(
        "printf %s| {{ inputs | list | first }} 'a  {{ inputs.values() | sum }}'",
        outputs=lambda folder: (
            (folder / "stdout.txt").read_text() + str(os.listdir(folder).count("hit"))
        ),
    )
    assert solver(**{name: 1.5}) == f"{name}|a  1.5|0"


def test_a_deck_keeps_its_line_ends_and_its_code_page():
    Path("deck").write_bytes(b"\xb0C {{ x | join(',') }} {{ x1 }}\r\n")
    solver = dr.Program(
        "true", templates="deck", outputs=lambda folder: (folder / "deck").read_bytes()
    )
    assert solver(np.array([1.0, 1e-7])) == b"\xb0C 1.0,1e-07 1e-07\r\n"


def test_a_noisy_program_gets_a_seed():
    solver = dr.Program("echo {{ seed }}", outputs=NUMBER)
    seeds = [solver(rng=np.random.default_rng(k)) for k in (0, 0, 1)]
    assert seeds[0] == seeds[1] != seeds[2]


DRIVER = r"""
awk '$2 == "a" { a = $1 } $2 == "b" { b = $1 } $2 ~ /^ASV_1/ { asked = $1 }
END { printf "%.17g gap\n%.17g sum\n", a - b, a + b; }
END { if (asked == 3) print "[ 1 -1 ]\n[ 1 1 ]" }' $1 >$2
"""


def test_a_dakota_driver_runs_with_its_gradients():
    solver = dr.Program(script("driver.sh", DRIVER), outputs=["gap", "sum"])
    result = dr.estimate(dr.Model(NORMALS, solver, gradient=True), above={"sum": 6}, rng=0)
    assert not result.warnings
    assert abs(result.log_probability - stats.norm(0, 2**0.5).logsf(6)) < 4 * result.relative_error
    assert dr.Program("./driver.sh", outputs=["sum", "gap"])(a=1.0, b=3.0) == {"sum": 4, "gap": -2}
    with pytest.raises(dr.ScoreError, match=r"2 numbers in results\.out, where 1 were due"):
        dr.Program("sh driver.sh", files=["driver.sh"])(a=1.0, b=3.0)
    with pytest.raises(dr.ScoreError, match=r"driver\.sh is not in the call's folder"):
        dr.Program("sh driver.sh")(a=1.0, b=3.0)
    with pytest.raises(dr.ScoreError, match=r"'gap' in .* in the place of 'total'"):
        dr.Program("./driver.sh", outputs=["total", "gap"])(a=1.0, b=3.0)
    with pytest.raises(dr.ScoreError, match="reported a failure"):
        dr.Program(script("fails", "echo FAIL >$2"))(a=1.0)


def parameters(text):
    """Each line's number, its tag, and the column in which that starts."""
    return [
        (float(line.split()[0]), line.split()[1], line.rindex(" ")) for line in text.splitlines()
    ]


def our_parameters():
    script("driver.sh", f"cp $1 {Path.cwd()}/seen; echo 1 2 >$DAKOTA_RESULTS_FILE")
    dr.Program("./driver.sh", outputs=["f", "g"])(x1=1.5, x2=-2e-7, k=3)
    return [
        (1, *own[1:]) if own[1] == "eval_id" else own
        for own in parameters(Path("seen").read_text())
    ]


def test_the_parameters_file_has_dakotas_sections():
    tags = "variables x1 x2 k functions ASV_1:f ASV_2:g derivative_variables DVV_1:x1 DVV_2:x2 "
    tags += "analysis_components eval_id metadata"
    values = [3, 1.5, -2e-7, 3, 2, 1, 1, 2, 1, 2, 0, 1, 0]
    assert our_parameters() == [(*own, 43) for own in zip(values, tags.split(), strict=True)]


@pytest.mark.skipif(not shutil.which("dakota"), reason="dakota is not installed")
def test_the_parameters_file_is_the_one_that_dakota_writes():
    ours = our_parameters()
    Path("study.in").write_text(
        "method list_parameter_study list_of_points 1.5 -2e-7 3\n"
        "variables continuous_design 2 descriptors 'x1' 'x2'\n"
        "discrete_design_range 1 descriptors 'k'\n"
        "interface fork analysis_drivers './driver.sh'\n"
        "responses response_functions 2 descriptors 'f' 'g' no_gradients no_hessians\n"
    )
    subprocess.run(["dakota", "-i", "study.in"], check=True, capture_output=True)
    assert ours == parameters(Path("seen").read_text())
