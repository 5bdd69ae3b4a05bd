"""Ending a tree of processes. As a script, it ends the trees of a parent that has died.

The script starts often and mostly waits, so it imports nothing before it has to.
"""

import os
import sys

_PASSES = 10  # a process may start another while its tree is being ended


def end_tree(leader: int, mark: str) -> None:
    """Kill a process, its descendants, its group, and all that have inherited the variable `mark`.

    One that has left both its parent and its group, as daemons do, is found by that variable.
    """
    import contextlib
    import signal

    import psutil

    for _ in range(_PASSES):
        found = {
            each
            for each in psutil.process_iter(["environ", "status"])
            if each.info["status"] != psutil.STATUS_ZOMBIE
            if each.pid == leader or mark in (each.info["environ"] or ())
        }
        for each in [*found]:
            with contextlib.suppress(psutil.Error):
                found.update(each.children(recursive=True))
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
        for each in found:
            with contextlib.suppress(psutil.Error):
                each.kill()
        if not found:
            return


def _watch() -> None:
    """A line gives a tree's mark, leader and folder; a mark alone says that it is done with."""
    if os.fork():  # Ray kills a dying worker's own children
        return
    trees = {}
    for line in sys.stdin.buffer:
        mark, *tree = os.fsdecode(line).removesuffix("\n").split(" ", 2)
        trees[mark] = tree
        if not tree:
            del trees[mark]
    sys.path[:] = sys.argv[1:]
    for mark, (leader, folder) in trees.items():
        import shutil

        end_tree(int(leader), mark)
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch()
