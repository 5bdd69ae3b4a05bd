"""Calling a mean's function `of`, under the model's own time limit, retries and record."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Array
from distrare.errors import InputError, ScoreError
from distrare.model.calling import Failed
from distrare.model.calls import OF, Call
from distrare.model.context import Context
from distrare.model.model import Model
from distrare.model.scoring import arguments, as_recorded, limited, recalled, shown
from distrare.model.values import Values, stacked, values_of


@dataclass(frozen=True)
class Function:
    of: Callable[..., Any]
    model: Model
    context: Context

    def __call__(self, x: Array, strict: bool = False) -> Values:
        """Unless `strict`, a failure gives NaN."""
        model = self.model
        size = model.block_size if model.vectorized else 1
        give = self._tried if model._cheap else self._recalled
        parts = [give(x[i : i + size], strict) for i in range(0, len(x), size)]
        width, names = max(
            ((own.shape[1], names) for own, names in parts), key=lambda each: each[0]
        )
        for i, (values, _) in enumerate(parts):
            if values.shape[1] != width and not np.isnan(values).all():
                raise InputError(
                    f"of gave {values.shape[1]} columns for the sample "
                    f"{shown(model, x[i * size])}, and {width} for others."
                )
        values = stacked([own for own, _ in parts])
        if strict and (bad := np.isnan(values).any(axis=1)).any():
            raise ScoreError(f"of gave NaN for the sample {shown(model, x[bad][0])}.")
        return values, names

    def _recalled(self, x: Array, strict: bool) -> Values:
        for name in (name for name in self.model._outputs if name.partition(".")[0] == OF):
            raise InputError(f"The output {name!r} has the name of a column of `of`. Rename it.")
        calls = recalled(x, partial(self._recorded, strict), self.model, (), self.context, of=True)
        columns = max((call.outputs for call in calls), key=len)
        names = None if OF in columns else [name.removeprefix(f"{OF}.") for name in columns]
        return stacked([np.array([[*call.outputs.values()]]) for call in calls]), names

    def _recorded(self, strict: bool, x: Array) -> None:
        began, causes = time.perf_counter(), list[str]()
        values, names = self._tried(x, strict, causes.append)
        columns = [f"{OF}.{name}" for name in names] if names else [OF]
        seconds = (time.perf_counter() - began) / len(x)
        for row, own in zip(x.copy(), values, strict=True):
            error = as_recorded([*causes, "of gave NaN"][0]) if np.isnan(own).any() else None
            outputs = dict(zip(columns, own.tolist(), strict=False))
            self.context.usage.calls.append(
                Call(self.model._inputs.names, (), row, outputs, error, seconds, of=True)
            )

    def _tried(self, x: Array, strict: bool, note: Callable[[str], object] = str) -> Values:
        try:
            return self._called(x, self.model.retries * (len(x) == 1))
        except Failed as failed:
            if len(x) > 1:  # halving finds the samples at fault
                halves = [self._tried(half, strict, note) for half in np.array_split(x, 2)]
                return stacked([own for own, _ in halves]), halves[0][1] or halves[1][1]
            if strict:
                where = f"for the sample {shown(self.model, x[0])}"
                raise ScoreError(f"of {failed.what} {where}:\n{failed.trace}") from None
            note(f"of: {failed.error or failed.what}")
            return np.full((1, 1), np.nan), None

    def _called(self, x: Array, retries: int) -> Values:
        model, limit = self.model, self.model.time_limit
        self.context.poll()
        own = self.of, *arguments(model, x, model.vectorized, self.context)
        try:
            with np.errstate(all="ignore"):
                given = limited(*own, limit, "of")
        except Failed:
            if not retries:
                raise
        else:
            count = len(x) if model.vectorized else None
            found = values_of(given, count, lambda: shown(model, x[0]))
            if not (retries and np.isnan(found[0]).any()):
                return found
        return self._called(x, retries - 1)
