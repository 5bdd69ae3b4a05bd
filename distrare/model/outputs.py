"""What a score returns: one number for each sample, or a dict of such outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Floats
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


def checked(
    returned: Any, wanted: Sequence[str], count: int, vectorized: bool
) -> dict[str, Floats]:
    """Every output by name. With none `wanted`, the score must give the one that has no name."""
    if not isinstance(returned, Mapping):
        if wanted:
            raise InputError(
                f"The event names the outputs {_listed(wanted)}, but the score returned "
                f"{returned!r:.80}. Return a dict with those keys, or give the level as a number."
            )
        return {SCORE: _numbers(returned, "The score", count, vectorized)}
    if not wanted:
        raise InputError(
            f"The score returned the outputs {_listed([*returned])}. Give estimate a level for "
            "each that matters, as in above={'name': 1.0}; other verbs need a score of one number."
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
