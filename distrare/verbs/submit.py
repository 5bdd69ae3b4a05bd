"""Runs that outlive their caller."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distrare.checks import between
from distrare.errors import InputError
from distrare.model.systems import is_offline
from distrare.runtime.cluster import submitted
from distrare.runtime.cluster.driver import follow
from distrare.runtime.cluster.service import News
from distrare.runtime.launch import run_of
from distrare.runtime.placement import EMBEDDED, where
from distrare.runtime.progress import display, line
from distrare.verbs.solve import planned, warn_about


@dataclass(frozen=True, repr=False)
class RunStatus:
    """Where a submitted run stands.

    Attributes
    ----------
    state : {"running", "finished", "failed", "cancelled"}
    evaluations, workers : int
        The evaluations so far, and the workers at work.
    message : str
        The progress, or why the run is waiting or has ended.
    """

    state: str
    evaluations: int
    workers: int
    message: str

    def __repr__(self) -> str:
        return f"{self.state}: {self.message}"


class Handle:
    """A run on a cluster, from `submit` or `attach`."""

    def __init__(self, name: str, address: str, progress: bool | None = None) -> None:
        self.name = name
        self._address, self._progress = address, progress

    def status(self) -> RunStatus:
        """Where the run stands now."""
        news = submitted.news(self.name, self._address)
        message = news.notice or line(news.progress, news.evaluations)
        if isinstance(news.outcome, Exception):
            message = str(news.outcome)
        return RunStatus(news.state, news.evaluations, news.workers, message)

    def result(self, timeout: float | None = None, *, progress: bool | None = None) -> Any:
        """Wait for the run, and give what its verb would have returned or raised.

        Interrupting the wait leaves the run going.

        Parameters
        ----------
        timeout : float, optional
            Raise TimeoutError after this many seconds.
        progress : bool, optional
            Whether to show a progress bar; by default only on a terminal or in a notebook.
        """
        limit = math.inf if timeout is None else between("timeout", timeout, 0, math.inf)
        deadline = time.monotonic() + limit

        def news(seconds: float) -> News:
            seconds = min(seconds, max(deadline - time.monotonic(), 0))
            latest = submitted.news(self.name, self._address, seconds)
            if latest.outcome is None and time.monotonic() > deadline:
                raise TimeoutError(f"The run {self.name!r} is still going after {limit:g} s.")
            return latest

        with display(self._progress if progress is None else progress) as report:
            result = follow(news, report)
        warn_about(result, stacklevel=2)
        return result

    def cancel(self) -> None:
        """Stop the run, saving it first if it has an `out`. One that has ended stays as it is."""
        submitted.cancel(self.name, self._address)

    def __repr__(self) -> str:
        return f"<Handle of the run {self.name!r}>"


def submit(verb: Callable[..., Any], *args: Any, name: str, **options: Any) -> Handle:
    """Start a run on a cluster that goes on after this process has ended.

    This process stays connected to the cluster, until ``ray.shutdown()``.

    Parameters
    ----------
    verb : callable
        Any of the verbs, such as `estimate` or `design`.
    *args, **options
        The verb's arguments. Without `address`, the run goes to the cluster that Ray is connected
        to, or else to one that is running on this machine.
    name : str
        What `attach` finds the run by. It replaces a run of that name that has ended.

    Returns
    -------
    Handle
        With ``status()``, ``result()`` and ``cancel()``.

    Examples
    --------
    >>> submit(estimate, model, above=6, name="grid", address="auto")  # doctest: +SKIP
    <Handle of the run 'grid'>
    """
    _check_name(name)
    problem, method, checked = planned(verb, args, options)
    if is_offline(problem):
        raise InputError(
            "A run with an Offline score has no use for a cluster. Call the verb itself."
        )
    address = _cluster(checked.address)
    submitted.submit(run_of(problem, method, checked, address), name, address, checked)
    return Handle(name, address, checked.progress)


def attach(name: str, address: str | None = None) -> Handle:
    """Find a run that `submit` started, whether it is still going or has ended.

    Parameters
    ----------
    name : str
        The name that it was given.
    address : str, optional
        Its cluster, as for `submit`.

    Returns
    -------
    Handle

    Examples
    --------
    >>> result = attach("grid", address="auto").result()  # doctest: +SKIP
    """
    _check_name(name)
    handle = Handle(name, _cluster(address))
    handle.status()
    return handle


def runs(address: str | None = None) -> dict[str, RunStatus]:
    """The status of each submitted run, by its name."""
    cluster = _cluster(address)
    return {name: Handle(name, cluster).status() for name in submitted.names(cluster)}


def _check_name(name: object) -> None:
    if not (isinstance(name, str) and name):
        raise InputError(f"name must be some text, not {name!r}.")


def _cluster(address: str | None) -> str:
    """An embedded Ray would end with this process, so a submitted run never gets one."""
    found = where(-1, address)
    return "auto" if found in (None, EMBEDDED) else str(found)
