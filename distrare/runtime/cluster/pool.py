"""The worker actors of a run: asking for them, taking them in as they come, replacing the dead."""

import math
import os
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from distrare.errors import InputError, RunError
from distrare.runtime.cluster.host import DistrareWorker
from distrare.runtime.cluster.shipping import portable

WAIT_VARIABLE = "DISTRARE_WAIT_SECONDS"

_WAIT_SECONDS = 60.0
_NOTICE_SECONDS = 10.0
_CENSUS_SECONDS = 1.0
_GROW_AFTER_SECONDS = 10.0
_FAILED_STARTS = 4
_LONGEST_COMPILE = 60.0  # seconds; a worker may die before it says that it has finished


@dataclass(eq=False)
class Member:
    """A worker actor. It is `placed` once its process runs, and `ready` once it has the model."""

    actor: Any
    placed: bool = False
    ready: bool = False
    called: float = 0.0


def room(needs: dict[str, float]) -> int:
    """How many workers the cluster's nodes could hold if nothing else ran there."""
    return sum(
        min(
            math.floor(node["Resources"].get(name, 0) / need + 1e-9) for name, need in needs.items()
        )
        for node in ray.nodes()  # type: ignore[no-untyped-call]
        if node["Alive"]
    )


def described(resources: dict[str, float]) -> str:
    return ", ".join(
        f"{amount / 2**30:.3g} GiB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )


class Pool:
    """Keeps `wanted` workers, or for None as many as there is room and work for.

    Answers from actors queue up, and `attend` acts on them in the coordinator's own thread.
    """

    def __init__(self, setting: dict[str, Any]) -> None:
        self.wanted: int | None = setting["workers"]
        self.needs: dict[str, float] = setting["needs"]
        self.members: set[Member] = set()
        self.idle: list[Member] = []
        self.short_handed = False
        self.notice: str | None = None
        self._patience = _patience()
        self._setting = ray.put(setting)
        custom = dict(self.needs)
        self._actors: Any = ray.remote(DistrareWorker).options(
            num_cpus=custom.pop("CPU"),
            num_gpus=custom.pop("GPU", None),
            memory=custom.pop("memory", None),
            resources=custom,
            enable_task_events=False,  # reporting each call to the dashboard would slow it
        )
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._compiles: dict[str, tuple[float, bool, float]] = {}
        self._failed_starts = 0
        self._began = self._staffed = time.monotonic()
        self._census()

    @property
    def size(self) -> int:
        return sum(member.ready for member in self.members)

    @property
    def compile_seconds(self) -> float:
        """Of the worker that has compiled longest, since they do it side by side."""
        now = time.monotonic()
        return max(
            (
                seconds + compiling * min(now - since, _LONGEST_COMPILE)
                for seconds, compiling, since in [*self._compiles.values()]
            ),
            default=0.0,
        )

    def note_compiling(self, worker: str, seconds: float, compiling: bool) -> None:
        """From any thread, and in any order."""
        latest = (seconds, compiling, time.monotonic())
        self._compiles[worker] = max(latest, self._compiles.get(worker, latest))

    def attend(self, seconds: float) -> bool:
        """Act on the answers that have come, waiting this long for one. Tells if there were any."""
        if time.monotonic() > self._counted + _CENSUS_SECONDS:
            self._census()
        if not seconds and self._events.empty():
            return False
        try:
            event = self._events.get(timeout=seconds)
        except queue.Empty:
            return False
        event()
        for _ in range(self._events.qsize()):
            self._events.get()()
        return True

    def call(
        self, member: Member, arguments: tuple[Any, ...], then: Callable[[bytes | RayError], None]
    ) -> None:
        """Give an idle worker a batch. `then` gets its reply, or the error if it is lost."""
        self.idle.remove(member)
        member.called = time.monotonic()
        self._watch(member.actor.call.remote("run", *arguments), self._answered, member, then)

    def close(self) -> None:
        for member in self.members:
            ray.kill(member.actor)
        self.members.clear()

    def _watch(self, answer: Any, handler: Callable[..., None], *arguments: Any) -> None:
        def done(future: Future[Any]) -> None:
            self._events.put(partial(handler, *arguments, future.exception() or future.result()))

        # Unlike ray.wait, a callback costs the same however many calls are out.
        answer.future().add_done_callback(done)

    def _answered(self, member: Member, then: Callable[[Any], None], answer: Any) -> None:
        if isinstance(answer, RayTaskError):
            raise portable(answer.cause)
        if isinstance(answer, BaseException):
            self._drop(member)
            # Its neighbours may have died unseen, and a block must not be blamed for that.
            while self.idle:
                other = self.idle.pop()
                self._watch(other.actor.ping.remote(), self._answered, other, lambda _: None)
        else:
            self.idle.append(member)
        then(answer)

    def _placed(self, member: Member, answer: Any) -> None:
        member.placed = True

    def _started(self, member: Member, answer: Any) -> None:
        if isinstance(answer, RayTaskError):
            raise portable(answer.cause)
        if not isinstance(answer, BaseException):
            member.ready, self._failed_starts = True, 0
            self.idle.append(member)
            return
        self._failed_starts += 1
        if self._failed_starts >= _FAILED_STARTS * len(self.members) and not self.size:
            raise RunError(f"Workers die before they have loaded the model. Ray says: {answer}")
        self._drop(member)

    def _drop(self, member: Member) -> None:
        member.ready = False
        self.members.discard(member)
        ray.kill(member.actor)
        self._counted = -math.inf

    def _census(self) -> None:
        now = self._counted = time.monotonic()
        wanted = self.wanted
        if wanted is None:
            wanted = max(room(self.needs), 1)
            if self.short_handed and now > self._began + _GROW_AFTER_SECONDS:
                wanted *= 2  # an autoscaler adds nodes for the actors that it sees waiting
        for _ in range(wanted - len(self.members)):
            member = Member(self._actors.remote())
            self.members.add(member)
            self._watch(member.actor.ping.remote(), self._placed, member)
            start = member.actor.start.remote(
                self._setting, f"{__package__}.batches", "BatchWorker"
            )
            self._watch(start, self._started, member)
        if any(member.placed for member in self.members) or not self._events.empty():
            self._staffed = now
        self._mind_the_wait(now - self._staffed)

    def _mind_the_wait(self, waited: float) -> None:
        self.notice = None
        if waited <= min(_NOTICE_SECONDS, self._patience):
            return
        free = ray.available_resources()
        self.notice = (
            f"The cluster has no room for a worker: each needs {described(self.needs)}, and it has "
            f"{described({name: free.get(name, 0) for name in self.needs})} free."
        )
        if waited > self._patience:
            raise RunError(
                f"{self.notice} Add nodes, end other work or ask for less; or set {WAIT_VARIABLE} "
                f"to wait longer than {self._patience:g} s for an autoscaler."
            )


def _patience() -> float:
    text = os.environ.get(WAIT_VARIABLE, _WAIT_SECONDS)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{WAIT_VARIABLE} must be a number of seconds, not {text!r}.") from None
