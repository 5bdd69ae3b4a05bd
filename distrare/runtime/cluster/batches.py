"""The worker actor's side: running a batch of blocks."""

import pickle
import time
import uuid
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distrare.compiled.jit import WATCHERS
from distrare.methods.worker import Worker
from distrare.model.calls import Call
from distrare.model.context import Usage
from distrare.model.pickling import dumps
from distrare.runtime.cluster.messages import COMPILING, tell
from distrare.runtime.cluster.shipping import portable, unpack
from distrare.runtime.executor import one_blas_thread, wake_numba
from distrare.runtime.testimony import probe_score

_REPORT_SECONDS = 1.0


@dataclass
class Reply:
    """The outcomes of a batch's first blocks. The one after them `paid`, and met an `error`."""

    outcomes: list[tuple[Any, Usage]] = field(default_factory=list)
    error: Exception | None = None
    paid: list[Call] = field(default_factory=list)
    seconds: float = 0.0


class BatchWorker:
    """The object inside a worker actor."""

    def __init__(self, setting: dict[str, Any]) -> None:
        self.problem = unpack(setting["run"]).problem
        self.worker: Worker | None = None
        self.releases = 0
        one_blas_thread()  # for the life of the process
        wake_numba()
        self.tell = partial(tell, setting["coordinator"])
        WATCHERS.append(partial(self.tell, COMPILING, uuid.uuid4().hex))  # not charged to max_time

    def testify(self, repeats: int, rounds: int) -> bytes:
        return dumps(probe_score(self.problem, repeats, rounds))

    def run(
        self, batch: bytes, paid: bytes, ticket: int, entropy: int, releases: int, seconds: float
    ) -> bytes:
        """Run blocks for about `seconds` at most; the coordinator hands out the rest again.

        A block that takes longer reports its calls as it goes, so that they outlive this worker.
        """
        worker = self.worker = self.worker or Worker(self.problem, entropy)
        if releases != self.releases:
            worker.release()
        for key, answer in pickle.loads(paid):
            worker.paid.put(key, answer)
        blocks, self.releases = pickle.loads(batch), releases
        reply, began = Reply(), time.monotonic()
        pause = max(seconds, _REPORT_SECONDS)
        due, told = began + pause, 0

        def under_way() -> list[Call]:
            return worker.under_way.get(blocks[len(reply.outcomes)].key, [])

        def report() -> None:
            nonlocal due, told
            if time.monotonic() > due and len(calls := under_way()) > told:
                self.tell(ticket, len(reply.outcomes), calls)
                due, told = time.monotonic() + pause, len(calls)

        try:
            for outcome in worker.map(blocks, report):
                reply.outcomes.append(outcome)
                reply.seconds = time.monotonic() - began
                if reply.seconds > seconds:
                    break
        except Exception as error:
            reply.error, reply.paid = portable(error), under_way()
        worker.under_way.clear()
        return dumps(reply)
