"""A run's checkpoint: when it may be resumed, and keeping it up to date."""

import functools
import importlib.metadata
import json
import logging
import math
import platform
import secrets
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import pyarrow as pa

import distrare
from distrare.arrays import Array, Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.verdict import warned
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.protocol import Key, Method, Problem, adopted
from distrare.model.calls import Call
from distrare.model.context import Usage
from distrare.results.base import Result, Status
from distrare.results.tables import TABLES
from distrare.runtime.codec import decode, encode
from distrare.runtime.folder import CHECKSUM, FORMAT_VERSION, Folder
from distrare.runtime.format_1 import is_remapped
from distrare.runtime.recognition import Samples, agree
from distrare.runtime.stored import publish, published

_ENTROPY_BITS = 53  # every reader of JSON keeps this many
_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time
_OLDEST_WORK = 60.0  # seconds that are unsaved, however slow the storage

log = logging.getLogger("distrare")
_version = functools.cache(importlib.metadata.version)


def rules(goal: Goal) -> dict[str, float]:
    """The stopping rules that were given."""
    return {name: rule for name, rule in asdict(goal).items() if rule}


@dataclass(frozen=True)
class Run:
    """Everything that decides an answer, and where it goes. No `entropy` means any.

    The `workers` that were asked for decide nothing.
    """

    problem: Problem
    method: Method[Any]
    goal: Goal
    entropy: int | None
    out: str | None = None
    workers: int | None = None

    def settings(self) -> dict[str, Any]:
        """What a result records of its run, as JSON values."""
        versions = {"distrare": distrare.__version__, "python": platform.python_version()}
        settings = {
            "question": self.method.identity(),
            "model": self.problem.identity(),
            "stopping": rules(self.goal),
            "versions": versions | {name: _version(name) for name in ("numpy", "scipy", "numba")},
        }
        return dict(json.loads(json.dumps(settings, default=lambda value: value.tolist())))


@dataclass
class Finished:
    """Under a `goal`: blocks that no state holds yet, each with its summary and usage."""

    goal: Goal
    outcomes: list[tuple[Key, Any, Usage]]


@dataclass
class Checkpoint:
    """`usage` is the work that `state` holds.

    `spent` is the work behind the last result, which also counts a round that time cut short.
    `earlier` has the goals at which the run ended before it was continued. `replaced` is the file
    that keeps another release's checkpoint, if the run had to start again in its place.
    """

    entropy: int
    state: Any
    usage: Usage = field(default_factory=Usage)
    fingerprint: Floats | None = None
    seconds: float = 0.0
    finished: Goal | None = None
    spent: Usage | None = None
    earlier: list[Goal] = field(default_factory=list)
    replaced: str | None = None
    calls: Array | None = None  # those that the state holds, as an Arrow stream
    earlier_calls: Array | None = None  # those from before the run started again
    paid: list[Call] = field(default_factory=list)  # those that no state holds
    samples: Samples | None = None  # for a fingerprint that called no score
    blocks: Finished | None = None

    @classmethod
    def first(cls, run: Run) -> "Checkpoint":
        entropy = secrets.randbits(_ENTROPY_BITS) if run.entropy is None else run.entropy
        return cls(entropy, run.method.start())


class Journal:
    """The folder of one run. Making one checks the folder and changes no file in it.

    `result` is the stored one, and is `published` if it came from this very checkpoint. An
    `outdated` checkpoint has a state that this release cannot go on from.
    """

    def __init__(self, run: Run, out: str) -> None:
        self.run, self.folder = run, Folder(out)
        settings = run.settings()
        self.identity = {part: settings[part] for part in ("model", "question")}
        self._checksum, self._format = "", FORMAT_VERSION
        self.outdated = self._corrected = False
        # These are written after the checkpoint, so they are looked for before it.
        tables = self.folder.present(TABLES)
        stored = self._read(run.entropy)
        if stored is None and tables:
            raise self.refusal(f"{', '.join(tables)}, but no checkpoint.arrow to go on from")
        self.checkpoint = stored or Checkpoint.first(run)
        self.result: Result | None
        self.result, source = published(self.folder) or (None, None)
        if self.result and self.result.status == Status.WAITING:
            self.result = source = None
        self.published = source == self._checksum
        self.answered = self._answers(run.goal)
        if not self.answered:
            self.folder.check_writable()
        self.failure: OSError | None = None
        self._claimed = False
        self._due, self._took = -math.inf, 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def refusal(self, holds: str) -> InputError:
        return InputError(
            f"{self.folder.name} holds {holds}. Nothing was changed. Give another out, or delete "
            "the folder to start again."
        )

    def correct(self) -> bool:
        """Set the stored work aside, if its inputs may differ only by a later correction."""
        if self._format > 1 or not is_remapped(self.run.problem):
            return False
        self.checkpoint.state, self.checkpoint.spent = self.run.method.start(), Usage()
        self.result, self.answered = None, False
        self.outdated = self._corrected = True
        return True

    def start_again(self, calls: Array | None) -> Checkpoint:
        """A first checkpoint in place of an outdated one, with its entropy, samples and calls."""
        old, kept = self.checkpoint, f"checkpoint-{self._checksum[:8]}.arrow"
        best = Usage(witnesses=(old.spent or old.usage).witnesses)
        self.checkpoint = Checkpoint(
            old.entropy, old.state, spent=best, replaced=kept, earlier_calls=calls
        )
        return self.checkpoint

    def claim(self) -> None:
        """Become the folder's writer, before the first change to it."""
        if self._claimed:
            return
        # Another run may have started here since the folder was checked.
        known = None if self._corrected else self.checkpoint.fingerprint
        self._read(self.checkpoint.entropy, known)
        self.folder.claim()
        if self.outdated and self.checkpoint.replaced:
            self.folder.copy("checkpoint", self.checkpoint.replaced)
        if self._corrected:  # or a later call would take it for an earlier answer
            self.folder.set_aside("result", f"result-{self._checksum[:8]}.arrow")
        self._claimed = True

    def save(self, calls: Callable[[], pa.Table | None] = lambda: None) -> None:
        """Write the checkpoint. If storage fails, the run goes on and `failure` says why.

        The `calls` so far get their own file too, unless that belongs to a stored result.
        """
        began = time.monotonic()
        header = {"identity": self.identity, "version": self.run.method.version}
        try:
            self.claim()
            table = encode(self.checkpoint)
            self._checksum = self.folder.write("checkpoint", table, run=json.dumps(header))
            if not self.result and (table := calls()) is not None:
                self.folder.write("calls", table)
            if self.failure:
                log.warning("Saving in %s works again.", self.folder.name)
            self.failure = None
        except OSError as error:
            level = logging.INFO if self.failure else logging.WARNING
            log.log(level, "Cannot save in %s, and will try again: %s", self.folder.name, error)
            self.failure = error
        # One slow save says little of the next, but the work should allow for another as slow.
        took = (now := time.monotonic()) - began
        pause = min(
            _WORK_PER_SAVE * min(took, self._took), _OLDEST_WORK - 2 * took, _OLDEST_WORK / 2
        )
        self._due, self._took = now + max(pause, _LEAST_INTERVAL), took

    def answer(self) -> Result:
        """The stored result, with what only the state can give it, such as a response surface."""
        assert self.result is not None
        result, goal = self.result, self.run.goal
        if self.checkpoint.finished != goal and goal.rel_error and not self._meets(result, goal):
            return _short(result, diagnostic("earlier-result", limit="The budget"))
        unstored = [f.name for f in fields(result) if not f.metadata.get("stored", True)]
        if self.outdated or not unstored:
            return result
        again = self.run.method.result(self.checkpoint.state, goal, self.checkpoint.usage)
        return replace(result, **{name: getattr(again, name) for name in unstored})

    def hold(self, result: Result, timed_out: bool) -> Result | None:
        """The stored result, if a run that began again has ended far behind it."""
        stored, checkpoint = self.result, self.checkpoint
        if not (stored and (checkpoint.replaced or (timed_out and checkpoint.earlier))):
            return None
        before, now = (getattr(each, "relative_error", math.inf) for each in (stored, result))
        behind = now > 2 * before and (result.status != Status.UNRELIABLE or now == math.inf)
        # Where there is no error to compare by, the work is compared.
        fewer = result.evaluations < stored.evaluations
        unfinished = now == math.inf and result.status != Status.CONVERGED
        if not (behind or (fewer and (timed_out or unfinished))):
            return None
        checkpoint.finished = None
        self.save()
        note = diagnostic("earlier-result", limit="Time" if timed_out else "The budget")
        return self.noted(_short(stored, note))

    def noted(self, result: Result) -> Result:
        """The result, with a warning if the run had to start again."""
        kept = self.checkpoint.replaced
        return warned(result, diagnostic("started-again", file=kept)) if kept else result

    def finish(self, result: Result) -> Result:
        """Store the result, or add a warning to it if that cannot be done."""
        self.save()
        try:
            if self.failure:
                raise self.failure
            publish(self.folder, result, self._checksum)
        except OSError as error:
            return warned(result, diagnostic("not-stored", folder=self.folder.name, error=error))
        return result

    def _answers(self, goal: Goal) -> bool:
        """Whether the stored result is the answer: to the same goal, or to one that it exceeds."""
        checkpoint, result = self.checkpoint, self.result
        if not (result and self.published):
            return False
        # For another goal, a state that can still be read gives its own answer.
        if checkpoint.finished == goal or not self.outdated:
            return checkpoint.finished == goal
        spent = result.evaluations >= (goal.max_evaluations or math.inf)
        late = checkpoint.seconds >= (goal.max_time or math.inf)
        return spent or late or self._meets(result, goal)

    def _meets(self, result: Result, goal: Goal) -> bool:
        """Whether a result has the error that is asked for, or converged to a smaller one."""
        asked = self.checkpoint.finished and self.checkpoint.finished.rel_error
        reached = asked if asked and result.status == Status.CONVERGED else math.inf
        return goal.is_met(getattr(result, "relative_error", reached))

    def _read(self, entropy: int | None, fingerprint: Floats | None = None) -> Checkpoint | None:
        table = self.folder.read("checkpoint")
        if table is None:
            return None
        header = json.loads(table.schema.metadata[b"run"])
        parts = (_changes(header["identity"][part], new) for part, new in self.identity.items())
        if changes := "; ".join(filter(None, parts)):
            raise self.refusal(f"a run with a different model or settings: {changes}")
        try:
            stored, whole = decode(table)
        except ValueError as error:
            raise self.folder.damaged("checkpoint", f"it cannot be decoded ({error})") from None
        if not (isinstance(stored, Checkpoint) and stored.usage):
            raise self.folder.damaged("checkpoint", "it holds no checkpoint")
        if entropy not in (None, stored.entropy):
            raise self.refusal(
                f"a run with a different seed: rng={stored.entropy}, not {entropy} (leave rng out "
                "to take the stored one)"
            )
        known = stored.fingerprint
        if (
            fingerprint is not None
            and known is not None
            and not agree(known, fingerprint, mute=True)
        ):
            raise self.refusal("a run of a different model")
        self._checksum = table.schema.metadata[CHECKSUM].decode()
        self._format = int(table.schema.metadata[b"distrare_format"])
        self.outdated = self._corrected or not whole or header["version"] != self.run.method.version
        method = self.run.method
        state = method.start() if self.outdated else adopted(method, stored.state)
        return replace(stored, state=state)


def _short(stored: Result, note: Diagnostic) -> Result:
    """A stored result, as the answer to a goal that it has not met."""
    status = Status.OUT_OF_BUDGET if stored.status == Status.CONVERGED else stored.status
    return warned(replace(stored, status=status), note)


def _changes(stored: dict[str, Any], given: dict[str, Any]) -> str:
    pairs = {name: (stored.get(name), given.get(name)) for name in stored | given}
    return "; ".join(
        f"{name} was {old!r:.80} and is now {new!r:.80}"
        for name, (old, new) in pairs.items()
        if old != new and repr(old) != repr(new)
    )
