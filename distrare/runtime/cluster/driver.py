"""The caller's side of a run on Ray: starting the coordinator actor and following it."""

import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distrare.errors import InputError, RunError
from distrare.methods.protocol import Progress
from distrare.methods.worker import Poll
from distrare.results.base import Result
from distrare.runtime.cluster import shipping
from distrare.runtime.cluster.connection import connection
from distrare.runtime.cluster.host import DistrareCoordinator
from distrare.runtime.cluster.pool import WAIT_VARIABLE, described, room
from distrare.runtime.cluster.service import NAMESPACE, News
from distrare.runtime.coordinator import Report
from distrare.runtime.journal import Run
from distrare.runtime.placement import CONNECTED, EMBEDDED, is_client
from distrare.runtime.progress import display
from distrare.runtime.signals import Signals

_NEWS_SECONDS = 0.2
_QUIET_SECONDS = 1.0  # with no bar to draw, asking often only takes CPU from the workers
_RAY_NAMES = {"cpus": "CPU", "gpus": "GPU"}


def run_on_ray(run: Run, address: str, workers: int | None, progress: bool | None) -> Result:
    """Run on a cluster, and leave no actor behind."""
    order = order_for(run, workers)
    needs = order["needs"]
    with (
        Signals() as signals,
        display(progress) as report,
        connection(address, order["workers"], needs["CPU"]) as environment,
    ):
        signals.install()
        if address == EMBEDDED:
            order["workers"] = _room_here(order["workers"], needs)
        actor = start(order, environment, signals.check)

        def news(seconds: float) -> News:
            if signals.received:
                actor.call.remote("stop")
            return ask(actor, seconds)

        try:
            return follow(news, report)
        finally:
            dismiss(actor)


def order_for(run: Run, workers: int | None, name: str | None = None) -> dict[str, Any]:
    """The run and the workers that it asks for, as plain values."""
    # A simulator or a problem with several models has resources of its own; a process has none.
    owner = (
        run.problem if hasattr(run.problem, "resources") else getattr(run.problem, "model", None)
    )
    resources = getattr(owner, "resources", {})
    needs = {_RAY_NAMES.get(kind, kind): amount for kind, amount in resources.items()}
    return {
        "run": shipping.pack(run),
        "workers": None if workers == -1 else workers,
        "needs": {"CPU": 1} | needs,
        "name": name,
    }


def start(order: dict[str, Any], environment: dict[str, str | None], poll: Poll) -> Any:
    """A coordinator actor whose run has begun. With a name, it outlives this process."""
    # A caller that waits for news must not hold up a stop, or a worker's word.
    options: dict[str, Any] = {"num_cpus": 0, "max_concurrency": 8}
    own: dict[str, str | None] = {}
    if remote := is_client(CONNECTED):
        options["resources"] = {"node:__internal_head__": 0.001}
    else:
        # On the caller's node, with the caller's keys, `out` is the same place for both.
        node = ray.get_runtime_context().get_node_id()
        options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(node, soft=False)
        own = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    if WAIT_VARIABLE in os.environ:
        own[WAIT_VARIABLE] = os.environ[WAIT_VARIABLE]
    if order["name"]:
        options |= {"name": order["name"], "namespace": NAMESPACE, "lifetime": "detached"}
    setting = shipping.setting(environment | own, same_files=not remote)
    setting |= order | {"for workers": environment}
    actor: Any = ray.remote(DistrareCoordinator).options(**options).remote()
    try:
        _get(actor.start.remote(setting, f"{__package__}.service", "Service"), poll)
        first: News = pickle.loads(_get(actor.call.remote("begin"), poll))
        if isinstance(first.outcome, Exception):
            raise first.outcome
    except BaseException:
        dismiss(actor)
        raise
    return actor


def ask(actor: Any, seconds: float) -> News:
    """The run's news, after waiting this long for it to end."""
    news: News = pickle.loads(_get(actor.call.remote("news", seconds)))
    return news


def follow(news: Callable[[float], News], report: Report | None) -> Result:
    """Show a run's progress until it ends, and give its result or raise its error."""
    told = False
    while (latest := news(_NEWS_SECONDS if report else _QUIET_SECONDS)).outcome is None:
        if latest.notice and not told:
            print(f"{latest.notice} Waiting.", file=sys.stderr)
        told = latest.notice is not None
        if report:
            text = f"{latest.progress.text}; {latest.workers} worker{'s' * (latest.workers != 1)}"
            report(Progress(text, latest.progress.fraction), latest.evaluations)
    if isinstance(latest.outcome, Exception):
        raise latest.outcome
    return latest.outcome


def dismiss(actor: Any) -> None:
    """End a coordinator, and with it its workers."""
    with contextlib.suppress(RayError, ConnectionError):
        ray.kill(actor)


def _get(answer: Any, poll: Poll = lambda: None) -> Any:
    while True:
        poll()
        try:
            return ray.get(answer, timeout=1)
        except GetTimeoutError:
            continue
        except RayTaskError as error:
            raise RunError(
                f"The coordinator failed on the cluster: {error.cause!r}. Every node needs "
                "distrare's dependencies, in the same versions as here."
            ) from error
        except (RayError, ConnectionError) as error:
            raise RunError(
                "The run's coordinator, or the connection to it, was lost. If the run has an out, "
                f"repeat the call to resume it. Ray says: {error}"
            ) from None


def _room_here(workers: int | None, needs: dict[str, float]) -> int:
    """An embedded Ray will not grow, so there is nothing to wait for."""
    if not (most := room(needs)):
        has = ray.cluster_resources()
        raise InputError(
            f"This machine has no room for a worker: each needs {described(needs)}, and it has "
            f"{described({name: has.get(name, 0) for name in needs})}. Ask for less in the "
            "model's resources, or give the address of a cluster."
        )
    return min(workers or most, most)
