"""Run the commands of docs/benchmarks.md in turn, or with ``--quick`` the gate for a change.

What has finished is kept in build/benchmarks, or in the folder that ``DISTRARE_KEEP`` names. So a
run that is stopped goes on where it was. Remove the folder to measure afresh.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from benchmarks import quick

COMMAND = re.compile(r"`python -m (benchmarks\.[^`]+)`")


def commands():
    text = (quick.ROOT / "docs/benchmarks.md").read_text()
    return [*dict.fromkeys(" ".join(found.split()) for found in COMMAND.findall(text))]


def run_all(commands, folder):
    folder.mkdir(parents=True, exist_ok=True)
    environment = os.environ | {"DISTRARE_KEEP": str(folder / "runs")}
    for command in commands:
        print(f"\n## python -m {command}\n", flush=True)
        if not (path := folder / f"{re.sub(r'[^a-zA-Z0-9]+', '-', command)}.md").exists():
            words = [sys.executable, "-m", *shlex.split(command)]
            output = subprocess.check_output(words, env=environment, text=True)
            path.with_suffix(".part").write_text(output)
            path.with_suffix(".part").replace(path)
        print(path.read_text(), flush=True)


if __name__ == "__main__":
    if "--quick" in sys.argv:
        sys.exit(quick.main([word for word in sys.argv[1:] if word != "--quick"]))
    if sys.argv[1:]:
        sys.exit(f"Usage: python -m benchmarks [--quick [--help]]\n\n{__doc__}")
    commit = subprocess.check_output(["git", "describe", "--always", "--dirty"], text=True).strip()
    run_all(commands(), Path(os.environ.get("DISTRARE_KEEP") or f"build/benchmarks/{commit}"))
