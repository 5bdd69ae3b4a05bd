"""What a process gives for a fixed probe of the score, and whether two processes agree."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.errors import InputError, RunError
from distrare.methods.protocol import stream
from distrare.model.advancing import Advances
from distrare.model.averaged import Averaged
from distrare.model.context import Context
from distrare.model.scoring import Caller
from distrare.model.systems import Measures
from distrare.model.target import Target

ROUNDING = 1e-13  # relative; processors differ in the last digits of their functions
THOROUGH = 3  # repeats; so many tell a score that varies from one that differs

_SCALES = np.repeat([1.0, 2.5], 8)  # of a cheap score's samples, since a fault may lie in a tail
_JITTER = (5, 100)  # times what a score varies by itself, as many samples or a few have shown
_MOST_ROUNDS, _FEWEST_ROUNDS, _PATIENCE = 20, 3, 60.0  # while nothing succeeds; and seconds


@dataclass(frozen=True)
class Testimony:
    """By part of the problem and round, a table of repeat by sample by output. NaN is a failure.

    `slack` has each part's tolerance.
    """

    values: dict[tuple[int, int], Floats] = field(default_factory=dict)
    error: str | None = None
    seconds: float = 0.0
    slack: dict[int, Floats] = field(default_factory=dict)

    @property
    def worked(self) -> bool:
        """Whether every part of the problem gave a number."""
        good = {part for (part, _), own in self.values.items() if not np.isnan(own).all()}
        return bool(good) and good == {part for part, _ in self.values}

    @property
    def repeats(self) -> int:
        return min(map(len, self.values.values()), default=0)

    @property
    def rounds(self) -> int:
        return max((k + 1 for _, k in self.values), default=0)

    def joined(self, other: "Testimony") -> "Testimony":
        """With the other's values as further repeats."""
        values = {
            key: np.concatenate([own, more]) if _match(own, more := other.values.get(key)) else own
            for key, own in self.values.items()
        }
        return replace(self, values=values)

    def gap(self, other: "Testimony") -> float:
        """The largest relative difference that no repeat closes, less what chance explains."""
        if not (self.worked and other.worked) or self.lacks(other) or other.lacks(self):
            return math.inf
        gaps = [_gaps(*own).min(axis=(0, 1)) for own in self._pairs(other)]
        known = np.concatenate([np.empty(0), *(gap[gap < math.inf] for gap in gaps)])
        jitters = [each._jitter for each in (self, other) if each.repeats > 1]
        slack = _JITTER[len(known) < len(_SCALES) / 2] * min(jitters, default=0.0)
        return max(float(known.max()) - slack, 0.0) if len(known) else math.inf

    def overlaps(self, other: "Testimony") -> bool:
        """Whether some sample gave both a number."""
        return any((_gaps(a, b) < math.inf).any() for a, b, _ in self._pairs(other))

    def lacks(self, other: "Testimony") -> bool:
        """Whether it fails every time at some samples, though the other never fails."""
        if min(self.repeats, other.repeats) < THOROUGH:
            return False
        failed = [(np.isnan(a), np.isnan(b)) for a, b, _ in self._pairs(other)]
        steady = all((a == a[0]).all() and not b.any() for a, b in failed)
        return steady and any(a.any() for a, _ in failed)

    def difference(self, other: "Testimony") -> str:
        """In words, as what this one does."""
        pairs = [(_gaps(a[:1], b[:1], slack), a[0], b[0]) for a, b, slack in self._pairs(other)]
        pairs = [(np.where(gap < math.inf, gap, 0), a, b) for gap, a, b in pairs]
        if self.worked and (differing := [pair for pair in pairs if pair[0].any()]):
            gaps, own, others = max(differing, key=lambda pair: pair[0].max())
            i = gaps.argmax()
            return f"its score gave {float(own.flat[i])!r} in place of {float(others.flat[i])!r}"
        if other.lacks(self):
            return f"its score works where it should fail ({other.error})"
        return f"its score failed ({self.error or 'with outputs of another shape'})"

    @property
    def _jitter(self) -> float:
        gaps = (_gaps(own, own) for own in self.values.values())
        return max((float(gap[gap < math.inf].max(initial=0.0)) for gap in gaps), default=0.0)

    def _pairs(self, other: "Testimony") -> Iterator[tuple[Floats, Floats, Any]]:
        for key, own in self.values.items():
            if _match(own, other.values.get(key)):
                yield own, other.values[key], self.slack.get(key[0], 0.0)


def is_cheap(problem: Any) -> bool:
    """Whether every worker can afford a thorough probe."""
    return all(
        part.cheap if isinstance(part, Target) else not isinstance(part, Advances)
        for part in _parts(problem)
    )


def needs_a_success(problem: Any) -> bool:
    """Whether a score that always fails would give a probability, and not an error of its own."""
    return any(
        isinstance(part, Target) and part.model.on_error != "raise" and not part.optimising
        for part in _parts(problem)
    )


def probe_score(problem: Any, repeats: int, rounds: int = 1) -> Testimony:
    """At least so many rounds, and more until one succeeds. A slow score's is a single call."""
    values, error, began = {}, None, time.monotonic()
    for index, part in enumerate(_parts(problem)):
        worked = False
        for k in range(_MOST_ROUNDS if type(part) is Target else 1):
            late = k >= _FEWEST_ROUNDS and time.monotonic() > began + _PATIENCE
            if k >= rounds and (worked or late):
                break
            found, errors = zip(*(_scores(part, k) for _ in range(repeats)), strict=True)
            shape = max((own.shape for own in found), key=math.prod)
            table = np.array(
                [own if own.shape == shape else np.full(shape, np.nan) for own in found]
            )
            values[index, k], worked = table, worked or not np.isnan(table).all()
            error = error or next(filter(None, errors), None)
    slack = {
        index: part.slack if type(part) is Target else part.slack.max()
        for index, part in enumerate(_parts(problem))
        if isinstance(part, Target)
    }
    return Testimony(values, error, time.monotonic() - began, slack)


def _parts(problem: Any) -> list[Any]:
    if isinstance(problem, Measures):
        return [problem.view(name, problem.start) for name in problem.measures]
    if isinstance(problem, Averaged):
        return [problem.target, *[problem] * bool(problem.of and problem.cheap)]
    return [problem]


def _scores(part: Any, k: int) -> tuple[Floats, str | None]:
    """A row for each sample, and why any failed."""
    context = Context(stream(0, (k,)))
    try:
        with np.errstate(all="ignore"):
            if type(part) is Target:
                return _outputs(part, context)
            return np.asarray(part.probe(context), float)[:, None], None
    except (InputError, RunError) as error:
        return np.full((1, 1), np.nan), _cause(error)


def _outputs(target: Target, context: Context) -> tuple[Floats, str | None]:
    scales = _SCALES[: None if target.cheap else 1]
    z = scales[:, None] * context.rng.standard_normal((len(scales), target.model.dimension))
    caller, x = Caller(target.model, context, False, target.limits), target.inputs.from_normal(z)
    values = caller(x)
    if not len(failed := x[np.isnan(values).any(axis=1)]):
        return values, None
    if context.usage.calls:
        return values, next(call.error for call in context.usage.calls if call.error)
    try:
        replace(caller, strict=True)(failed[:1])
    except RunError as error:
        return values, _cause(error)
    return values, "it failed once"


def _cause(error: Exception) -> str:
    """The user's own exception, which is the last line of a traceback, where there is one."""
    lines = str(error).split("Fix the score")[0].strip().splitlines()
    return (lines or [repr(error)])[-1][:300]


def _match(own: Floats, other: Floats | None) -> bool:
    return other is not None and own.shape[1:] == other.shape[1:]


def _gaps(a: Floats, b: Floats, slack: Any = 0.0) -> Floats:
    """Between each repeat of one and of the other. Infinite where either failed.

    A value may be a small difference of larger ones, so its scale is at least its output's usual.
    """
    sizes = np.where(np.isfinite(a), np.abs(a), 0.0)
    a, b, usual = a[:, None], b[None], np.median(sizes, axis=(0, 1))
    with np.errstate(all="ignore"):
        gaps = np.abs(a - b) / np.maximum(np.maximum(np.abs(a), np.abs(b)), usual)
        same = (a == b) | (np.abs(a - b) <= slack)
    gaps = np.where(same, 0.0, np.nan_to_num(gaps, nan=1.0, posinf=1.0))
    return np.where(np.isnan(a) | np.isnan(b), np.inf, gaps)
