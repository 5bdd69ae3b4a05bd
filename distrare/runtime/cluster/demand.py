"""How many workers a run asks for, and how long it waits for the first."""

import math
import os
import time
from collections import Counter
from typing import Any

import ray

from distrare.errors import InputError, RunError
from distrare.runtime.cluster.sharing import Claim, Peers, autoscales, room, share

WAIT_VARIABLE = "DISTRARE_WAIT_SECONDS"
NOTICE_SECONDS = 10.0

_WAIT_SECONDS = 60.0
_GROW_AFTER_SECONDS, _GROW_FOR_SECONDS = 10.0, 60.0
_STARVED_SECONDS, _TURN_SECONDS = 5.0, 15.0  # before a run names a node, and then the next


class Demand:
    """For a `fixed` number of workers, or for None the run's `share` of the cluster.

    `room` has the workers that each node could hold. The run last had one when it was `staffed`.
    """

    def __init__(self, name: str, fixed: int | None, needs: dict[str, float]) -> None:
        self.fixed, self.needs, self.share = fixed, needs, 1
        self.room: dict[str, int] = {}
        self.claim: Claim | None = None
        self.short_handed = False
        self.began = self.staffed = time.monotonic()
        self.autoscales, self._peers, self._patience = autoscales(), Peers(name), _patience()
        self._hungry, self._usable = -math.inf, False

    @property
    def begged(self) -> set[str]:
        """The nodes on which other runs are waiting for their first worker."""
        claims = self._peers.claims.values() if self.fixed is None else ()
        return {claim.node for claim in claims if claim.node}

    @property
    def is_overdue(self) -> bool:
        """Waiting for other runs that have workers has no limit, since they will make room."""
        queued = self._usable and any(not claim.node for claim in self._peers.claims.values())
        return time.monotonic() > self.staffed + self._patience and not queued

    def wanted(self, aside: set[str], placed: int) -> int:
        """Look at the cluster again, less the nodes set `aside`, with so many workers `placed`."""
        nodes: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
        now, self.room, peers = time.monotonic(), room(nodes, self.needs), self._peers
        peers.refresh()
        usable = sorted(self.room.keys() - aside)
        most, self._usable = max(sum(self.room[node] for node in usable), 1), bool(usable)
        self.share, node = self.fixed or most, None
        if self.fixed is None and peers.claims:
            totals = sum((Counter(n["Resources"]) for n in nodes if n["Alive"]), Counter[str]())
            claims = peers.claims | {peers.name: Claim(most, self.needs, True)}
            self.share = share(peers.name, claims, dict(totals))
        if usable and not placed and (starved := now - self.staffed) > _STARVED_SECONDS:
            # The room that others have made may be on a node that cannot serve this run.
            node = usable[int(starved / _TURN_SECONDS) % len(usable)]
        count, waiting = min(self.fixed or most, most), placed < min(self.share, most)
        self.claim = Claim(count, self.needs, not self.fixed, waiting, node)
        if self.short_handed and now > self.began + _GROW_AFTER_SECONDS:
            self._hungry = now + _GROW_FOR_SECONDS
        # An autoscaler adds nodes for the actors that it sees waiting. But they must not take the
        # places that are being freed for another run.
        alone = not any(claim.waiting for claim in peers.claims.values())
        grows = self.autoscales and self.fixed is None and now < self._hungry and alone
        return self.share * (1 + grows)

    def notice(self) -> str | None:
        """Why the run has no worker, once it has waited a while."""
        if time.monotonic() <= self.staffed + min(NOTICE_SECONDS, self._patience):
            return None
        free = ray.available_resources()
        return (
            f"The cluster has no room for a worker: each needs {described(self.needs)}, and it has "
            f"{described({name: free.get(name, 0) for name in self.needs})} free."
        )

    def refusal(self) -> RunError:
        return RunError(
            f"{self.notice()} Add nodes, end other work or ask for less; or set {WAIT_VARIABLE} "
            f"to wait longer than {self._patience:g} s for an autoscaler."
        )


def described(resources: dict[str, float]) -> str:
    return ", ".join(
        f"{amount / 2**30:.3g} GiB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )


def _patience() -> float:
    text = os.environ.get(WAIT_VARIABLE, _WAIT_SECONDS)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{WAIT_VARIABLE} must be a number of seconds, not {text!r}.") from None
