"""The keyword `reuse`: an earlier run or a table of old ones, checked as far as needs no call."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from distrare.errors import InputError
from distrare.formats.records import is_table
from distrare.methods.surrogate.reuse import Foreign, Paid, Reused
from distrare.methods.surrogate.subject import Subject
from distrare.model.averaged import Averaged
from distrare.model.systems import Measures, is_offline
from distrare.model.target import Target
from distrare.results.base import Result
from distrare.runtime.folder import Folder, is_uri
from distrare.runtime.stored import published
from distrare.verbs.old_runs import old_calls

Earlier: TypeAlias = Result | str | os.PathLike[str] | pa.Table | Mapping[str, Any]

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".arrow", ".feather", ".gz")


def reused(reuse: Earlier, problem: Target | Measures) -> Reused:
    """No call of an offline score is spent on a check, so its earlier runs are old runs too."""
    if isinstance(problem, Measures):
        targets = {name: problem.view(name, problem.start) for name in problem.measures}
    else:
        targets = {"": problem.with_output if isinstance(problem, Averaged) else problem}
    if is_table(reuse) or _is_file(reuse):
        return Reused(old_calls(reuse, problem, targets), own=False)
    result, calls = _opened(reuse)
    if calls is None:
        raise InputError(
            "reuse has no calls. They are recorded only for a slow score, such as one with "
            "vectorized=False, and not in runs of format 1. Leave reuse out."
        )
    if isinstance(problem, Target):
        others = {*calls.column_names} - {*problem.inputs.names, *problem.outputs}
        if any(name.startswith("at.") for name in others):
            raise InputError("reuse holds calls at varying parameters. Give a run of a model.")
    for target in targets.values():
        try:
            _check(result, calls, target)
        except Foreign as refusal:
            latest = refusal
        else:
            return Reused(calls, own=not is_offline(problem))
    raise latest


def _is_file(reuse: object) -> bool:
    if not isinstance(reuse, str | os.PathLike) or is_uri(path := os.path.expanduser(reuse)):
        return False
    return not os.path.isdir(path) and (os.path.exists(path) or path.lower().endswith(_TABLES))


def _check(result: Result | None, calls: pa.Table, target: Target) -> None:
    if result and not result._parameters and result.names != target.inputs.value_names:
        raise Foreign.since(f"its inputs are {', '.join(result.names):.200}")
    Paid.of(calls.slice(0, 1), Subject(), target)
    if (usual := getattr(result, "usual_samples", None)) is not None:
        # The same seed gave those, unless another release drew them.
        own = target.inputs.values(target.inputs.pinned(len(usual), np.random.default_rng(0)))
        spread = 0.3 * np.subtract(*np.quantile(own, [0.75, 0.25], axis=0)) + 1e-9 * abs(own[0])
        quartiles = [np.quantile(each, [0.25, 0.5, 0.75], axis=0) for each in (own, usual)]
        if len(moved := np.flatnonzero((np.abs(np.subtract(*quartiles)) > spread).any(axis=0))):
            raise Foreign.since(f"the input {target.inputs.value_names[moved[0]]} had another law")


def _opened(reuse: Any) -> tuple[Result | None, pa.Table | None]:
    if isinstance(reuse, Result):
        return reuse, reuse.calls
    if not (isinstance(reuse, str | os.PathLike) and os.fspath(reuse)):
        raise InputError(
            f"reuse must be a result or a run folder, or a table or its file, not {reuse!r:.80}."
        )
    folder = Folder(os.fspath(reuse))
    if stored := published(folder):
        return stored[0], stored[0].calls
    if not folder.present(["checkpoint"]):
        raise InputError(f"There is no run in {folder.name}. Give reuse the out of an earlier run.")
    return None, folder.read("calls")
