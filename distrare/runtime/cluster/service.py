"""The coordinator actor's side: the loop runs in a thread, so that the actor can answer."""

import pickle
import threading
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, Literal

import ray

from distrare.errors import RunError
from distrare.methods.protocol import Progress
from distrare.model.pickling import dumps
from distrare.results.base import Result
from distrare.runtime.cluster.dispatch import Dispatcher
from distrare.runtime.cluster.monitoring import Line, Logbook, Metrics
from distrare.runtime.cluster.pool import Pool
from distrare.runtime.cluster.shipping import portable, unpack
from distrare.runtime.coordinator import Coordinator, Stopped


@dataclass(frozen=True)
class News:
    """Where a run stands. `notice` is something that the user should hear even without a bar."""

    state: Literal["running", "finished", "failed", "cancelled"] = "running"
    progress: Progress = Progress("starting")  # noqa: RUF009
    evaluations: int = 0
    workers: int = 0
    notice: str | None = None
    outcome: Result | Exception | None = None
    log: tuple[Line, ...] = ()


class Service:
    """The object inside the coordinator actor."""

    def __init__(self, setting: dict[str, Any]) -> None:
        self.setting = setting
        self.actor = ray.get_runtime_context().current_actor
        self.latest = News()
        self.ended = threading.Event()
        self.pool: Pool | None = None
        self.logbook = Logbook(aloud=bool(setting["name"]))
        self.metrics = Metrics(setting["run name"].partition("/")[2])

    def begin(self) -> bytes:
        """Check the run and its folder, and set it going."""
        try:
            # The workers come first, so that their imports and this process's overlap.
            own = {"environment": self.setting["for workers"], "coordinator": self.actor}
            self.pool = Pool(self.setting | own)
            self.coordinator = Coordinator(unpack(self.setting["run"]), self._report)
        except Exception as error:
            return dumps(News("failed", outcome=portable(error)))
        threading.Thread(target=self._run, args=[self.pool], daemon=True).start()
        return dumps(self.latest)

    def news(self, seconds: float) -> bytes:
        """The latest news, after waiting this long for the run to end."""
        self.ended.wait(seconds)
        return dumps(replace(self.latest, log=self.logbook.take()))

    def claim(self) -> tuple[Any, ...] | None:
        """As plain values, which a run of another release can read."""
        return astuple(claim) if self.pool and (claim := self.pool.demand.claim) else None

    def hear_caller(self, testimony: bytes) -> None:
        assert self.pool is not None
        self.pool.actors.post(partial(self.pool.hear_caller, pickle.loads(testimony)))

    def hear_worker(self, message: bytes) -> None:
        if self.pool:
            self.pool.actors.hear(message)

    def stop(self) -> None:
        self.coordinator.stopping = True

    def _report(self, progress: Progress, evaluations: int) -> None:
        assert self.pool is not None
        self.latest = News("running", progress, evaluations, self.pool.size, self.pool.notice)
        self.metrics.publish(evaluations, self.pool.size, progress.error)

    def _run(self, pool: Pool) -> None:
        ending: dict[str, Any]
        try:
            result = self.coordinator.run(Dispatcher(pool, self.coordinator.entropy))
            ending = {
                "state": "finished",
                "outcome": result,
                "progress": Progress(result.status, 1),
            }
        except Stopped as stopped:
            ending = {"state": "cancelled", "outcome": RunError(str(stopped))}
        except BaseException as error:
            ending = {"state": "failed", "outcome": portable(error)}
        evaluations = self.coordinator.evaluations
        last = replace(self.latest, evaluations=evaluations, workers=0, notice=None, **ending)
        try:
            pool.close()
            self.metrics.publish(evaluations, 0, None)
            if name := self.setting["name"]:
                # The registry keeps the ending, so that a finished run holds no process.
                brief = (last.state, last.evaluations)
                ray.get(self.setting["registry"].put.remote(name, (brief, dumps(last))))
        finally:  # if that fails, this actor stays to give the ending
            self.latest = last
            self.ended.set()
        if name:
            ray.kill(self.actor)
