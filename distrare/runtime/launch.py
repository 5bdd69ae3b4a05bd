"""From a verb's call to its result: where the run happens, and where it is stored."""

import os
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from distrare.methods.protocol import Goal, Method, Problem
from distrare.results.base import Result
from distrare.results.tables import from_tables, to_tables
from distrare.runtime.coordinator import Coordinator, Run
from distrare.runtime.worker import Worker


@dataclass(frozen=True)
class Options:
    """The checked keywords that every verb takes. `entropy` is None for ``rng=None``."""

    goal: Goal
    entropy: int | None
    workers: int | None
    address: str | None
    out: str | None
    progress: bool | None


def launch(problem: Problem, method: Method, options: Options) -> Result:  # type: ignore[type-arg]
    """Run a method on a problem."""
    entropy = int.from_bytes(os.urandom(16)) if options.entropy is None else options.entropy
    result = Coordinator(
        Run(problem, method, options.goal, entropy), Worker(problem, entropy)
    ).run()
    if options.out:
        Path(options.out).mkdir(parents=True, exist_ok=True)
        for name, table in to_tables(result).items():
            with pa.ipc.new_file(f"{options.out}/{name}.arrow", table.schema) as writer:
                writer.write_table(table)
    return result


def load(out: str | os.PathLike[str]) -> Result:
    """The result stored in a run folder."""
    return from_tables(lambda name: pa.ipc.open_file(f"{out}/{name}.arrow").read_all())
