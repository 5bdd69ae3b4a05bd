"""Sharing a cluster between runs. Each works out the same split from what they all claim."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray

SUBMITTED, PLAIN = "distrare", "distrare-plain"  # the namespaces of the coordinators

Resources = dict[str, float]


@dataclass(frozen=True)
class Claim:
    """So many `workers`, each with these `needs`. An `elastic` run makes do with fewer.

    It is `waiting` while some of its share has found no place. If none has, it names a `node`.
    """

    workers: int
    needs: Resources
    elastic: bool
    waiting: bool = False
    node: str | None = None


def room(nodes: list[dict[str, Any]], needs: Resources) -> dict[str, int]:
    """How many workers each node could hold if nothing else ran there, where it could hold any."""
    counts = {
        node["NodeID"]: min(
            math.floor(node["Resources"].get(name, 0) / need + 1e-9) for name, need in needs.items()
        )
        for node in nodes
        if node["Alive"]
    }
    return {node: count for node, count in counts.items() if count}


def share(name: str, claims: dict[str, Claim], totals: Resources) -> int:
    """Fixed claims come first. The rest of each resource is split evenly, small claims first."""
    shares = [claims[name].workers]
    for kind in claims[name].needs:
        asked = sorted(
            (claim.elastic, claim.workers * claim.needs[kind], other)
            for other, claim in claims.items()
            if kind in claim.needs
        )
        left = totals.get(kind, 0.0)
        for place, (elastic, amount, other) in enumerate(asked):
            need = claims[other].needs[kind]
            fair = left / (len(asked) - place) if elastic else amount
            count = max(math.floor(min(amount, fair) / need + 1e-9), 1)
            left -= count * need
            shares += [count] * (other == name)
    return min(shares)


class Peers:
    """The other runs' latest claims. Asking never waits, since one may be slow to start."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.claims: dict[str, Claim] = {}
        self._asked: dict[str, Any] = {}

    def refresh(self) -> None:
        named: Any = ray.util.list_named_actors(all_namespaces=True)
        runs = {
            f"{actor['namespace']}/{actor['name']}": actor
            for actor in named
            if actor["namespace"] in (SUBMITTED, PLAIN)
        }
        runs.pop(self.name, None)
        self._asked = {name: asked for name, asked in self._asked.items() if name in runs}
        self.claims = {name: claim for name, claim in self.claims.items() if name in runs}
        for name, actor in runs.items():
            if asked := self._asked.get(name):
                if not asked.done():
                    continue
                if not asked.exception() and asked.result():  # another release may not answer
                    self.claims[name] = Claim(*asked.result())
            try:
                handle = ray.get_actor(actor["name"], actor["namespace"])
            except ValueError:  # it has just ended
                continue
            self._asked[name] = handle.call.remote("claim").future()


def autoscales() -> bool:
    """Whether an autoscaler started this node. Ray has no call that tells."""
    if command := os.environ.get("KUBERAY_GEN_RAY_START_CMD"):
        # KubeRay turns the head's own monitor off where it adds an autoscaler.
        return "--no-monitor" in command or "--head" not in command
    launched = Path("~/ray_bootstrap_config.yaml").expanduser()
    configured = launched.is_file() and "available_node_types" in launched.read_text()
    return configured or "RAY_CLOUD_INSTANCE_ID" in os.environ
