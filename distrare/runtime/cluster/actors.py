"""The worker actors of a run: starting, calling and ending them."""

import pickle
import queue
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ray

from distrare.runtime.cluster.host import DistrareWorker
from distrare.runtime.cluster.messages import COMPILING
from distrare.runtime.cluster.vetting import Node
from distrare.runtime.testimony import Testimony

_LONGEST_COMPILE = 60.0  # seconds; a worker may die before it says that it has finished


@dataclass(eq=False)
class Member:
    """A worker actor. It has a `node` once its process runs, and is `loaded` once it has the model.

    It is `ready` once it has proved itself. It is `heard` while it scores the probe. One that
    is `early` works meanwhile, and its replies are `held` until it is ready.
    """

    actor: Any
    node: Node | None = None
    loaded: bool = False
    heard: bool = False
    testimony: Testimony | None = None
    ready: bool = False
    early: bool = False
    held: list[tuple[Callable[[Any], None], bytes]] = field(default_factory=list)
    called: float = 0.0


class Actors:
    """Answers and messages queue up, and `attend` acts on them in the coordinator's own thread.

    A message goes to the one among the `listeners` that has its subject, if there still is one.
    """

    def __init__(self, setting: dict[str, Any]) -> None:
        self.setting = ray.put(setting)
        custom = dict(setting["needs"])
        self._options = {
            "num_cpus": custom.pop("CPU"),
            "num_gpus": custom.pop("GPU", None),
            "memory": custom.pop("memory", None),
            "resources": custom,
            "runtime_env": setting["runtime_env"],
            "enable_task_events": False,  # reporting each call to the dashboard would slow it
        }
        self._class: Any = ray.remote(DistrareWorker)
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._compiles: dict[str, tuple[float, bool, float]] = {}
        self.listeners: dict[str | int, Callable[..., None]] = {COMPILING: self._note_compiling}

    @property
    def has_news(self) -> bool:
        return not self._events.empty()

    @property
    def compile_seconds(self) -> float:
        """Of the worker that has compiled longest, since they do it side by side."""
        now = time.monotonic()
        return max(
            (
                seconds + compiling * min(now - since, _LONGEST_COMPILE)
                for seconds, compiling, since in self._compiles.values()
            ),
            default=0.0,
        )

    def _note_compiling(self, worker: str, seconds: float, compiling: bool) -> None:
        latest = (seconds, compiling, time.monotonic())
        self._compiles[worker] = max(latest, self._compiles.get(worker, latest))

    def new(self, avoided: Iterable[str]) -> Member:
        """On any node but these."""
        nodes = ",".join(avoided)
        apart = {"label_selector": {"ray.io/node-id": f"!in({nodes})"}} if nodes else {}
        return Member(self._class.options(**self._options, **apart).remote())

    def post(self, event: Callable[[], None]) -> None:
        """From any thread."""
        self._events.put(event)

    def hear(self, message: bytes) -> None:
        """From any thread."""
        subject, arguments = pickle.loads(message)
        if listener := self.listeners.get(subject):
            self.post(partial(listener, *arguments))

    def watch(self, answer: Any, handler: Callable[..., None], *arguments: Any) -> None:
        """The handler gets the answer, or its error, after the other arguments."""

        def done(future: Future[Any]) -> None:
            self.post(partial(handler, *arguments, future.exception() or future.result()))

        # Unlike ray.wait, a callback costs the same however many calls are out.
        answer.future().add_done_callback(done)

    def attend(self, seconds: float) -> None:
        """Act on the answers that have come, waiting this long for one."""
        if not (seconds or self.has_news):
            return
        try:
            event = self._events.get(timeout=seconds)
        except queue.Empty:
            return
        event()
        for _ in range(self._events.qsize()):
            self._events.get()()
