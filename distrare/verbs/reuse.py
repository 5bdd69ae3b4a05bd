"""The keyword `reuse`: the calls of an earlier run, checked as far as needs no call."""

import os
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from distrare.errors import InputError
from distrare.methods.surrogate.reuse import Paid
from distrare.model.target import Target
from distrare.results.base import Result
from distrare.runtime.folder import Folder
from distrare.runtime.stored import published

Earlier: TypeAlias = Result | str | os.PathLike[str]


def reused(reuse: Earlier, target: Target) -> pa.Table:
    result, calls = _opened(reuse)
    if calls is None:
        raise InputError(
            "reuse has no calls. They are recorded only for a slow score, such as one with "
            "vectorized=False, and not in runs of format 1. Leave reuse out."
        )
    if any(name.startswith("at.") for name in set(calls.column_names) - set(target.inputs.names)):
        raise InputError("reuse holds calls at varying parameters. Give an estimate or a quantile.")
    different = "reuse holds the calls of a different model: {}. Leave reuse out."
    if result and result.names != target.inputs.names:
        raise InputError(different.format(f"its inputs are {', '.join(result.names):.200}"))
    try:
        Paid.of(calls.slice(0, 1), target)
    except KeyError as missing:
        raise InputError(different.format(f"they have no column {missing}")) from None
    if (usual := getattr(result, "usual_samples", None)) is not None:
        # The same seed gave those, unless another release drew them.
        own = target.inputs.pinned(len(usual), np.random.default_rng(0))
        spread = 0.3 * np.subtract(*np.quantile(own, [0.75, 0.25], axis=0)) + 1e-9 * abs(own[0])
        quartiles = [np.quantile(each, [0.25, 0.5, 0.75], axis=0) for each in (own, usual)]
        if len(moved := np.flatnonzero((np.abs(np.subtract(*quartiles)) > spread).any(axis=0))):
            name = target.inputs.names[moved[0]]
            raise InputError(different.format(f"the input {name} had another law"))
    return calls


def _opened(reuse: Any) -> tuple[Result | None, pa.Table | None]:
    if isinstance(reuse, Result):
        return reuse, reuse.calls
    if not (isinstance(reuse, str | os.PathLike) and os.fspath(reuse)):
        raise InputError(f"reuse must be a result or a run folder, not {reuse!r:.80}.")
    folder = Folder(os.fspath(reuse))
    if stored := published(folder):
        return stored[0], stored[0].calls
    if not folder.present(["checkpoint"]):
        raise InputError(f"There is no run in {folder.name}. Give reuse the out of an earlier run.")
    return None, folder.read("calls")
