"""Calling the user's score: its shape, its failures, and what to say about them."""

from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError, ScoreError
from distrare.model.calling import Failed, call
from distrare.model.context import Context
from distrare.model.model import Model
from distrare.model.time_limit import limited_call

_ONE_AT_A_TIME = "If it is written for one sample at a time, pass vectorized=False to Model."
_ON_ERROR = "Fix the score, or say what such samples count as with on_error='event' or 'safe'."


def raw_scores(model: Model, x: Array, context: Context, strict: bool) -> Floats:
    """Score the rows of `x`, which is left untouched. Unless `strict`, a failure gives NaN."""
    rows = model.block_size if model.vectorized else 1
    scores = np.empty(len(x))
    start = 0
    while start < len(x):
        context.poll()
        count = min(rows, len(x) - start)
        # With as many rows as columns, a score written for one sample has the right shape.
        while count > 1 and _is_a_width(model, count):
            count -= 1
        part = slice(start, start + count)
        scores[part] = _guarded(model, x[part], context.rng, strict)
        start += count
    return scores


def _is_a_width(model: Model, count: int) -> bool:
    if arguments := model._inputs.arguments:
        return any(count in argument.shape for argument in arguments)
    return count == model.dimension


def _guarded(model: Model, x: Array, rng: np.random.Generator, strict: bool) -> Floats:
    try:
        scores = _call(model, x, rng, model.vectorized)
    except Failed as raised:
        failed = raised
    else:
        if strict and np.isnan(scores).any():
            sample = shown(model, x[np.isnan(scores).argmax()])
            raise ScoreError(f"The score gave NaN for the sample {sample}. {_ON_ERROR}")
        return scores
    if len(x) > 1:
        # Halving finds the samples at fault, so that their neighbours keep their scores.
        scores = np.concatenate(
            [_guarded(model, half, rng, strict) for half in np.array_split(x, 2)]
        )
        if not strict:
            return scores
        try:
            _call(model, x, rng, model.vectorized)
        except Failed:
            raise InputError(
                f"The score raised {failed.error} for {len(x)} samples at once, but works for "
                f"each alone. {_ONE_AT_A_TIME}"
            ) from None
        raise _failure(failed, f"for {len(x)} samples, but not when it was tried again", _ON_ERROR)
    if model.vectorized and _takes_one_sample(model, x, rng):
        raise InputError(
            f"The score raised {failed.error} for an array of samples, but works for a single "
            f"one. {_ONE_AT_A_TIME}"
        )
    if strict:
        raise _failure(failed, f"for the sample {shown(model, x[0])}", _ON_ERROR)
    return np.array([np.nan])


def _call(model: Model, x: Array, rng: np.random.Generator, vectorized: bool) -> Floats:
    keywords: dict[str, Any] = model._inputs.by_name(x)
    positional = [] if keywords else [x.copy()]
    if not vectorized:
        keywords = {name: value[0] for name, value in keywords.items()}
        positional = [value[0] for value in positional]
    if model.noisy:
        keywords["rng"] = rng
    if model.time_limit is None:
        returned = call(model.score, positional, keywords)
    else:
        returned = limited_call(model.score, positional, keywords, model.time_limit)
    return _checked(returned, len(x), vectorized)


def _checked(returned: Any, count: int, vectorized: bool) -> Floats:
    try:
        if returned is None or isinstance(returned, str) or np.iscomplexobj(returned):
            raise TypeError
        if np.ma.isMaskedArray(returned):
            returned = np.ma.filled(returned.astype(float), np.nan)
        scores = np.asarray(returned, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The score must return real numbers, not {returned!r:.80}.") from None
    if scores.shape in ((count,), (count, 1)) or count == scores.size == 1:
        return scores.reshape(count)
    if not vectorized:
        raise InputError(
            f"With vectorized=False the score must return one number, not shape {scores.shape}."
        )
    raise InputError(
        f"The score returned shape {scores.shape} for {count} samples; it must return one number "
        f"for each, shape ({count},). Samples are rows, so reduce with axis=1. {_ONE_AT_A_TIME}"
    )


def _takes_one_sample(model: Model, x: Array, rng: np.random.Generator) -> bool:
    try:
        return not np.isnan(_call(model, x, rng, vectorized=False)).any()
    except (Failed, InputError):
        return False


def _failure(failed: Failed, where: str, remedy: str) -> ScoreError:
    """The traceback goes in the message, so that it reads the same from a remote worker."""
    cause = f":\n{failed.trace}" if failed.trace else ". "
    failure = ScoreError(f"The score {failed.what} {where}{cause}{remedy}")
    failure.__suppress_context__ = True
    return failure


def shown(model: Model, row: Array) -> str:
    def spelled(values: Array) -> str:
        return np.array2string(values, separator=", ", threshold=50, floatmode="unique")

    named = model._inputs.by_name(row[None])
    return ", ".join(f"{name}={spelled(value[0])}" for name, value in named.items()) or spelled(row)
