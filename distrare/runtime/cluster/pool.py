"""A run's workers: how many to ask for, admitting those that prove themselves, and losing some."""

import logging
import math
import os
import pickle
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from distrare.diagnostics.codes import Diagnostic
from distrare.errors import InputError, RunError
from distrare.methods.worker import Poll
from distrare.runtime.cluster.actors import Actors, Member
from distrare.runtime.cluster.sharing import Claim, Peers, autoscales, room, share
from distrare.runtime.cluster.shipping import portable
from distrare.runtime.cluster.vetting import QUORUM, Jury, Node
from distrare.runtime.testimony import THOROUGH, Testimony

WAIT_VARIABLE = "DISTRARE_WAIT_SECONDS"

_WAIT_SECONDS = 60.0
_NOTICE_SECONDS = 10.0
_CENSUS_SECONDS = 1.0
_GROW_AFTER_SECONDS, _GROW_FOR_SECONDS = 10.0, 60.0
_HEARING_SECONDS = 15.0  # for a late witness, beyond three times what the first one's probe took
_LONE_SECONDS = 120.0  # the same where only one has spoken, since a stub answers at once
_LONGEST_PROBE = 3600.0
_STARVED_SECONDS = 5.0
_FAILED_STARTS = 4

log = logging.getLogger("distrare")


def described(resources: dict[str, float]) -> str:
    return ", ".join(
        f"{amount / 2**30:.3g} GiB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )


class Pool:
    """Keeps `wanted` workers, or for None its share of the cluster."""

    def __init__(self, setting: dict[str, Any]) -> None:
        self.wanted: int | None = setting["workers"]
        self.needs: dict[str, float] = setting["needs"]
        self.members: set[Member] = set()
        self.idle: list[Member] = []
        self.actors, self.jury = Actors(setting), Jury(setting["strict"])
        self.short_handed = False
        self.notice: str | None = None
        self.claim: Claim | None = None
        self._cheap, self._awaits_caller = setting["cheap"], setting["caller testifies"]
        self._peers, self._autoscales = Peers(setting["run name"]), autoscales()
        self._patience, self._share = _patience(), 1
        self._room: dict[str, int] = {}
        self._failed_starts: Counter[Node | None] = Counter()
        self._load_error: Exception | None = None
        self._began = self._staffed = time.monotonic()
        self._hungry, self._first_word = -math.inf, math.inf
        self._probe_seconds: float | None = None
        self._census()

    @property
    def size(self) -> int:
        return sum(member.ready for member in self.members)

    def has_node_besides(self, node: Node) -> bool:
        return any(member.ready and member.node is not node for member in self.members)

    def has_worker_on(self, node: Node) -> bool:
        return any(member.ready and member.node is node for member in self.members)

    def is_judged(self, node: Node) -> bool:
        """Whether it is in good standing, with no probe under way."""
        return not (node.cause or any(m.heard and m.ready and m.node is node for m in self.members))

    def attend(self, seconds: float) -> bool:
        """Act on the answers that have come, waiting this long for one. Tells if there were any."""
        if time.monotonic() > self._counted + _CENSUS_SECONDS:
            self._census()
        return self.actors.attend(seconds)

    def call(
        self, member: Member, arguments: tuple[Any, ...], then: Callable[[bytes | RayError], None]
    ) -> None:
        """Give an idle worker a batch. `then` gets its reply, or the error if it is lost."""
        self.idle.remove(member)
        member.called = time.monotonic()
        self.actors.watch(member.actor.call.remote("run", *arguments), self._answered, member, then)

    def recheck(self, node: Node) -> None:
        """Have an idle worker show that the node still works, unless one is doing so."""
        busy = any(member.heard and member.node is node for member in self.members)
        if not busy and (member := next((m for m in self.idle if m.node is node), None)):
            self.idle.remove(member)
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
            if time.monotonic() > began + (_NOTICE_SECONDS if self.jury.backed else _LONGEST_PROBE):
                break
            poll()
            self.actors.attend(0.1)
        return self.jury.notes

    def close(self) -> None:
        self.claim = None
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
        member.ready = False
        self.members.discard(member)
        if member in self.idle:
            self.idle.remove(member)
        ray.kill(member.actor)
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
            if member.ready and self._judge(member, node, own):
                self.idle.append(member)
        self._review()

    def _heard(self, testimony: Testimony) -> None:
        if testimony.worked:
            self._probe_seconds = max(self._probe_seconds or 0.0, testimony.seconds)
            self._first_word = min(self._first_word, time.monotonic())

    def _is_late(self, since: float, seconds: float) -> bool:
        return time.monotonic() > since + seconds + 3 * (self._probe_seconds or 0.0)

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
            self._give_room()
        then(answer)

    def _review(self) -> None:
        """Take each new worker a step further: to the probe, to a verdict, and to work."""
        jury = self.jury
        new = [m for m in self.members if m.loaded and m.node and not (m.ready or m.heard)]
        for member in new:
            # A slow score is probed once on a node, and its other workers go by that.
            asked = any(other.heard and other.node is member.node for other in self.members)
            known = member.testimony or (member.node and member.node.testimony and not self._cheap)
            if not known and (self._cheap or not asked):
                self._hear(member)
        if not jury.settled:
            self._settle()
        for member in new if jury.settled else ():
            if (node := member.node) and not member.heard and not node.cause:
                own = member.testimony if self._cheap else node.testimony
                if own and self._judge(member, node, own):
                    member.ready = True
                    self._failed_starts[node] = self._failed_starts[None] = 0
                    self.idle.append(member)
                    log.info("A worker joined on %s, which makes %d.", node.name, self.size)
        for member in [m for m in self.members if m.node and m.node.cause]:
            self._drop(member)
        if self._room and not self._usable:
            raise self._load_error if self._load_error and not jury.settled else jury.nobody_left()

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
        patience = _LONE_SECONDS if self._probe_seconds is None else _HEARING_SECONDS
        hung = {
            m.node.id
            for m in self.members
            if m.node and m.heard and self._is_late(m.called, patience)
        }
        if not (heard or hung):
            return
        for node, own in jury.working.items():
            own_members = [m for m in self.members if m.node is node and m.loaded]
            if own_members and jury.rounds_to_repeat(own):
                self._judge(own_members[0], node, own)
        coming = {m.node.id for m in self.members if m.node and m.node.id not in heard}
        untried = self._room.keys() - heard - coming
        short = QUORUM - len(jury.working) - len(coming - hung)
        if untried and short > 0 and all(member.node for member in self.members):
            self._hire(heard | coming)
        awaited = coming or (untried and short > 0)
        repeating = any(m.heard and m.node and m.node.id in heard for m in self.members)
        jury.settle(
            more=(repeating and not self._cheap) or bool(awaited and not (late and jury.working))
        )

    @property
    def _usable(self) -> dict[str, int]:
        aside = {node.id for node in self.jury.nodes.values() if node.cause}
        return {node: count for node, count in self._room.items() if node not in aside}

    def _census(self) -> None:
        now = self._counted = time.monotonic()
        nodes: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
        self._room, peers = room(nodes, self.needs), self._peers
        peers.refresh()
        most, placed = max(sum(self._usable.values()), 1), sum(bool(m.node) for m in self.members)
        wanted = self._share = self.wanted or most
        if self.wanted is None and peers.claims:
            totals = sum((Counter(n["Resources"]) for n in nodes if n["Alive"]), Counter[str]())
            claims = peers.claims | {peers.name: Claim(most, self.needs, True)}
            wanted = self._share = share(peers.name, claims, dict(totals))
        claimed = min(self.wanted or most, most)
        self.claim = Claim(claimed, self.needs, not self.wanted, placed < min(wanted, most))
        if self._usable and not placed and (starved := now - self._staffed) > _STARVED_SECONDS:
            # The room that others have made may be on a node that cannot serve this run.
            turn = int(starved / _HEARING_SECONDS) % len(self._usable)
            self.claim = replace(self.claim, node=sorted(self._usable)[turn])
        if self.short_handed and now > self._began + _GROW_AFTER_SECONDS:
            self._hungry = now + _GROW_FOR_SECONDS
        # An autoscaler adds nodes for the actors that it sees waiting. But they must not take the
        # places that are being freed for another run.
        alone = not any(claim.waiting for claim in peers.claims.values())
        if self._autoscales and self.wanted is None and now < self._hungry and alone:
            wanted *= 2
        if self.jury.settled:
            unplaced = [member for member in self.members if not member.node]
            for member in unplaced[: max(len(self.members) - wanted, 0)]:
                self._drop(member)
            self._give_room()
        for _ in range(wanted - len(self.members)):
            aside = {node.id for node in self.jury.nodes.values() if node.cause}
            self._hire(aside | (self._begged if placed else set()))
        self._review()
        self._mind_the_wait(now)

    def _give_room(self) -> None:
        """Let idle workers go while the run has more than its share, or holds a node in demand."""
        for member in self.idle[::-1] if self._begged or len(self.members) > self._share else ():
            begged = member.node and member.node.id in self._begged
            if self.size > (1 if begged else self._share):
                self._drop(member)
                log.info("Let a worker go to make room, which leaves %d.", self.size)

    @property
    def _begged(self) -> set[str]:
        """The nodes on which other runs are waiting for their first worker."""
        claims = self._peers.claims.values() if self.wanted is None else ()
        return {claim.node for claim in claims if claim.node}

    def _mind_the_wait(self, now: float) -> None:
        """Waiting for other runs to make room has no limit, since they will."""
        nodes = (member.node for member in self.members if member.node)
        hopeful = any(not node.testimony or node.testimony.worked for node in nodes)
        if hopeful or self.size or self.actors.has_news:
            self._staffed = now
        self.notice, waited = None, now - self._staffed
        if waited <= min(_NOTICE_SECONDS, self._patience):
            return
        free = ray.available_resources()
        self.notice = (
            f"The cluster has no room for a worker: each needs {described(self.needs)}, and it has "
            f"{described({name: free.get(name, 0) for name in self.needs})} free."
        )
        queued = self._usable and any(
            not c.waiting or c.elastic for c in self._peers.claims.values()
        )
        if waited > self._patience and not queued:
            if self.jury.nodes and not self.jury.settled:
                self.jury.settle(more=False)
                return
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
