"""What a score returns: one number for each sample, or a dict of such outputs."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.checks import between, by_name
from distrare.errors import InputError
from distrare.model.calls import SCORE

ONE_AT_A_TIME = "If it is written for one sample at a time, pass vectorized=False to Model."
MOST_ENTRIES = 100_000

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Levels:
    """A level for each entry of an output, or for each along its last axes."""

    values: Floats = field(compare=False)
    digest: str

    @classmethod
    def of(cls, output: str, given: Any) -> "Levels":
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            values = np.array(math.nan)
        if np.isnan(values).any() or not 0 < values.size <= MOST_ENTRIES:
            raise InputError(
                f"The level of {output!r} must be a number, or an array of up to "
                f"{MOST_ENTRIES:,} numbers, not {given!r:.80}."
            )
        return cls(values, hashlib.sha256(values.tobytes()).hexdigest()[:16])


@dataclass(frozen=True)
class Limit:
    """An output is at least the `level` if `sign` is 1, and at most that if it is -1.

    Its margin is measured in units of `scale`, so that those of several outputs can be compared.
    An array counts by its largest entry if `side` is 1, and by its least if it is -1, after any
    `levels` have been taken from it.
    """

    output: str
    sign: float
    level: float
    scale: float = 1.0
    side: float = field(default=0.0, compare=False)
    levels: Levels | None = None

    @classmethod
    def of(cls, output: str, sign: float, level: Any) -> "Limit":
        if isinstance(level, list | tuple) or np.ndim(level):
            if (levels := Levels.of(output, level)).values.size > 1:
                return cls(output, sign, 0.0, side=sign, levels=levels)
            level = levels.values.item()
        level = between(f"The level of {output!r}", level, -math.inf, math.inf)
        return cls(output, sign, level, side=sign)

    @property
    def plain(self) -> "Limit":
        """The same, with the output itself as its margin."""
        return Limit(self.output, 1.0, 0.0, side=self.side, levels=self.levels)

    @property
    def key(self) -> str:
        """Under which a call records the entry that counts."""
        words = ("excess", "margin") if self.levels else ("largest", "least")
        return f"{self.output}.{words[self.side < 0]}"

    def entries(self, values: Floats) -> Floats:
        """From rows of an array output, what is compared with the `level`."""
        if self.levels:
            own = self.levels.values.ravel()
            values = values.reshape(len(values), -1, len(own)) - own
        return values.reshape(len(values), -1)

    def counted(self, values: Floats) -> Floats:
        """For each sample, the output or the entry that counts."""
        if values.ndim == 1:
            return values
        entries = self.entries(values)
        return np.asarray(entries.max(axis=1) if self.side > 0 else entries.min(axis=1))

    def margin(self, values: Floats) -> Floats:
        return self.sign * (values - self.level) / self.scale

    def check(self, shape: Shape) -> None:
        if shape and not self.side:
            raise InputError(
                f"The output {self.output!r} is an array of shape {shape}, and has no one mean. "
                "Average a number, or give its entries as the columns of `of`."
            )
        if self.levels and (own := self.levels.values.shape) != shape[-len(own) :]:
            raise InputError(
                f"The level of {self.output!r} has the shape {own}, but that output has {shape} "
                "for each sample."
            )

    def __str__(self) -> str:
        level = "its levels" if self.levels else f"{self.level:.10g}"
        return f"{self.output} {'>=' if self.sign > 0 else '<='} {level}"


def one_output(output: object, side: float = 0.0) -> tuple[Limit, ...]:
    """The limits under which the score is just this output, if one is named."""
    if not isinstance(output, str | None):
        raise InputError(f"output must be the name of one output, not {output!r:.80}.")
    return () if output is None else (Limit(output, 1.0, 0.0, side=side),)


def named_levels(above: Any, below: Any) -> list[tuple[str, float, Any]]:
    """Each output with its sign and its level, if the levels are given by name."""
    if not any(isinstance(levels, Mapping) for levels in (above, below)):
        return []
    named = [
        (output, sign, level)
        for label, sign, levels in (("above", 1.0, above), ("below", -1.0, below))
        for output, level in by_name(label, {} if levels is None else levels, 0).items()
    ]
    if not named:
        raise InputError("above and below name no output. Give a level for at least one.")
    return named


def every_one(when: object) -> bool:
    if when not in ("any", "all"):
        raise InputError(f"when must be 'any' or 'all', not {when!r}.")
    return when == "all"


def checked(
    returned: Any, wanted: Sequence[str], count: int, vectorized: bool
) -> dict[str, Floats]:
    """Every output by name. With none `wanted`, the score must give the one that has no name."""
    if not isinstance(returned, Mapping):
        if wanted:
            raise InputError(
                f"The call names the outputs {_listed(wanted)}, but the score returned "
                f"{returned!r:.80}. Return a dict with those keys, or name no output."
            )
        return {SCORE: _one_each(_numbers(returned, "The score"), count, vectorized)}
    if not wanted:
        raise InputError(
            f"The score returned the outputs {_listed([*returned])}. Give an event a level for "
            "each that matters, as in above={'name': 1.0}, and name that of a quantile or a mean "
            "with output='name'. Counting and optimising need a score of one number."
        )
    for name in (name for name in wanted if name not in returned):
        raise InputError(f"The score has no output {name!r}; it returned {_listed([*returned])}.")
    return {
        str(name): _rows(_numbers(value, f"The output {name!r}"), name, count, vectorized)
        for name, value in returned.items()
    }


def check_shapes(
    found: Mapping[str, Floats], known: dict[str, Shape | None], limits: Sequence[Limit]
) -> None:
    """Against those of earlier calls, to which they are added. Infinity or NaN may be any array."""
    if known and found.keys() != known.keys():
        raise InputError(
            f"The score returned the outputs {_listed([*found])}, and earlier "
            f"{_listed([*known])}. Return the same keys from every call, with NaN for what could "
            "not be computed."
        )
    for name, values in found.items():
        shape, before = values.shape[1:], known.setdefault(name, None)
        if shape != before and (shape or np.isfinite(values).any()):
            if before is not None:
                raise InputError(
                    f"The output {name!r} has the shape {shape} for a sample, and earlier had "
                    f"{before}. An array must keep its length: pad it with its last value."
                )
            known[name] = shape
    for limit in limits:
        if (own := known[limit.output]) is not None:
            limit.check(own)


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(map(repr, names)) or 'none':.300}"


def _numbers(returned: Any, what: str) -> Floats:
    try:
        if returned is None or isinstance(returned, str) or np.iscomplexobj(returned):
            raise TypeError
        if np.ma.isMaskedArray(returned):
            returned = np.ma.filled(returned.astype(float), np.nan)
        return np.asarray(returned, dtype=float)
    except (TypeError, ValueError):
        verb = "return" if what == "The score" else "be"
        raise InputError(f"{what} must {verb} real numbers, not {returned!r:.80}.") from None


def _one_each(scores: Floats, count: int, vectorized: bool) -> Floats:
    if scores.shape in ((count,), (count, 1)) or count == scores.size == 1:
        return scores.reshape(count)
    if not vectorized:
        raise InputError(
            f"With vectorized=False the score must return one number, not shape {scores.shape}. "
            "An array goes in a dict of outputs."
        )
    raise InputError(
        f"The score returned shape {scores.shape} for {count} samples; it must return one number "
        f"for each, shape ({count},). Samples are rows, so reduce with axis=1. " + ONE_AT_A_TIME
    )


def _rows(values: Floats, name: str, count: int, vectorized: bool) -> Floats:
    """A number or an array for each sample."""
    rows = values if vectorized and (values.ndim or count > 1) else values[None]
    if rows.shape[:1] != (count,) or not rows.size:
        raise InputError(
            f"The output {name!r} has shape {values.shape} for {count} sample{'s' * (count > 1)}; "
            "it must be a number or an array for each. "
            + f"Samples are rows. {ONE_AT_A_TIME}"
            * vectorized
        )
    if rows.size > count * MOST_ENTRIES:
        raise InputError(
            f"The output {name!r} has {rows.size // count:,} entries, and may have at most "
            f"{MOST_ENTRIES:,}. Return those that could pass their level."
        )
    return rows.reshape(count) if rows.size == count else rows
