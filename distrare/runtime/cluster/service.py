"""The coordinator actor's side: the loop runs in a thread, so that the actor can answer."""

import threading
from dataclasses import dataclass, replace
from typing import Any, Literal

import ray
from ray.experimental import internal_kv

from distrare.errors import RunError
from distrare.methods.protocol import Progress
from distrare.model.pickling import dumps
from distrare.results.base import Result
from distrare.runtime.cluster.dispatch import Dispatcher
from distrare.runtime.cluster.pool import Pool
from distrare.runtime.cluster.shipping import portable, unpack
from distrare.runtime.coordinator import Coordinator, Stopped
from distrare.runtime.executor import wake_numba

NAMESPACE = "distrare"


@dataclass(frozen=True)
class News:
    """Where a run stands. `notice` is something that the user should hear even without a bar."""

    state: Literal["running", "finished", "failed", "cancelled"] = "running"
    progress: Progress = Progress("starting")  # noqa: RUF009
    evaluations: int = 0
    workers: int = 0
    notice: str | None = None
    outcome: Result | Exception | None = None


class Service:
    """The object inside the coordinator actor."""

    def __init__(self, setting: dict[str, Any]) -> None:
        self.setting = setting
        self.actor = ray.get_runtime_context().current_actor
        self.latest = News()
        self.ended = threading.Event()

    def begin(self) -> bytes:
        """Check the run and its folder, and set it going."""
        try:
            # The workers come first, so that their imports and this process's overlap.
            own = {"environment": self.setting["for workers"], "coordinator": self.actor}
            self.pool = Pool(self.setting | own)
            self.coordinator = Coordinator(unpack(self.setting["run"]), self._report)
        except Exception as error:
            return dumps(News("failed", outcome=portable(error)))
        threading.Thread(target=self._run, daemon=True).start()
        return dumps(self.latest)

    def news(self, seconds: float) -> bytes:
        """The latest news, after waiting this long for the run to end."""
        self.ended.wait(seconds)
        return dumps(self.latest)

    def compiling(self, worker: str, seconds: float, compiling: bool) -> None:
        self.pool.note_compiling(worker, seconds, compiling)

    def stop(self) -> None:
        self.coordinator.stopping = True

    def _report(self, progress: Progress, evaluations: int) -> None:
        self.latest = News("running", progress, evaluations, self.pool.size, self.pool.notice)

    def _run(self) -> None:
        ending: dict[str, Any]
        try:
            wake_numba()
            result = self.coordinator.run(Dispatcher(self.pool, self.coordinator.entropy))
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
            self.pool.close()
            if name := self.setting["name"]:
                # The cluster keeps the ending, so that a finished run holds no process.
                internal_kv._internal_kv_put(name, dumps(last), namespace=NAMESPACE)
        finally:  # if that fails, this actor stays to give the ending
            self.latest = last
            self.ended.set()
        if name:
            ray.kill(self.actor)
