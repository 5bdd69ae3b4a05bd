"""Giving a run the outputs of the calls that it waits for."""

import logging
import math
import os
import re
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.formats.records import Records, last_digit, records
from distrare.model.scoring import as_recorded
from distrare.runtime.folder import Folder
from distrare.runtime.requests import Layout, Request, Requests, Told

_NOTHING_TOLD = "No row of it was told."
_SINGLE = 2e-7  # relative; what single precision loses
_MOST_ROUNDING = 0.05  # of an input's deviation; coarser inputs could move the audit's answer
_FIXED_ROUNDING = 1e-4  # relative, for outputs and for inputs that do not vary

log = logging.getLogger("distrare")


def tell(out: str | os.PathLike[str], table: Any) -> int:
    """Give a run with an `Offline` score the outputs of some of its pending calls.

    Parameters
    ----------
    out : path or URI
        The run's folder.
    table : DataFrame, Arrow table, dict of columns, or path
        With the columns ``id``, and ``score`` or one for each output. The rows may be any of the
        pending ones, in any order. An empty output, or text under ``error``, is a failed call. Any
        columns of inputs are checked. A file may be CSV, Parquet, Arrow or .xlsx.

    Returns
    -------
    int
        The calls of the round that are still pending. At 0, repeat the call of the verb.

    Raises
    ------
    InputError
        For an id that is unknown, that was told before with other outputs, or whose inputs differ
        by more than rounding. No row of the table is then told.

    Examples
    --------
    >>> tell("runs/a", "finished.csv")  # doctest: +SKIP
    0
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out must be a folder or a URI, not {out!r:.80}.")
    requests = Requests(folder := Folder(os.fspath(out)))
    if not requests.asked:
        raise InputError(
            f"No run in {folder.name} has asked for calls. Only one with an Offline score does."
        )
    layouts = requests.layouts.values()
    wanted = ["id", *(title for own in layouts for title in (*own.titles, *own.outputs.values()))]
    rows, fresh = records(table, wanted, "The table"), dict[int, Told]()
    asked = [_request(rows, i, text, requests) for i, text in enumerate(rows.texts("id"))]
    errors = rows.errors()
    for measure in dict.fromkeys(request.measure for request in asked):
        layout = requests.layouts[measure]
        outputs = {name: rows.output(title) for name, title in layout.outputs.items()}
        inputs = {k: rows.numbers(title) for k, title in enumerate(layout.titles) if title in rows}
        for i, request in enumerate(asked):
            if request.measure != measure:
                continue
            _check_inputs(rows, i, request, layout, inputs)
            own = {name: np.asarray(column[i]).tolist() for name, column in outputs.items()}
            told = Told(own, as_recorded(errors[i]) or None)
            before = fresh.get(request.id) or requests.told.get(request.id)
            if not before or _mends(before, told, layout):
                fresh[request.id] = told
            elif not (
                _agree(before, told, layout)
                or (request.id in fresh and _mends(told, before, layout))
            ):
                raise rows.error(
                    f"the id {request.id} was told before as {_shown(before)}, and is now "
                    f"{_shown(told)}. Leave that row out. {_NOTHING_TOLD}",
                    i,
                )
    if fresh:
        _check_shapes(rows, requests, fresh)
        requests.add(fresh)
    if failed := sum(told.failed for told in fresh.values()):
        log.warning("%d of the %d calls in %s were told as failed.", failed, len(rows), rows.name)
    return len(requests.pending)


def _check_shapes(rows: Records, requests: Requests, fresh: dict[int, Told]) -> None:
    """A number that is not finite may stand for any array."""
    known: dict[tuple[str, str], tuple[int, tuple[int, ...]]] = {}
    for own, told in (requests.told | fresh).items():
        for name, value in () if told.error else told.outputs.items():
            if not (shape := np.shape(value) * (np.size(value) != 1)) and not np.isfinite(value):
                continue
            first, usual = known.setdefault((requests.asked[own].measure, name), (own, shape))
            if shape != (usual if name else ()):
                other = f"the id {first} has {usual}" if name else "one number is due"
                raise rows.error(
                    f"the id {own} has an output {name or 'score'!r} of the shape {shape}, where "
                    f"{other}. Tell the one that is wrong again. {_NOTHING_TOLD}"
                )


def _request(rows: Records, i: int, text: str, requests: Requests) -> Request:
    digits = re.sub(r"(?<=\d)[,.' \u2019](?=\d{3}(?!\d|[eE]))", "", text.removeprefix("'"), count=1)
    for spelled in (text, digits):
        try:
            if (own := float(spelled.replace(",", "."))).is_integer():
                return requests.asked[int(own)]
        except (KeyError, ValueError):
            continue
    ids = [*requests.asked]
    raise rows.error(
        f"the id {text!r:.40} is unknown: the run in {requests.folder.name} has asked for {ids[0]} "
        f"to {ids[-1]}. Check that these are its calls. {_NOTHING_TOLD}",
        i,
    )


def _check_inputs(
    rows: Records, i: int, request: Request, layout: Layout, inputs: dict[int, Floats]
) -> None:
    if request.point is None:
        return
    for k, column in inputs.items():
        given, asked = float(column[i]), float(request.point[k])
        most = _MOST_ROUNDING * layout.spreads[k] or _FIXED_ROUNDING * abs(asked)
        if not (math.isnan(given) or _is_rounded(given, asked, most)):
            raise rows.error(
                f"the id {request.id} has {layout.titles[k]}={given!r}, but was asked for "
                f"{asked!r}. Its inputs were edited or rounded too far, or the ids are out of "
                f"step with the rows. {_NOTHING_TOLD}",
                i,
            )


def _is_rounded(given: float, exact: float, most: float) -> bool:
    gap = abs(given - exact)
    if given == exact or not math.isfinite(gap):
        return given == exact
    return gap <= min(last_digit(given) + _SINGLE * abs(exact), max(most, 1e-12 * abs(exact)))


def _mends(before: Told, now: Told, layout: Layout) -> bool:
    """Whether it gives what the call lacked, or puts an array of another shape right."""
    if before.failed or now.failed:
        return not now.failed
    pairs = [(before.outputs.get(name, math.nan), own) for name, own in now.outputs.items()]
    reshaped = any(np.ndim(old) and np.shape(old) != np.shape(new) for old, new in pairs)
    filled = any(np.isnan(old).any() and not np.isnan(new).any() for old, new in pairs)
    return reshaped or (filled and _agree(before, now, layout))


def _agree(before: Told, now: Told, layout: Layout) -> bool:
    """Wherever there was a number. A spreadsheet may since have rounded it."""
    if before.failed or now.failed:
        return before.failed
    for name, tolerance in layout.tolerances.items():
        old, new = np.ravel(before.outputs.get(name, math.nan)), np.ravel(now.outputs[name])
        same = len(old) == len(new) and all(
            _is_rounded(b, a, _FIXED_ROUNDING * abs(a)) or abs(a - b) <= tolerance
            for a, b in zip(old.tolist(), new.tolist(), strict=True)
        )
        if not (same or np.isnan(old).any()):
            return False
    return True


def _shown(told: Told) -> str:
    outputs = told.outputs.get("", told.outputs)
    return "a failed call" if told.failed else f"{outputs!r:.120}"
