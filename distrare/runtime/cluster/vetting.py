"""Which nodes may work for a run: those that score a probe as the caller and the others do.

Nothing here calls Ray. The pool gathers the testimonies, and acts on the verdicts.
"""

import itertools
import logging
import math
from dataclasses import dataclass

from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.errors import RunError, ScoreError
from distrare.runtime.testimony import ROUNDING, THOROUGH, Testimony

QUORUM = 3  # nodes that are heard, where none gives the caller's own values

_ANOTHER_BUILD = 1e-6  # relative; a laptop's solver may differ so much from all of a cluster's
_FEWEST_STRIKES, _LOPSIDED = 3, 5  # calls that fail at random strike every node alike
_USUAL_CAUSES = (
    "The usual causes are a variable, a data file or a program that only some machines have, and "
    "other versions of a package: give those with runtime_env=. A score with random draws of its "
    "own needs noisy=True, and must use its rng. A solver whose last digits vary needs tolerance=."
)

log = logging.getLogger("distrare")


@dataclass(eq=False)
class Node:
    """`cause` says why it was set aside. Its score last worked on a call sent at `cleared`.

    `strikes` counts those of its `blocks` that failed here and not on another node. The `deaths`
    of its workers become strikes once it proves to be alive itself.
    """

    id: str
    name: str
    testimony: Testimony | None = None
    cause: str | None = None
    cleared: float = -math.inf
    blocks: int = 0
    strikes: int = 0
    deaths: int = 0


class Jury:
    """Once `settled`, nodes are held to the `reference`. With none, the score works nowhere.

    It is `backed` once the caller or a second node has given it. Unless `strict`, a run with no
    reference may go on to meet the failures itself.
    """

    def __init__(self, strict: bool) -> None:
        self.nodes: dict[str, Node] = {}
        self.caller: Testimony | None = None
        self.reference: Testimony | None = None
        self.strict, self.settled = strict, False
        self._first: Node | None = None  # whose word alone the reference is

    @property
    def working(self) -> dict[Node, Testimony]:
        return {
            node: node.testimony
            for node in self.nodes.values()
            if node.testimony and node.testimony.worked and not node.cause
        }

    @property
    def aside(self) -> set[str]:
        return {node.id for node in self.nodes.values() if node.cause}

    @property
    def backed(self) -> bool:
        return bool(self.caller or not self._first)

    @property
    def has_two_alike(self) -> bool:
        heard = [*self.working.values(), *filter(None, [self.caller])]
        return any(a.gap(b) <= _ANOTHER_BUILD for a, b in itertools.combinations(heard, 2))

    @property
    def notes(self) -> list[Diagnostic]:
        aside = (node for node in self.nodes.values() if node.cause)
        return [diagnostic("node-set-aside", node=node.name, cause=node.cause) for node in aside]

    def hear_caller(self, testimony: Testimony) -> None:
        """A caller whose score fails has no say. One that comes late can still stop the run."""
        self.caller = testimony if testimony.worked else None
        if self.caller and self.reference and self.reference.gap(self.caller) > _ANOTHER_BUILD:
            raise self._disagreement(self.working)

    def rounds_to_repeat(self, own: Testimony) -> int:
        """A slow score is probed once, and again only if that is disputed."""
        others = [self.reference] if self.settled else [self.caller, *self.working.values()]
        disputed = [other.rounds for other in others if other and own.gap(other) > ROUNDING]
        return max(disputed, default=0) * (own.worked and own.repeats < THOROUGH)

    def settle(self, more: bool) -> None:
        """Choose the reference if that can be done. There may be `more` nodes to hear."""
        working, caller = self.working, self.caller
        if caller and (same := [own for own in working.values() if own.gap(caller) <= ROUNDING]):
            self.reference, self.settled = same[0].joined(caller), True
        elif not more:
            self.reference, self.settled = self._chosen(working), True
            self._first = next(iter(working)) if len(working) == 1 else None

    def admits(self, node: Node, own: Testimony) -> bool:
        """Sets the node aside if not."""
        gap = own.gap(self.reference) if self.reference else 0.0
        if self._first and node is not self._first and not self.backed:
            if _ANOTHER_BUILD < gap < math.inf:  # work may have been counted on the wrong one
                raise _no_majority(self._first, node)
            self._first = None if gap <= ROUNDING else self._first
        if self.reference and gap > ROUNDING:
            self.set_aside(node, own.difference(self.reference))
        return not node.cause

    def strike(self, node: Node, count: int = 1) -> None:
        node.strikes += count
        others = [other for other in self.nodes.values() if other is not node]
        rate = (sum(n.strikes for n in others) + 1) / (sum(n.blocks for n in others) + 1)
        if node.strikes >= _FEWEST_STRIKES + _LOPSIDED * rate * node.blocks:
            self.set_aside(node, f"its score failed in {node.strikes} blocks that worked elsewhere")

    def set_aside(self, node: Node, cause: str) -> None:
        if not node.cause:
            node.cause = cause
            log.warning("Set aside the node %s: %s.", node.name, cause)

    def nobody_left(self) -> RunError:
        causes = [f"On {node.name}, {node.cause}." for node in self.nodes.values() if node.cause]
        listed = " ".join(causes[:QUORUM]) + f" And {len(causes) - QUORUM} more." * (
            len(causes) > QUORUM
        )
        here = (
            "The score works here, but on no node" if self.caller else "The score works on no node"
        )
        return ScoreError(f"{here} of the cluster. {listed} {_USUAL_CAUSES}")

    def _chosen(self, working: dict[Node, Testimony]) -> Testimony | None:
        if not working:
            if not (self.strict or self.caller) and any(
                node.testimony and not node.cause for node in self.nodes.values()
            ):
                return None
            for node in self.nodes.values():
                if node.testimony and not node.cause:
                    node.cause = node.testimony.difference(Testimony())
            raise self.nobody_left()
        near = [
            own
            for own in working.values()
            if not self.caller or own.gap(self.caller) <= _ANOTHER_BUILD
        ]
        if not near:
            raise self._disagreement(working)
        groups = ([other for other in near if own.gap(other) <= ROUNDING] for own in near)
        first, *rest = largest = max(groups, key=len)
        if not self.caller and 2 * len(largest) <= len(near):
            apart = {node: own for node, own in working.items() if own.gap(first) > ROUNDING}
            one = next(node for node, own in working.items() if own is first)
            if max(own.gap(first) for own in apart.values()) > _ANOTHER_BUILD:
                raise _no_majority(one, apart.popitem()[0])
        return first.joined(rest[0]) if rest else first

    def _disagreement(self, working: dict[Node, Testimony]) -> RunError:
        assert self.caller is not None
        where = " ".join(
            f"On {node.name}, {own.difference(self.caller)}."
            for node, own in [*working.items()][:QUORUM]
        )
        return RunError(
            f"The cluster and this process disagree on the score of the same inputs, so the run "
            f"has stopped. {where} {_USUAL_CAUSES}"
        )


def _no_majority(one: Node, other: Node) -> RunError:
    assert one.testimony is not None
    assert other.testimony is not None
    return RunError(
        f"The cluster's nodes disagree, and no majority says which is right. Beside {one.name}, on "
        f"{other.name} {other.testimony.difference(one.testimony)}. {_USUAL_CAUSES}"
    )
