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

import numpy as np

import distrare
from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.methods.protocol import Goal, Method, Problem
from distrare.model.context import Usage
from distrare.results.base import Result
from distrare.runtime.codec import decode, encode
from distrare.runtime.folder import CHECKSUM, Folder
from distrare.runtime.stored import publish, published_from

_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time

_version = functools.cache(importlib.metadata.version)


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
            "stopping": {name: rule for name, rule in asdict(self.goal).items() if rule},
            "versions": versions | {name: _version(name) for name in ("numpy", "scipy", "numba")},
        }
        return dict(json.loads(json.dumps(settings, default=lambda value: value.tolist())))


@dataclass
class Checkpoint:
    """`usage` is the work that `state` holds; `spent` also counts a round that time cut short."""

    entropy: int
    state: Any
    usage: Usage = field(default_factory=Usage)
    fingerprint: Floats | None = None
    seconds: float = 0.0
    finished: Goal | None = None
    spent: Usage | None = None

    @classmethod
    def first(cls, run: Run) -> "Checkpoint":
        return cls(
            secrets.randbits(128) if run.entropy is None else run.entropy, run.method.start()
        )


class Journal:
    """The folder of one run. Making one checks the folder and changes no file in it."""

    def __init__(self, run: Run, out: str) -> None:
        self.run, self.folder = run, Folder(out)
        settings = run.settings()
        self._identity = {part: settings[part] for part in ("model", "question")}
        self._checksum = ""
        stored = self._read(run.entropy)
        published = published_from(self.folder)
        if stored is None and published:
            raise self.refusal("a result without its checkpoint.arrow, which load can read")
        self.checkpoint = stored or Checkpoint.first(run)
        self.complete = self.checkpoint.finished == run.goal and published == self._checksum
        if not self.complete:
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

    def check_model(self, fingerprint: Floats, witness_score: float) -> None:
        """Refuse a model that scores the stored samples differently. NaN is a failed evaluation."""
        stored, witness = self.checkpoint.fingerprint, self.checkpoint.usage.witness
        assert stored is not None
        same = _agree(stored, fingerprint)
        if same and witness and not math.isnan(witness_score):
            # It was scored among others and is now alone, which may round differently.
            scale = np.abs(stored[np.isfinite(stored)]).max(initial=0.0)
            same = math.isclose(witness.score, witness_score, rel_tol=1e-6, abs_tol=1e-12 * scale)
        if not same:
            raise self.refusal(
                "a run of a different model: the inputs or the score no longer give the stored "
                "values (a score with draws of its own needs noisy=True, and must use its rng)"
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

    def finish(self, result: Result) -> Result:
        """Store the result, or add a warning to it if that cannot be done."""
        if self.complete:
            return result
        self.save()
        try:
            if self.failure:
                raise self.failure
            publish(self.folder, result, self._checksum)
        except OSError as error:
            warning = (
                f"The result could not be stored in {self.folder.name}: {error}. Keep the one "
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
        both = fingerprint is not None and stored.fingerprint is not None
        if both and not _agree(stored.fingerprint, fingerprint):
            raise self.refusal("a run of a different model")
        self._checksum = table.schema.metadata[CHECKSUM].decode()
        return stored


def _agree(stored: Any, found: Any) -> bool:
    if stored.shape != found.shape:
        return False
    close = np.isclose(stored, found, rtol=1e-9, atol=0)
    return bool((close | np.isnan(stored) | np.isnan(found)).all())


def _changes(stored: dict[str, Any], given: dict[str, Any]) -> str:
    pairs = {name: (stored.get(name), given.get(name)) for name in stored | given}
    return "; ".join(
        f"{name} was {old!r:.80} and is now {new!r:.80}"
        for name, (old, new) in pairs.items()
        if old != new and repr(old) != repr(new)
    )
