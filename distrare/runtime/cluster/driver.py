"""The caller's side of a run on Ray: starting the coordinator actor and following it."""

import contextlib
import math
import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, Self

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError, RuntimeEnvSetupError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distrare.errors import InputError, RunError
from distrare.methods.protocol import Progress
from distrare.methods.worker import Poll
from distrare.model.pickling import dumps
from distrare.model.systems import models_of
from distrare.results.base import Result
from distrare.runtime.cluster import shipping
from distrare.runtime.cluster.connection import connection
from distrare.runtime.cluster.demand import WAIT_VARIABLE, described
from distrare.runtime.cluster.dispatch import Dispatcher
from distrare.runtime.cluster.host import DistrareCoordinator
from distrare.runtime.cluster.messages import Mailbox
from distrare.runtime.cluster.monitoring import log, relay
from distrare.runtime.cluster.pool import Pool
from distrare.runtime.cluster.service import News
from distrare.runtime.cluster.sharing import PLAIN, SUBMITTED, room
from distrare.runtime.coordinator import Coordinator, Report
from distrare.runtime.executor import one_blas_thread
from distrare.runtime.isolation import Isolated
from distrare.runtime.journal import Run
from distrare.runtime.launch import Options
from distrare.runtime.placement import CONNECTED, EMBEDDED, is_client
from distrare.runtime.progress import display
from distrare.runtime.runtime_env import RuntimeEnv
from distrare.runtime.signals import Signals
from distrare.runtime.testimony import THOROUGH, Testimony, is_cheap, needs_a_success, probe_score

Environment = dict[str, str | None]

ON_THE_HEAD = {"node:__internal_head__": 0.001}

_START_SECONDS = 60.0
_NEWS_SECONDS = 0.2
_QUIET_SECONDS = 1.0  # with no bar to draw, asking often only takes CPU from the workers
_RAY_NAMES = {"cpus": "CPU", "gpus": "GPU"}


def run_on_ray(run: Run, address: str, options: Options) -> Result:
    """Run on a cluster, and leave no actor behind."""
    order = order_for(run, options.workers, options.runtime_env)
    with (
        Witness(run, order) as own,
        Signals() as signals,
        display(options.progress) as report,
        connection(address, order["workers"], order["needs"]["CPU"]) as environment,
        one_blas_thread(),
    ):
        signals.install()
        if address == EMBEDDED:
            return _coordinate_here(run, order, environment, signals, report, own)
        actor = start(order, environment, signals.check)

        def news(seconds: float) -> News:
            if signals.received:
                actor.call.remote("stop")
            return ask(actor, seconds if own.tell(actor, seconds) else 0.0)

        try:
            return follow(news, report)
        finally:
            dismiss(actor)


def _coordinate_here(
    run: Run,
    order: dict[str, Any],
    environment: Environment,
    signals: Signals,
    report: Report | None,
    witness: "Witness",
) -> Result:
    """An embedded Ray ends with its caller anyway, and an actor would import all of this again."""
    order |= {"workers": _room_here(order["workers"], order["needs"])}
    setting = shipping.setting(_not_given(environment, order), same_files=True) | order

    def told(progress: Progress, evaluations: int) -> None:
        if report:
            report(_with_workers(progress, pool.size), evaluations)

    with Mailbox() as mailbox:
        pool = Pool(setting | {"coordinator": mailbox.address})
        mailbox.deliver_to(pool.actors.hear)
        try:
            witness.then(lambda own: pool.actors.post(partial(pool.hear_caller, own)))
            coordinator = Coordinator(run, told if report else None)
            signals.on_signal = partial(setattr, coordinator, "stopping", True)
            signals.check()
            return coordinator.run(Dispatcher(pool, coordinator.entropy))
        finally:
            pool.close()


def order_for(
    run: Run, workers: int | None, runtime_env: RuntimeEnv | None = None, name: str | None = None
) -> dict[str, Any]:
    """The run and the workers that it asks for, as plain values."""
    # A simulator or a problem with several models has resources of its own; a process has none.
    owner = (
        run.problem if hasattr(run.problem, "resources") else getattr(run.problem, "model", None)
    )
    resources, given = getattr(owner, "resources", {}), runtime_env or RuntimeEnv()
    needs = {"CPU": 1} | {_RAY_NAMES.get(kind, kind): amount for kind, amount in resources.items()}
    models = models_of(run.problem).values()
    return {
        "run": shipping.pack(run, given.modules()),
        "workers": None if workers == -1 else workers,
        "needs": needs,
        "name": name,
        "run name": f"{SUBMITTED}/{name}" if name else f"{PLAIN}/{uuid.uuid4().hex[:12]}",
        "runtime_env": _for_ray(given.for_ray),
        "folders": given.archives(),
        "cheap": is_cheap(run.problem),
        "slow": any(not model._cheap for model in models),
        "limit": max(((own.time_limit or 0) * (1 + own.retries) for own in models), default=0),
        "strict": needs_a_success(run.problem),
        "caller testifies": given.is_met and needs.keys() <= {"CPU", "memory"},
    }


class Witness:
    """Scores the probe as the caller would, while the cluster starts."""

    def __init__(self, run: Run, order: dict[str, Any]) -> None:
        self._found: Future[Testimony] = Future()
        self._told, self._stack = not order["caller testifies"], contextlib.ExitStack()
        if not self._told:
            with one_blas_thread():
                apart = Isolated(
                    partial(probe_score, run.problem, THOROUGH if order["cheap"] else 1)
                )
            self._stack.enter_context(apart)
            threading.Thread(target=self._await, args=[apart], daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def then(self, hear: Callable[[Testimony], None]) -> None:
        self._found.add_done_callback(lambda found: hear(found.result()))

    def tell(self, actor: Any, seconds: float, last: bool = False) -> bool:
        """Whether the coordinator has been told, after waiting this long for the probe."""
        if not self._told:
            try:
                testimony = self._found.result(seconds)
            except TimeoutError:
                if not last:
                    return False
                testimony = Testimony()
            with contextlib.suppress(RunError):  # its run may have ended
                _get(actor.call.remote("hear_caller", dumps(testimony)))
            self._told = True
        return True

    def _await(self, apart: Isolated) -> None:
        testimony = Testimony()
        # Whatever goes wrong here, the cluster may still be able to score.
        with contextlib.suppress(Exception), apart:
            testimony = apart.result()
        self._found.set_result(testimony)


def start(order: dict[str, Any], environment: Environment, poll: Poll) -> Any:
    """A coordinator actor whose run has begun. With a name, it outlives this process."""
    namespace, _, name = order["run name"].partition("/")  # other runs find it by these
    # A caller that waits for news must not hold up a stop, or a worker's word.
    options: dict[str, Any] = {"num_cpus": 0, "max_concurrency": 8}
    options |= {"name": name, "namespace": namespace, "runtime_env": order["runtime_env"]}
    own: dict[str, str | None] = {}
    if remote := is_client(CONNECTED):
        options["resources"] = ON_THE_HEAD
    else:
        # On the caller's node, with the caller's keys, `out` is the same place for both.
        node = ray.get_runtime_context().get_node_id()
        options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(node, soft=False)
        own = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    if WAIT_VARIABLE in os.environ:
        own[WAIT_VARIABLE] = os.environ[WAIT_VARIABLE]
    if order["name"]:
        options["lifetime"] = "detached"
    environment = _not_given(environment, order)
    setting = shipping.setting(own | environment, same_files=not remote)
    setting |= order | {"for workers": environment}
    actor = _started(options, setting, poll)
    try:
        first: News = pickle.loads(_get(actor.call.remote("begin"), poll))
        if isinstance(first.outcome, Exception):
            raise first.outcome
    except BaseException:
        dismiss(actor)
        raise
    return actor


def _started(options: dict[str, Any], setting: dict[str, Any], poll: Poll) -> Any:
    """An actor's start now and then never answers, so another is tried, with more patience."""
    patience = math.inf if options["runtime_env"] else _START_SECONDS  # packages may take long
    while True:
        actor: Any = ray.remote(DistrareCoordinator).options(**options).remote()
        try:
            start = actor.start.remote(setting, f"{__package__}.service", "Service")
            _get(start, partial(_poll_until, time.monotonic() + patience, poll))
            return actor
        except BaseException as error:
            dismiss(actor)
            if not isinstance(error, TimeoutError):
                raise
        log.warning("The coordinator did not start within %g s. Trying another.", patience)
        patience *= 2
        with contextlib.suppress(ValueError):  # which says that its name is free again
            while ray.get_actor(options["name"], options["namespace"]):
                poll()
                time.sleep(0.1)


def _poll_until(deadline: float, poll: Poll) -> None:
    poll()
    if time.monotonic() > deadline:
        raise TimeoutError


def ask(actor: Any, seconds: float) -> News:
    """The run's news, after waiting this long for it to end."""
    news: News = pickle.loads(_get(actor.call.remote("news", seconds)))
    relay(news.log)
    return news


def follow(news: Callable[[float], News], report: Report | None) -> Result:
    """Show a run's progress until it ends, and give its result or raise its error."""
    told = False
    while (latest := news(_NEWS_SECONDS if report else _QUIET_SECONDS)).outcome is None:
        if latest.notice and not told:
            log.warning("%s Waiting.", latest.notice)
        told = latest.notice is not None
        if report:
            report(_with_workers(latest.progress, latest.workers), latest.evaluations)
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
        except RuntimeEnvSetupError as error:
            raise InputError(f"The cluster cannot set up the runtime_env: {error}") from None
        except (RayError, ConnectionError) as error:
            raise RunError(
                "The run's coordinator, or the connection to it, was lost. If the run has an out, "
                f"repeat the call to resume it. Ray says: {error}"
            ) from None


def _with_workers(progress: Progress, count: int) -> Progress:
    return replace(progress, text=f"{progress.text}; {count} worker{'s' * (count != 1)}")


def _not_given(environment: Environment, order: dict[str, Any]) -> Environment:
    """Ray sets those of the runtime_env itself."""
    given = order["runtime_env"].get("env_vars", {})
    return {name: value for name, value in environment.items() if name not in given}


def _for_ray(given: dict[str, Any]) -> dict[str, Any]:
    """As Ray has checked it, with any file of requirements read here."""
    try:
        return dict(ray.runtime_env.RuntimeEnv(**given)) if given else {}
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"Ray refuses the runtime_env: {error}") from None


def _room_here(workers: int | None, needs: dict[str, float]) -> int:
    """An embedded Ray will not grow, so there is nothing to wait for."""
    nodes = ray.nodes()  # type: ignore[no-untyped-call]
    if (most := sum(room(nodes, needs).values())) == 0:
        has = ray.cluster_resources()
        raise InputError(
            f"This machine has no room for a worker: each needs {described(needs)}, and it has "
            f"{described({name: has.get(name, 0) for name in needs})}. Ask for less in the "
            "model's resources, or give the address of a cluster."
        )
    return min(workers or most, most)
