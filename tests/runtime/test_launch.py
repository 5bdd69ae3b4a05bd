"""What is decided, shown or refused before any Ray starts."""

import io
import socket
import sys
import threading

import pytest

import distrare as dr
from distrare.methods.protocol import Progress
from distrare.runtime.progress import display
from tests.runtime.models import EVENT, assert_same, model


def test_progress_goes_to_standard_error_and_only_when_asked_for(capsys):
    quiet = dr.estimate(model(), **EVENT)
    assert capsys.readouterr() == ("", "")
    assert_same(dr.estimate(model(), **EVENT, progress=True), quiet)
    printed = capsys.readouterr()
    assert "evaluations" in printed.err
    assert not printed.out


def test_a_terminal_gets_a_bar_with_the_text_as_it_is(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with display(None) as report:
        report(Progress("x[red]", 0.5), 1234)
    assert "x[red]; 1,234 evaluations" in terminal.getvalue()


def test_a_run_with_out_works_in_a_thread(tmp_path):
    thread = threading.Thread(target=lambda: dr.estimate(model(), **EVENT, out=tmp_path))
    thread.start()
    thread.join()
    assert_same(dr.load(tmp_path), dr.estimate(model(), **EVENT))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"address": "http://127.0.0.1:8265"}, "address must be"),
        ({"address": "ray://127.0.0.1:9", "out": "runs/x"}, "the cluster's head writes it"),
        ({"workers": 10**6}, "more processes than this machine's memory holds"),
    ],
)
def test_bad_placements_are_refused(keywords, message):
    with pytest.raises(dr.InputError, match=message):
        dr.estimate(model(), **EVENT, **keywords)


@pytest.mark.parametrize("scheme", ["", "ray://"])
def test_a_dead_address_says_so(scheme):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(dr.RunError, match="Nothing answers at"):
            dr.estimate(model(), **EVENT, address=f"{scheme}127.0.0.1:{deaf.getsockname()[1]}")


def test_a_model_that_cannot_travel_says_so():
    lock = threading.Lock()
    with pytest.raises(dr.InputError, match=r"cannot be sent to Ray's workers.*lock"):
        dr.estimate(model(lambda: lock.locked()), **EVENT, workers=1)


def test_submit_checks_its_arguments_before_it_looks_for_a_cluster():
    with pytest.raises(dr.InputError, match="exactly one of above and below"):
        dr.submit(dr.estimate, model(), name="run")
    with pytest.raises(dr.InputError, match="verb must be one of distrare's"):
        dr.submit(print, model(), name="run")
    with pytest.raises(dr.InputError, match="name must be"):
        dr.submit(dr.estimate, model(), **EVENT, name="")
