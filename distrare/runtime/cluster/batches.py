"""The worker actor's side: running a batch of blocks."""

import pickle
import time
from dataclasses import dataclass, field
from typing import Any

from distrare.methods.worker import Worker
from distrare.model.context import Usage
from distrare.model.pickling import dumps
from distrare.runtime.cluster.compiling import report_to
from distrare.runtime.cluster.shipping import portable, unpack
from distrare.runtime.executor import one_blas_thread, wake_numba
from distrare.runtime.testimony import probe_score


@dataclass
class Reply:
    """The outcomes of a batch's first blocks. `error` is that of the block after them."""

    outcomes: list[tuple[Any, Usage]] = field(default_factory=list)
    error: Exception | None = None
    seconds: float = 0.0


class BatchWorker:
    """The object inside a worker actor."""

    def __init__(self, setting: dict[str, Any]) -> None:
        self.problem = unpack(setting["run"]).problem
        self.worker: Worker | None = None
        self.releases = 0
        one_blas_thread()  # for the life of the process
        wake_numba()
        report_to(setting["coordinator"])

    def testify(self, repeats: int, rounds: int) -> bytes:
        return dumps(probe_score(self.problem, repeats, rounds))

    def run(self, batch: bytes, entropy: int, releases: int, seconds: float) -> bytes:
        """Run blocks for about `seconds` at most; the coordinator hands out the rest again."""
        if self.worker is None or releases != self.releases:
            self.worker, self.releases = Worker(self.problem, entropy), releases
        reply, began = Reply(), time.monotonic()
        try:
            for outcome in self.worker.map(pickle.loads(batch), lambda: None):
                reply.outcomes.append(outcome)
                reply.seconds = time.monotonic() - began
                if reply.seconds > seconds:
                    break
        except Exception as error:
            reply.error = portable(error)
        self.worker.paid.clear()
        return dumps(reply)
