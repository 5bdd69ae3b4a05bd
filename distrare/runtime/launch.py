"""From a verb's call to its result: where the run happens, and where it is stored."""

import contextlib
import os
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.protocol import Method, Problem
from distrare.methods.worker import Worker
from distrare.model import time_limit
from distrare.model.calling import Failed
from distrare.model.systems import is_offline
from distrare.results.base import Result
from distrare.runtime.coordinator import Coordinator, Stopped
from distrare.runtime.folder import is_uri
from distrare.runtime.isolation import Isolated
from distrare.runtime.journal import Run
from distrare.runtime.offline import OfflineWorker
from distrare.runtime.placement import EMBEDDED, in_job, is_client, where
from distrare.runtime.progress import display
from distrare.runtime.runtime_env import RuntimeEnv
from distrare.runtime.signals import Signals


@dataclass(frozen=True)
class Options:
    """The checked keywords that every verb takes. `entropy` is None for ``rng=None``."""

    goal: Goal
    entropy: int | None
    workers: int | None
    address: str | None
    out: str | None
    progress: bool | None
    runtime_env: RuntimeEnv = field(default_factory=RuntimeEnv)


def launch(problem: Problem, method: Method[Any], options: Options) -> Result:
    """Run a method on a problem."""
    if is_offline(problem):
        return _offline(run_of(problem, method, options, None), options.progress)
    address = where(options.workers, options.address)
    if address is None and not options.runtime_env.is_met:  # only a worker can be given it
        options = replace(options, workers=1)
        address = where(1, None)
    run = run_of(problem, method, options, address)
    if address is None:
        return _here(Coordinator(run), options.progress)
    if run.out and not is_client(address):
        # This refuses a bad folder before Ray starts, and a finished run needs no Ray of its own.
        coordinator = Coordinator(run)
        if coordinator.finished and address == EMBEDDED and options.runtime_env.is_met:
            with contextlib.suppress(Failed), Isolated(partial(_recognised, run)) as apart:
                return cast(Result, apart.result())
    from distrare.runtime.cluster.driver import run_on_ray

    return run_on_ray(run, address, options)


def run_of(problem: Problem, method: Method[Any], options: Options, address: str | None) -> Run:
    """The run, with an `out` that means the same to the coordinator as to the caller."""
    out = options.out
    if out and not is_uri(out):
        lasting = "Give a URI such as s3://bucket/run, or an absolute path on a lasting volume."
        if is_client(address):
            if not os.path.isabs(out):
                raise InputError(
                    f"out={out!r} is relative, but the cluster's head writes it. {lasting}"
                )
        else:
            relative = not os.path.isabs(out := os.path.expanduser(out))
            if in_job() and (relative or "/runtime_resources/" in out):
                raise InputError(
                    f"out={out!r} would be lost: a Ray job's working directory is temporary, and "
                    f"a relative path lies inside it. {lasting}"
                )
            out = out if address is None else os.path.abspath(out)
    return Run(problem, method, options.goal, options.entropy, out, options.workers)


def _offline(run: Run, progress: bool | None) -> Result:
    """It stays in this process, since workers would have no calls to make."""
    if not run.out:
        raise InputError("An Offline score needs an out, where the run waits for its calls.")
    if run.goal.max_time:
        raise InputError("max_time cannot count an Offline score's time. Give max_evaluations.")
    coordinator = Coordinator(replace(run, workers=None))
    assert coordinator.journal is not None
    worker = OfflineWorker(run.problem, coordinator.journal)
    return worker.concluded(_here(coordinator, progress, worker))


def _recognised(run: Run) -> Result:
    return _here(Coordinator(run), False)


def _here(coordinator: Coordinator, progress: bool | None, worker: Worker | None = None) -> Result:
    def stop() -> None:
        coordinator.stopping = True
        if coordinator.waiting:  # a slow evaluation is abandoned, not awaited
            coordinator.waiting = False
            raise Stopped

    signals = Signals(stop) if coordinator.journal else contextlib.nullcontext()
    with signals, display(progress) as coordinator.report:
        try:
            return coordinator.run(worker or Worker(coordinator.problem, coordinator.entropy))
        finally:
            time_limit.close()
