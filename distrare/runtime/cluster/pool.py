"""A run's workers: admitting those that prove themselves, and replacing those that are lost."""

import logging
import math
import pickle
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayTaskError

from distrare.diagnostics.codes import Diagnostic
from distrare.errors import RunError
from distrare.methods.worker import Poll
from distrare.runtime.cluster.actors import Actors, Member
from distrare.runtime.cluster.demand import NOTICE_SECONDS, Demand
from distrare.runtime.cluster.shipping import portable
from distrare.runtime.cluster.vetting import QUORUM, Jury, Node
from distrare.runtime.testimony import THOROUGH, Testimony

_CENSUS_SECONDS = 1.0
_HEARING_SECONDS = 15.0  # for a late witness, beyond three times what the first one's probe took
_LONE_SECONDS = 120.0  # the same where only one has spoken, since a stub answers at once
_LONGEST_PROBE = 3600.0
_FAILED_STARTS = 4

log = logging.getLogger("distrare")


def _has_scored(answer: Any) -> bool:
    """Whether a reply rests on the score, which its node has yet to be trusted with."""
    reply = pickle.loads(answer) if isinstance(answer, bytes) else None
    return bool(
        reply and (reply.error or any(own.evaluations or own.calls for _, own in reply.outcomes))
    )


class Pool:
    def __init__(self, setting: dict[str, Any]) -> None:
        self.members: set[Member] = set()
        self.idle: list[Member] = []
        self.demand = Demand(setting["run name"], setting["workers"], setting["needs"])
        self.actors, self.jury = Actors(setting), Jury(setting["strict"])
        self.notice: str | None = None
        self._cheap, self._awaits_caller = setting["cheap"], setting["caller testifies"]
        self.slow, self.limit = setting["slow"], setting["limit"]
        self._failed_starts: Counter[Node | None] = Counter()
        self._load_error: Exception | None = None
        self._first_word = math.inf
        self.probe_seconds: float | None = None
        self._census()

    @property
    def size(self) -> int:
        return sum(member.ready for member in self.members)

    @property
    def working(self) -> int:
        """With those that are early."""
        return sum(member.ready or member.early for member in self.members)

    def has_node_besides(self, node: Node) -> bool:
        return any(member.ready and member.node is not node for member in self.members)

    def has_worker_on(self, node: Node) -> bool:
        return any(member.ready and member.node is node for member in self.members)

    def is_judged(self, node: Node) -> bool:
        """Whether it is in good standing, with no probe under way."""
        return not (node.cause or any(m.heard and m.ready and m.node is node for m in self.members))

    def attend(self, seconds: float) -> None:
        """Act on the answers that have come, waiting this long for one."""
        if time.monotonic() > self._counted + _CENSUS_SECONDS:
            self._census()
        self.actors.attend(seconds)

    def call(self, member: Member, arguments: tuple[Any, ...], then: Callable[[Any], None]) -> None:
        """Give an idle worker a batch. `then` gets its reply, or the error if it is lost.

        It gets None for work that cannot count, since the worker was never admitted.
        """
        self.idle.remove(member)
        member.called = time.monotonic()
        self.actors.watch(member.actor.call.remote("run", *arguments), self._answered, member, then)

    def dismiss(self, member: Member) -> None:
        """End a worker in the middle of its batch. Another takes its place."""
        if member in self.members:
            self._drop(member)

    def recheck(self, node: Node) -> None:
        """Have an idle worker show that the node still works, unless one is doing so."""
        busy = any(member.heard and member.node is node for member in self.members)
        if not busy and (member := next((m for m in self.idle if m.node is node), None)):
            self._hear(member)

    def strike(self, node: Node) -> None:
        """A block failed there, and not on another node."""
        self.jury.strike(node)
        node.cleared = -math.inf
        self.recheck(node)
        self._review()

    def hear_caller(self, testimony: Testimony) -> None:
        self._awaits_caller = False
        self.jury.hear_caller(testimony)
        self._heard(testimony)
        self._review()

    def finish(self, poll: Poll) -> list[Diagnostic]:
        """A short run waits a little for the nodes that it has not judged, so as to name them.

        One that rests on a single node's word waits far longer for a second.
        """
        began = time.monotonic()
        while (self._awaits_caller and not self.jury.backed) or any(
            member.node and not self.has_worker_on(member.node) for member in self.members
        ):
            if time.monotonic() > began + (NOTICE_SECONDS if self.jury.backed else _LONGEST_PROBE):
                break
            poll()
            self.actors.attend(0.1)
        return self.jury.notes

    def close(self) -> None:
        self.demand.claim = None
        for member in [*self.members]:
            self._drop(member)

    def _hire(self, avoided: set[str]) -> None:
        self.members.add(member := self.actors.new(sorted(avoided)))
        self.actors.watch(member.actor.ping.remote(), self._placed, member)
        start = member.actor.start.remote(
            self.actors.setting, f"{__package__}.batches", "BatchWorker"
        )
        self.actors.watch(start, self._started, member)

    def _drop(self, member: Member) -> None:
        member.ready = member.early = False
        self.members.discard(member)
        if member in self.idle:
            self.idle.remove(member)
        ray.kill(member.actor)
        while member.held:
            self.actors.post(partial(member.held.pop()[0], None))
        self._counted = -math.inf

    def _placed(self, member: Member, answer: Any) -> None:
        if not isinstance(answer, BaseException):
            member.node = self.jury.nodes.setdefault(answer[0], Node(*answer))

    def _started(self, member: Member, answer: Any) -> None:
        if isinstance(answer, RayTaskError) and member.node:
            self._load_error = portable(answer.cause)
            self.jury.set_aside(member.node, f"it cannot load the model ({answer.cause!s:.300})")
        elif isinstance(answer, BaseException):
            self._failed(member, answer)
        else:
            member.loaded = True
        self._review()

    def _hear(self, member: Member, rounds: int = 0) -> None:
        if member in self.idle:
            self.idle.remove(member)
        member.heard, member.called = True, time.monotonic()
        repeats = THOROUGH if self._cheap or rounds else 1
        asked = member.actor.call.remote("testify", repeats, rounds or 1)
        self.actors.watch(asked, self._testified, member, time.monotonic())

    def _testified(self, member: Member, sent: float, answer: Any) -> None:
        if isinstance(answer, RayTaskError):
            raise portable(answer.cause)
        member.heard = False
        if isinstance(answer, BaseException):
            self._failed(member, answer)
        elif member in self.members and (node := member.node):
            member.testimony = own = pickle.loads(answer)
            node.testimony, node.cleared = own, max(node.cleared, sent)
            self._heard(own)
            if (member.ready and self._judge(member, node, own)) or member.early:
                self.idle.append(member)
        self._review()

    def _heard(self, testimony: Testimony) -> None:
        if testimony.worked:
            self.probe_seconds = max(self.probe_seconds or 0.0, testimony.seconds)
            self._first_word = min(self._first_word, time.monotonic())

    def _is_late(self, since: float, seconds: float) -> bool:
        return time.monotonic() > since + seconds + 3 * (self.probe_seconds or 0.0)

    def _failed(self, member: Member, error: BaseException) -> None:
        """It died before it could work."""
        if member not in self.members:
            return
        self._drop(member)
        self._failed_starts[node := member.node] += 1
        if node and self._failed_starts[node] >= _FAILED_STARTS and not self.has_worker_on(node):
            self.jury.set_aside(node, f"its workers die as they start ({error!s:.300})")
        elif (
            self._failed_starts[None] >= _FAILED_STARTS * (len(self.members) + 1) and not self.size
        ):
            raise RunError(f"Workers die before they have loaded the model. Ray says: {error}")

    def _answered(self, member: Member, then: Callable[[Any], None], answer: Any) -> None:
        if isinstance(answer, RayTaskError):
            raise portable(answer.cause)
        if member in self.members and isinstance(answer, BaseException):
            assert member.node is not None
            log.warning("Lost a worker on %s: %.300s", member.node.name, answer)
            member.node.deaths += 1
            self._drop(member)
            # Its neighbours may have died unseen, and a block must not be blamed for that.
            while self.idle:
                other = self.idle.pop()
                self.actors.watch(other.actor.ping.remote(), self._answered, other, lambda _: None)
        elif member in self.members:
            self.idle.append(member)
            if member.early and _has_scored(answer):
                member.held.append((then, answer))
                return self._review()
            self._give_room()
        elif member.node and member.node.cause:
            answer = None
        return then(answer)

    def _review(self) -> None:
        """Take each new worker a step further: to the probe, to a verdict, and to work."""
        jury = self.jury
        for member in self._new():
            # A slow score is probed once on a node, and its other workers go by that.
            asked = any(other.heard and other.node is member.node for other in self.members)
            known = member.testimony or (member.node and member.node.testimony and not self._cheap)
            if not known and (self._cheap or not asked):
                self._hear(member)
        if not jury.settled:
            self._settle()
        for member in self._new(busy=True) if jury.settled else ():
            if (node := member.node) and not member.heard and not node.cause:
                own = member.testimony if self._cheap else node.testimony
                busy = member.early and member not in self.idle
                if (
                    own
                    and not (busy and jury.rounds_to_repeat(own))
                    and self._judge(member, node, own)
                ):
                    self._admit(member, node)
        for member in self._new() if self.slow else ():
            # So that the probes go with the first round, and not before it.
            own = member.node.testimony if member.node else None
            if not member.early and (not own or own.worked):
                member.early = True
                self.idle.append(member)
        for member in [m for m in self.members if m.node and m.node.cause]:
            self._drop(member)
        if self.demand.room and self.demand.room.keys() <= jury.aside:
            raise self._load_error if self._load_error and not jury.settled else jury.nobody_left()

    def _new(self, busy: bool = False) -> list[Member]:
        """Those that wait for a verdict. One that is `busy` with a batch cannot be probed."""
        waiting = (m for m in self.members if m.loaded and m.node and not (m.ready or m.heard))
        return [member for member in waiting if busy or not member.early or member in self.idle]

    def _admit(self, member: Member, node: Node) -> None:
        self.idle += [member] * (not member.early)
        member.ready, member.early = True, False
        self._failed_starts[node] = self._failed_starts[None] = 0
        log.info("A worker joined on %s, which makes %d.", node.name, self.size)
        while member.held:
            then, reply = member.held.pop(0)
            self.actors.post(partial(then, reply))

    def _judge(self, member: Member, node: Node, own: Testimony) -> bool:
        reference = self.jury.reference
        if member.ready and own.worked and reference and not own.overlaps(reference):
            return True  # one call failed by chance, and the next shows that the node works
        if node.deaths and not member.ready and self.has_node_besides(node):
            self.jury.strike(node, node.deaths)
            node.deaths = 0
        if rounds := self.jury.rounds_to_repeat(own):
            if member.ready or not any(m.heard and m.node is node for m in self.members):
                self._hear(member, rounds)
            return False
        return self.jury.admits(node, own)

    def _settle(self) -> None:
        """Where no node gives the caller's values, hear a few, on further workers if need be."""
        jury = self.jury
        probing = self._awaits_caller or any(
            m.node and not m.testimony and (m.heard or not m.loaded) for m in self.members
        )
        lone = probing and not jury.has_two_alike
        late = self._is_late(self._first_word, _LONE_SECONDS if lone else _HEARING_SECONDS)
        heard = {node.id for node in jury.nodes.values() if node.testimony or node.cause}
        if self._awaits_caller and not late:
            return
        jury.settle(more=True)
        if jury.settled:
            return
        patience = _LONE_SECONDS if self.probe_seconds is None else _HEARING_SECONDS
        hung = {
            m.node.id
            for m in self.members
            if m.node and m.heard and self._is_late(m.called, patience)
        }
        if not (heard or hung):
            return
        for node, own in jury.working.items():
            own_members = [m for m in self._new() if m.node is node]
            if own_members and jury.rounds_to_repeat(own):
                self._judge(own_members[0], node, own)
        coming = {m.node.id for m in self.members if m.node and m.node.id not in heard}
        untried = self.demand.room.keys() - heard - coming
        short = QUORUM - len(jury.working) - len(coming - hung)
        if untried and short > 0 and all(member.node for member in self.members):
            self._hire(heard | coming)
        awaited = coming or (untried and short > 0)
        repeating = any(m.heard and m.node and m.node.id in heard for m in self.members)
        jury.settle(
            more=(repeating and not self._cheap) or bool(awaited and not (late and jury.working))
        )

    def _census(self) -> None:
        self._counted, demand, aside = time.monotonic(), self.demand, self.jury.aside
        unplaced = [member for member in self.members if not member.node]
        wanted = demand.wanted(aside, placed := len(self.members) - len(unplaced))
        if self.jury.settled:
            for member in unplaced[: max(len(self.members) - wanted, 0)]:
                self._drop(member)
            self._give_room()
        for _ in range(wanted - len(self.members)):
            self._hire(aside | (demand.begged if placed else set()))
        self._review()
        self._mind_the_wait()

    def _give_room(self) -> None:
        """Let idle workers go while the run has more than its share, or holds a node in demand."""
        begged, share = self.demand.begged, self.demand.share
        for member in self.idle[::-1] if begged or len(self.members) > share else ():
            if self.size > (1 if member.node and member.node.id in begged else share):
                self._drop(member)
                log.info("Let a worker go to make room, which leaves %d.", self.size)

    def _mind_the_wait(self) -> None:
        nodes = (member.node for member in self.members if member.node)
        hopeful = any(not node.testimony or node.testimony.worked for node in nodes)
        if hopeful or self.size or self.actors.has_news:
            self.demand.staffed = time.monotonic()
        self.notice = self.demand.notice()
        if self.notice and self.demand.is_overdue:
            if self.jury.settled or not self.jury.nodes:
                raise self.demand.refusal()
            self.jury.settle(more=False)
