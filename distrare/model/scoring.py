"""Calling the user's score: its tries, its failures, and what to say about them."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError, ScoreError
from distrare.model import gradients, outputs
from distrare.model.calling import Failed, call
from distrare.model.calls import (
    SCORE,
    Answer,
    Call,
    Labels,
    Recorded,
    advance,
    answers,
    key_of,
    origin,
    position,
)
from distrare.model.context import Context
from distrare.model.model import Model
from distrare.model.outputs import ONE_AT_A_TIME, Limit
from distrare.model.programs.program import Program
from distrare.model.solver import SEED, Offline, Pending, Solver, seeded
from distrare.model.time_limit import limited_call

_ON_ERROR = "Fix the score, or say what such samples count as with on_error='event' or 'safe'."
_LONGEST_ERROR = 1000  # characters
_MOST_RETURNED = 2**23  # numbers from one call, where the outputs are arrays
_LONGEST_RECORD = 2048  # entries; sampling makes too many calls to keep a longer array

Arguments = tuple[list[Any], dict[str, Any]]
Outputs = dict[str, Floats]


@dataclass
class Caller:
    """Gives what the `limits` count, or else the one score. Unless `strict`, a failure gives NaN.

    It records the calls of a slow score. With `record`, it records all of any call, or nothing.
    """

    model: Model
    context: Context
    strict: bool
    limits: tuple[Limit, ...] = ()
    labels: Labels = ()
    record: bool | None = None
    others: tuple[Limit, ...] = ()  # outputs that only have to be there
    _folder: str | None = None  # that of the latest call, if it is kept

    def __call__(self, x: Array) -> Floats:
        """A column for each output, from the rows of `x`, which is left untouched."""
        if self.model._host:
            return np.asarray(self.model._host(self, x))
        values = np.empty((len(x), len(self.limits) or 1))
        if isinstance(solver := self.model.score, Solver) and not solver._reads_any:
            self._outputs(solver._outline(), 1, False)
        if self.context.mute is not None:
            return np.tile(np.where(self.slack >= self.context.mute, np.nan, 0.0), (len(x), 1))
        (self._in_blocks if self.model.vectorized else self._one_by_one)(x, values)
        if (missing := np.isnan(values)).any():
            self.context.usage.faults += int(missing.any(axis=1).sum())
        return values

    @property
    def slack(self) -> Floats:
        """The model's tolerance for each column."""
        return np.array([*map(self.model._slack, self._wanted)] or [self.model._slack()])

    @property
    def _records(self) -> bool:
        return not self.model._cheap if self.record is None else self.record

    def _in_blocks(self, x: Array, values: Floats) -> None:
        model, start = self.model, 0
        if (
            self.limits
            and model._sized
            and not model._outputs
            and len(x) * outputs.MOST_ENTRIES > _MOST_RETURNED
        ):
            # Every worker must cut a block alike, so it first needs the outputs' sizes.
            replace(self, context=Context(np.random.default_rng(0)), strict=False)(x[:1])
        entries = model._sized * sum(math.prod(shape or ()) for shape in model._outputs.values())
        while start < len(x):
            self.context.poll()
            count = min(model.block_size, len(x) - start, _MOST_RETURNED // (entries or 1) or 1)
            # With as many rows as columns, a score written for one sample has the right shape.
            while count > 1 and _is_a_width(model, count):
                count -= 1
            values[start : start + count] = self._recalled(x[start : start + count])
            start += count

    def _one_by_one(self, x: Array, values: Floats) -> None:
        """A call that simply gives a float skips the checks that other results need."""
        model, context, labels, clock = self.model, self.context, self.labels, time.perf_counter
        plain = not (self.limits or model.noisy or model._gradient is True)
        plain &= model.time_limit is None and not isinstance(model.score, Solver)
        if not (plain and self._records):
            self._in_turn(x, values)
            return
        names, calls, column = model._inputs.names, context.usage.calls, values[:, 0]
        paid = context.paid
        for i, (row, own) in enumerate(
            zip(x.copy(), each_arguments(model, x, context), strict=True)
        ):
            context.poll()
            if answer := paid.get(key := key_of(labels, row)):
                column[i] = answer.outputs[SCORE]
                calls.append(Call(names, labels, row, answer.outputs, None, answer.seconds))
                continue
            began = clock()
            try:
                returned = call(model.score, *own)
            except Failed as failed:
                returned = failed
            if isinstance(returned, float) and returned == returned:
                column[i] = returned
                calls.append(Call(names, labels, row, {SCORE: returned}, None, clock() - began))
            else:
                values[i] = self._guarded(x[i : i + 1], (began, returned))
            if (made := calls[-1]).error is None:
                paid.put(key, Answer(made.outputs, made.seconds, None))

    def _in_turn(self, x: Array, values: Floats) -> None:
        """Offline calls that have no answer yet are all asked for."""
        waiting = False
        for i in range(len(x)):
            self.context.poll()
            try:
                values[i] = self._recalled(x[i : i + 1])
            except Pending:
                waiting = True
        if waiting:
            raise Pending

    def _recalled(self, x: Array) -> Floats:
        if not self._records:
            return self._guarded(x)
        calls = recalled(x, self._guarded, self.model, self.labels, self.context, self._serves)
        return np.array([self.read(call.outputs) for call in calls])

    def read(self, recorded: Recorded) -> list[Any]:
        own = [recorded.get(limit.key, recorded.get(limit.output)) for limit in self.limits]
        return own or [recorded[SCORE]]

    def _serves(self, recorded: Recorded) -> bool:
        """A call that was made for another limit on an array has another entry."""
        return all(isinstance(value, float) for value in self.read(recorded))

    def _guarded(self, x: Array, made: tuple[float, Any] | None = None) -> Floats:
        """`made` has the start of a first try that was made already, and what came of it."""
        model, began = self.model, made[0] if made else time.perf_counter()
        try:
            found = self._tried(x, made=made)
        except Failed as raised:
            failed, self._folder = raised, raised.folder
        else:
            values = self._columns(found)
            if self.strict and np.isnan(values).any():
                sample = shown(model, x[np.isnan(values).any(axis=1).argmax()])
                kept = f" Its folder is kept as {self._folder}." * bool(self._folder)
                raise ScoreError(f"The score gave NaN for the sample {sample}.{kept} {_ON_ERROR}")
            self._record(x, found, "gave NaN", began)
            return values
        if len(x) > 1:
            return self._halved(x, failed)
        if model.vectorized and self._takes_one_sample(x):
            raise InputError(
                f"The score raised {failed.error} for an array of samples, but works for a single "
                f"one. {ONE_AT_A_TIME}"
            )
        if self.strict:
            raise _failure(failed, f"for the sample {shown(model, x[0])}")
        found = {name: np.full(1, np.nan) for name in self._wanted or [SCORE]}
        self._record(x, found, failed.error or failed.what, began)
        return self._columns(found)

    def _halved(self, x: Array, failed: Failed) -> Floats:
        """Halving finds the samples at fault, so that their neighbours keep their scores."""
        values = np.concatenate([self._guarded(half) for half in np.array_split(x, 2)])
        if not self.strict or self.model.retries:
            return values
        try:
            self._call(x, self.model.vectorized)
        except Failed:
            raise InputError(
                f"The score raised {failed.error} for {len(x)} samples at once, but works for "
                f"each alone. {ONE_AT_A_TIME}"
            ) from None
        raise _failure(failed, f"for {len(x)} samples, but not when it was tried again")

    def _tried(
        self, x: Array, retries: int | None = None, made: tuple[float, Any] | None = None
    ) -> Outputs:
        """Several rows that raise are not tried again, since they are halved."""
        retries = self.model.retries if retries is None else retries
        try:
            found = (
                self._checked(made[1], x, False) if made else self._call(x, self.model.vectorized)
            )
        except Failed:
            if len(x) > 1 or not retries:
                raise
            self.context.poll()
            return self._tried(x, retries - 1)
        if retries and (again := np.isnan(self._columns(found)).any(axis=1)).any():
            self.context.poll()
            if again.all():
                return self._tried(x, retries - 1)
            found = {name: values.copy() for name, values in found.items()}
            for name, values in self._tried(x[again], retries - 1).items():
                if name in found:
                    found[name][again] = values.reshape(
                        len(values), *values.shape[1:] or [1] * (found[name].ndim - 1)
                    )
        return found

    def _call(self, x: Array, vectorized: bool) -> Outputs:
        model = self.model
        positional, keywords = arguments(model, x, vectorized, self.context)
        if isinstance(score := model.score, Program):
            how = model.time_limit, model._gradient is True
            returned, self._folder = score._run(positional, keywords, *how)
        elif isinstance(score, Offline) and self.context.told:
            seed = seeded(keywords)[SEED] if model.noisy else None
            returned = self.context.told(self, x[0], seed)
        else:
            returned = limited(score, positional, keywords, model.time_limit)
        return self._checked(returned, x, vectorized)

    def _outputs(self, returned: Any, count: int, vectorized: bool) -> Outputs:
        wanted = [limit.output for limit in self.limits + self.others]
        return outputs.checked(self._plain(returned), wanted, count, vectorized)

    def _plain(self, returned: Any) -> Any:
        """A solver's only output needs no name in the event."""
        names = self.model.score._names if isinstance(self.model.score, Solver) else None
        lone = names and len(names) == 1 and not self.limits and isinstance(returned, dict)
        return next(iter(returned.values())) if lone else returned

    @property
    def _wanted(self) -> list[str]:
        return [limit.output for limit in self.limits]

    def _checked(self, returned: Any, x: Array, vectorized: bool) -> Outputs:
        if isinstance(returned, Failed):
            raise returned
        model, wanted = self.model, self._wanted
        returned, slopes = (
            gradients.parted(returned) if model._gradient is True else (returned, None)
        )
        found = self._outputs(returned, len(x), vectorized)
        if wanted:
            outputs.check_shapes(found, model._outputs, self.limits + self.others)
        for name in model.tolerance if isinstance(model.tolerance, dict) else ():
            if name not in found and wanted:
                raise InputError(
                    f"tolerance names {name!r}, but the outputs are {[*found]!r:.300}."
                )
        if self._records:
            found |= gradients.by_columns(self._plain(slopes), wanted, model._inputs, x, vectorized)
        return found

    def gradients(self, x: Array) -> Outputs:
        """From the model's function for them. It only steers, so a failure gives none."""
        model = self.model
        assert callable(model._gradient)
        own = model._gradient, *arguments(model, x, model.vectorized, self.context)
        try:
            given = limited(*own, model.time_limit, "gradient")
        except Failed:
            return {}
        return gradients.by_columns(given, self._wanted, model._inputs, x, model.vectorized)

    def _takes_one_sample(self, x: Array) -> bool:
        try:
            return not np.isnan(self._columns(self._call(x, vectorized=False))).any()
        except (Failed, InputError):
            return False

    def _columns(self, found: Outputs) -> Floats:
        if not self.limits:
            return found[SCORE][:, None]
        return np.column_stack([limit.counted(found[limit.output]) for limit in self.limits])

    def _record(self, x: Array, found: Outputs, cause: str, began: float) -> None:
        if not self._records:
            return
        seconds, names = (time.perf_counter() - began) / len(x), self.model._inputs.names
        seconds = math.nan if self.model._offline else seconds
        arrays = (limit for limit in self.limits if self.model._outputs.get(limit.output))
        found = found | {limit.key: limit.counted(found[limit.output]) for limit in arrays}
        for i, row in enumerate(x):
            own: Recorded = {
                name: float(values[i]) if values.ndim == 1 else values[i].flatten()
                for name, values in found.items()
                if self.record or values[i].size <= _LONGEST_RECORD
            }
            failed = any(value != value for value in self.read(own))
            error = as_recorded(cause) if failed else None
            self.context.usage.calls.append(
                Call(names, self.labels, row.copy(), own, error, seconds, folder=self._folder)
            )


def recalled(
    x: Array,
    make: Callable[[Array], object],
    model: Model,
    labels: Labels,
    context: Context,
    serves: Callable[[Recorded], bool] = bool,
    of: bool = False,
) -> list[Call]:
    """A call for each row, of which `make` records only those that have not been paid for."""
    paid, calls, start = context.paid, context.usage.calls, len(context.usage.calls)
    before = position(context.rng) if model.noisy else None
    # The rows of a noisy call draw on one generator in turn, so each is known by its place too.
    noises = [before and (*before, len(x), i) for i in range(len(x))]
    keys = [key_of(labels, row, of, noise) for row, noise in zip(x, noises, strict=True)]
    known = {key: answer for key in keys if (answer := paid.get(key)) and serves(answer.outputs)}
    if before and len(known) < len(keys):
        known = {}
    due = {key: i for i, key in enumerate(keys) if key not in known}
    if due:
        make(x[[*due.values()]])
    elif after := known[keys[0]].noise:
        advance(context.rng, after)
    made = dict(zip(due, calls[start:], strict=True))
    for row, key, noise in zip(x, keys, noises, strict=True):
        if answer := known.get(key):
            own = answer.outputs, None, answer.seconds, of, None, answer.folder
            made[key] = Call(model._inputs.names, labels, row.copy(), *own)
        made[key].noise = (noise, position(context.rng), origin(context.rng)) if noise else None
    for key, answer in answers(made.values()):
        paid.put(key, answer)
    calls[start:] = [made[key] for key in keys]
    return calls[start:]


def limited(
    function: Callable[..., Any],
    positional: list[Any],
    keywords: dict[str, Any],
    seconds: float | None,
    name: str = "The score",
) -> Any:
    """One call of any of a model's functions, within its time limit."""
    if isinstance(function, Program):
        return function._run(positional, keywords, seconds).returned
    if seconds is None:
        return call(function, positional, keywords, name)
    return limited_call(function, positional, keywords, seconds)


def as_recorded(cause: str) -> str:
    """A long one keeps both its ends, since a program's last words are there."""
    if len(cause) > _LONGEST_ERROR:
        cause = f"{cause[: _LONGEST_ERROR // 2 - 5]} ... {cause[-_LONGEST_ERROR // 2 :]}"
    return cause.encode(errors="replace").decode()


def arguments(model: Model, x: Array, vectorized: bool, context: Context) -> Arguments:
    """What the score takes for these rows, or unless `vectorized`, for the first."""
    if not vectorized:
        return next(each_arguments(model, x[:1], context))
    named = model._inputs.by_name(x)
    return [] if named else [model._inputs.values(x)], named | (
        {"rng": context.rng} if model.noisy else {}
    )


def each_arguments(model: Model, x: Array, context: Context) -> Iterator[Arguments]:
    """What the score takes for one row after another."""
    named, noise = model._inputs.by_name(x), {"rng": context.rng} if model.noisy else {}
    if not named:
        return (([row], noise) for row in model._inputs.values(x))
    return (([], dict(zip(named, row), **noise)) for row in zip(*named.values()))  # noqa: B905


def _is_a_width(model: Model, count: int) -> bool:
    if named := model._inputs.arguments:
        return any(count in argument.shape for argument in named)
    return count == model._inputs.width


def _failure(failed: Failed, where: str) -> ScoreError:
    """The traceback goes in the message, so that it reads the same from a remote worker."""
    cause = f":\n{failed.trace}" if failed.trace else ". "
    failure = ScoreError(f"The score {failed.what} {where}{cause}{_ON_ERROR}")
    failure.__suppress_context__ = True
    return failure


def shown(model: Model, row: Array) -> str:
    def spelled(values: Array) -> str:
        return np.array2string(values, separator=", ", threshold=50, floatmode="unique")

    named = model._inputs.by_name(row[None])
    return ", ".join(f"{name}={spelled(value[0])}" for name, value in named.items()) or spelled(
        model._inputs.values(row[None])[0]
    )
