"""A run's checkpoint: when it may be resumed, and keeping it up to date."""

import functools
import importlib.metadata
import json
import math
import platform
import secrets
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import distrare
from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.methods.protocol import Goal, Method, Problem
from distrare.model.context import Usage
from distrare.results.base import Result, Status
from distrare.results.tables import TABLES
from distrare.runtime.codec import decode, encode
from distrare.runtime.folder import CHECKSUM, Folder
from distrare.runtime.recognition import agree
from distrare.runtime.stored import publish, published_from, read_result

NOT_STORED = "The result could not be stored"

_ENTROPY_BITS = 53  # every reader of JSON keeps this many
_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time

_version = functools.cache(importlib.metadata.version)


def rules(goal: Goal) -> dict[str, float]:
    """The stopping rules that were given."""
    return {name: rule for name, rule in asdict(goal).items() if rule}


@dataclass(frozen=True)
class Run:
    """Everything that decides an answer, and where it goes. No `entropy` means any."""

    problem: Problem
    method: Method[Any]
    goal: Goal
    entropy: int | None
    out: str | None = None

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
class Checkpoint:
    """`usage` is the work that `state` holds.

    `spent` is the work behind the last result, which also counts a round that time cut short.
    `earlier` has the goals at which the run ended before it was continued.
    """

    entropy: int
    state: Any
    usage: Usage = field(default_factory=Usage)
    fingerprint: Floats | None = None
    seconds: float = 0.0
    finished: Goal | None = None
    spent: Usage | None = None
    earlier: list[Goal] = field(default_factory=list)

    @classmethod
    def first(cls, run: Run) -> "Checkpoint":
        entropy = secrets.randbits(_ENTROPY_BITS) if run.entropy is None else run.entropy
        return cls(entropy, run.method.start())


class Journal:
    """The folder of one run. Making one checks the folder and changes no file in it."""

    def __init__(self, run: Run, out: str) -> None:
        self.run, self.folder = run, Folder(out)
        settings = run.settings()
        self._identity = {part: settings[part] for part in ("model", "question")}
        self._checksum = ""
        # These are written after the checkpoint, so they are looked for before it.
        tables = self.folder.present(TABLES)
        stored = self._read(run.entropy)
        if stored is None and tables:
            raise self.refusal(f"{', '.join(tables)}, but no checkpoint.arrow to go on from")
        self.checkpoint = stored or Checkpoint.first(run)
        self.published = published_from(self.folder) == self._checksum
        if not (self.published and self.checkpoint.finished == run.goal):
            self.folder.check_writable()
        self.failure: OSError | None = None
        self._claimed = False
        self._due = -math.inf

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def refusal(self, holds: str) -> InputError:
        return InputError(
            f"{self.folder.name} holds {holds}. Nothing was changed. Give another out, or delete "
            "the folder to start again."
        )

    def save(self) -> None:
        """Write the checkpoint. If storage fails, the run goes on and `failure` says why."""
        began = time.monotonic()
        header = {"identity": self._identity, "version": self.run.method.version}
        try:
            if not self._claimed:
                # Another run may have started here since the folder was checked.
                self._read(self.checkpoint.entropy, self.checkpoint.fingerprint)
                self.folder.claim()
                self._claimed = True
            table = encode(self.checkpoint)
            self._checksum = self.folder.write("checkpoint", table, run=json.dumps(header))
            self.failure = None
        except OSError as error:
            self.failure = error
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - began))

    def hold(self, result: Result) -> Result | None:
        """The stored result, if time ran out while a method that began again was far behind it."""
        if not (self.checkpoint.earlier and published_from(self.folder)):
            return None
        stored: Result = read_result(self.folder)
        before, now = (getattr(each, "relative_error", math.inf) for each in (stored, result))
        if now <= 2 * before or (result.status == Status.UNRELIABLE and now < math.inf):
            return None
        self.checkpoint.finished = None
        self.save()
        warning = "Time ran out before the run improved on its earlier result, which this is."
        return replace(stored, status=Status.OUT_OF_BUDGET, warnings=[*stored.warnings, warning])

    def finish(self, result: Result) -> Result:
        """Store the result, or add a warning to it if that cannot be done."""
        self.save()
        try:
            if self.failure:
                raise self.failure
            publish(self.folder, result, self._checksum)
        except OSError as error:
            warning = (
                f"{NOT_STORED} in {self.folder.name}: {error}. Keep the one "
                "returned, or mend the storage and repeat the call to go on from its checkpoint."
            )
            return replace(result, warnings=[*result.warnings, warning])
        return result

    def _read(self, entropy: int | None, fingerprint: Floats | None = None) -> Checkpoint | None:
        table = self.folder.read("checkpoint")
        if table is None:
            return None
        header = json.loads(table.schema.metadata[b"run"])
        parts = (_changes(header["identity"][part], new) for part, new in self._identity.items())
        if changes := "; ".join(filter(None, parts)):
            raise self.refusal(f"a run with a different model or settings: {changes}")
        if header["version"] != self.run.method.version:
            raise self.refusal(
                f"a run whose method has state version {header['version']}, and this distrare "
                f"resumes version {self.run.method.version}; the release that wrote it can go on"
            )
        try:
            stored: Checkpoint = decode(table)
        except ValueError as error:
            raise self.refusal(f"a checkpoint that this distrare cannot resume ({error})") from None
        if entropy not in (None, stored.entropy):
            raise self.refusal(
                f"a run with a different seed: rng={stored.entropy}, not {entropy} (leave rng out "
                "to take the stored one)"
            )
        known = stored.fingerprint
        if fingerprint is not None and known is not None and not agree(known, fingerprint):
            raise self.refusal("a run of a different model")
        self._checksum = table.schema.metadata[CHECKSUM].decode()
        return stored


def _changes(stored: dict[str, Any], given: dict[str, Any]) -> str:
    pairs = {name: (stored.get(name), given.get(name)) for name in stored | given}
    return "; ".join(
        f"{name} was {old!r:.80} and is now {new!r:.80}"
        for name, (old, new) in pairs.items()
        if old != new and repr(old) != repr(new)
    )
