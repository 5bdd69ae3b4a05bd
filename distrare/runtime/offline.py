"""Running a method on a score that the user evaluates.

Blocks are pure, so a round is simply run again at each call of the verb. Its blocks get the answers
that have been told, and the calls that they still lack are what the run waits for.
"""

import csv
import hashlib
import io
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Array, Floats
from distrare.errors import RunError
from distrare.methods.protocol import Block
from distrare.methods.worker import Poll, Worker
from distrare.model.call_table import INPUT, LABEL, OUTPUT, OWN, label_title, titles
from distrare.model.calling import Failed
from distrare.model.calls import SCORE, Labels
from distrare.model.context import Usage
from distrare.model.model import Model
from distrare.model.scoring import Caller
from distrare.model.solver import SEED, Offline, Pending
from distrare.results.base import Result, Status
from distrare.runtime.journal import Journal
from distrare.runtime.requests import Layout, Request, Requests
from distrare.runtime.stored import publish

LISTING = "pending.csv"

_FIRST_IDS = range(100_000, 900_000)  # six digits survive a spreadsheet, and C's %g
_SPREAD_DRAWS = 32
_FORMULA = re.compile(r"""(^|(?<=[,;\t\r\n]))(?=[\s"]*[=+\-@])""")  # wherever a cell may begin

log = logging.getLogger("distrare")


class OfflineWorker(Worker):
    """An `Executor` whose `map` raises `Pending` once it has seen all that a round lacks."""

    def __init__(self, problem: Any, journal: Journal) -> None:
        super().__init__(problem, journal.checkpoint.entropy)
        self.journal, self.requests, self.told = journal, Requests(journal.folder), self._answer
        self._untold = {request.id for request in self.requests.pending}
        self._tries: dict[bytes, list[Request]] = {}
        for request in self.requests.asked.values():
            self._tries.setdefault(request.digest, []).append(request)
        self._unmet = {own.digest: own for own in self.requests.asked.values() if own.open}
        self._round: set[int] = set()
        self._laid_out: set[str] = set()

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        waiting, self._round = False, set()
        for block in blocks:
            poll()
            try:
                outcome = self.run(block, poll)
            except Pending:
                waiting = True
            else:
                if not waiting:
                    yield outcome
        if waiting:
            raise Pending

    def concluded(self, result: Result) -> Result:
        """Store which calls are due, if any are, and give the result their list."""
        journal, requests, waiting = self.journal, self.requests, result.status == Status.WAITING
        if not waiting and (
            journal.failure or not any(own.open for own in requests.asked.values())
        ):
            return result
        for request in requests.asked.values():
            request.open = waiting and request.id in self._round
        try:
            if journal.failure:
                raise journal.failure
            journal.claim()
            self._list(pending := self._pending() if waiting else None)
            if pending is None:
                return result
            count, place = len(pending), f"{journal.folder.name.rstrip('/')}/{LISTING}"
            line = f"{count:,} call{'s' * (count > 1)}, listed in {place}"
            result = replace(result, pending=pending, details=result.details | {"pending": line})
            if not journal.result:
                publish(journal.folder, result, "")
        except OSError as error:
            if waiting:
                raise RunError(
                    f"The pending calls could not be stored in {journal.folder.name}: {error}. "
                    "Mend the storage and repeat the call."
                ) from None
        return result

    def _answer(self, caller: Caller, x: Array, seed: int | None) -> Any:
        """What a function would have returned."""
        model, labels, wanted = caller.model, caller.labels, [own.output for own in caller.limits]
        measure, numbers = str(dict(labels).get("", "")), [own for name, own in labels if name]
        values = model._inputs.values(x[None])[0]
        point = np.array([*numbers, *[seed] * (seed is not None), *values], float)
        if measure not in self._laid_out:
            self.requests.layouts[measure] = _layout(model, labels)
            self._laid_out.add(measure)
        digest = hashlib.sha256(measure.encode() + point.tobytes()).digest()[:16]
        if digest not in self._tries:
            self._tries[digest] = self._alike(measure, point)
        self._unmet.pop(digest, None)
        tries = self._tries[digest]
        answers = [self.requests.told.get(request.id) for request in tries]
        good = [told for told in answers if told and not told.lacks(wanted)]
        if not good and all(answers) and len(tries) <= model.retries:
            tries.append(self._asked(measure, digest, point))
            answers.append(None)
        self._round.add(tries[-1].id)
        if not (told := good[0] if good else answers[-1]):
            raise Pending
        if told.failed:
            cause, own = told.error or "no output was told", tries[-1].id
            trace = f"{cause}\nIt can be run again, and told under the same id.\n"
            raise Failed(f"failed, as was told for the id {own},", trace, cause)
        return told.outputs.get("", told.outputs)

    def _alike(self, measure: str, point: Floats) -> list[Request]:
        """Another machine may give the stored round's points other last digits."""
        slack = 1e-9 * np.minimum(np.abs(point), self.requests.layouts[measure].spreads)
        for request in self._unmet.values():
            own = request.point if request.measure == measure else None
            if own is not None and own.shape == point.shape and (abs(own - point) <= slack).all():
                return self._tries[self._unmet.pop(request.digest).digest]
        return []

    def _asked(self, measure: str, digest: bytes, point: Floats) -> Request:
        """Runs begin at different ids, so that one's results are not taken for another's."""
        asked, known = (
            self.requests.asked,
            np.array(self.journal.checkpoint.fingerprint, np.float32),
        )
        run = repr((self.entropy, self.journal.identity, known.tolist()))
        first = _FIRST_IDS[int.from_bytes(hashlib.sha256(run.encode()).digest()) % len(_FIRST_IDS)]
        own = next(reversed(asked), first - 1) + 1
        return asked.setdefault(own, Request(own, measure, digest, point))

    def _pending(self) -> pa.Table:
        tables, pending = [], self.requests.pending
        for measure in dict.fromkeys(request.measure for request in pending):
            own, layout = (
                [r for r in pending if r.measure == measure],
                self.requests.layouts[measure],
            )
            columns: dict[str, Any] = {"id": [request.id for request in own]}
            columns |= {"measure": [measure] * len(own)} if measure else {}
            points = np.array([request.point for request in own]).T
            for title, whole, values in zip(layout.titles, layout.whole, points, strict=True):
                columns[title] = values.astype(np.int64) if whole else values
            tables.append(pa.table(columns))
        return pa.concat_tables(tables, promote_options="permissive")

    def _list(self, pending: pa.Table | None) -> None:
        """A listing that was edited may be the only record of some outputs, so it is kept."""
        folder, requests = self.journal.folder, self.requests
        old, new = folder.read_bytes(LISTING), b"" if pending is None else _csv(pending)
        if old and self._untold and (own := hashlib.sha256(old).hexdigest()) != requests.listed:
            kept = folder.write_bytes(f"pending-{own[:8]}.csv", old)
            log.warning(
                "%s was edited, and is kept as %s. Tell it, if it has outputs.", LISTING, kept
            )
        requests.listed = hashlib.sha256(new).hexdigest()
        for file in () if new else (LISTING, "pending.arrow"):
            folder.remove(file)
        requests.save()
        if new and new != old:
            folder.write_bytes(LISTING, new)


def _layout(model: Model, labels: Labels) -> Layout:
    assert isinstance(model.score, Offline)
    inputs, names = model._inputs, model.score._names
    labelled = [label_title(name) for name, _ in labels if name] + [SEED] * model.noisy
    columns = [*((LABEL, n) for n in labelled), *((INPUT, n) for n in inputs.value_names)]
    taken = [(OWN, "id"), (OWN, "error"), *[(OWN, "measure")] * ("" in dict(labels))]
    shown = titles([*taken, *((OUTPUT, name) for name in names or [SCORE]), *columns])
    whole = np.full(inputs.width, inputs.integer and not inputs.fields)
    for argument in inputs.arguments:
        whole[argument.values] = argument.integer
    usual = inputs.values(inputs.pinned(_SPREAD_DRAWS, np.random.default_rng(0)))
    spreads = np.subtract(*np.quantile(usual, [0.84, 0.16], axis=0)) / 2
    return Layout(
        [shown[column] for column in columns],
        [name == SEED for name in labelled] + whole.tolist(),
        [0.0] * len(labelled) + spreads.tolist(),
        {name: shown[OUTPUT, name or SCORE] for name in names or [""]},
        {name: model._slack(name) for name in names or [""]},
    )


def _csv(table: pa.Table) -> bytes:
    """Every digit is kept, and an apostrophe keeps a spreadsheet from taking text for a formula."""
    rows = [table.column_names, *zip(*table.to_pydict().values(), strict=True)]
    csv.writer(file := io.StringIO(), lineterminator="\n").writerows(
        [_FORMULA.sub("'", cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return file.getvalue().encode()
