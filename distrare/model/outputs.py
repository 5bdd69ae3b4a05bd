"""What a score returns: one number for each sample, or a dict of such outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.checks import by_name
from distrare.errors import InputError
from distrare.model.calls import SCORE

ONE_AT_A_TIME = "If it is written for one sample at a time, pass vectorized=False to Model."


@dataclass(frozen=True)
class Limit:
    """An output is at least the `level` if `sign` is 1, and at most that if it is -1.

    Its margin is measured in units of `scale`, so that those of several outputs can be compared.
    """

    output: str
    sign: float
    level: float
    scale: float = 1.0

    def margin(self, values: Floats) -> Floats:
        return self.sign * (values - self.level) / self.scale

    def __str__(self) -> str:
        return f"{self.output} {'>=' if self.sign > 0 else '<='} {self.level:.10g}"


def one_output(output: object) -> tuple[Limit, ...]:
    """The limits under which the score is just this output, if one is named."""
    if not isinstance(output, str | None):
        raise InputError(f"output must be the name of one output, not {output!r:.80}.")
    return () if output is None else (Limit(output, 1.0, 0.0),)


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
        return {SCORE: _numbers(returned, "The score", count, vectorized)}
    if not wanted:
        raise InputError(
            f"The score returned the outputs {_listed([*returned])}. Give an event a level for "
            "each that matters, as in above={'name': 1.0}, and name that of a quantile or a mean "
            "with output='name'. Counting and optimising need a score of one number."
        )
    for name in (name for name in wanted if name not in returned):
        raise InputError(f"The score has no output {name!r}; it returned {_listed([*returned])}.")
    return {
        str(name): _numbers(value, f"The output {name!r}", count, vectorized)
        for name, value in returned.items()
    }


def check_keys(now: Sequence[str], before: Sequence[str]) -> None:
    if set(now) != set(before):
        raise InputError(
            f"The score returned the outputs {_listed(now)}, and earlier {_listed(before)}. Return "
            "the same keys from every call, with NaN for what could not be computed."
        )


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(map(repr, names)) or 'none':.300}"


def _numbers(returned: Any, what: str, count: int, vectorized: bool) -> Floats:
    try:
        if returned is None or isinstance(returned, str) or np.iscomplexobj(returned):
            raise TypeError
        if np.ma.isMaskedArray(returned):
            returned = np.ma.filled(returned.astype(float), np.nan)
        scores = np.asarray(returned, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must {_verb(what)} real numbers, not {returned!r:.80}.") from None
    if scores.shape in ((count,), (count, 1)) or count == scores.size == 1:
        return scores.reshape(count)
    if not vectorized:
        raise InputError(
            f"With vectorized=False t{what[1:]} must {_verb(what)} one number, not shape "
            f"{scores.shape}."
        )
    raise InputError(
        f"{what} {'returned' if what == 'The score' else 'has'} shape {scores.shape} for {count} "
        f"samples; it must {_verb(what)} one "
        f"number for each, shape ({count},). Samples are rows, so reduce with axis=1. "
        + ONE_AT_A_TIME
    )


def _verb(what: str) -> str:
    return "return" if what == "The score" else "be"
