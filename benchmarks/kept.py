"""Lets a long benchmark stop and go on. Set ``DISTRARE_KEEP`` to a folder, new for each commit."""

import hashlib
import json
import os
from pathlib import Path


def kept(function, *arguments):
    """A run's row of numbers, from the folder if an earlier command finished that run."""
    if not (folder := os.environ.get("DISTRARE_KEEP")):
        return function(*arguments)
    key = repr((Path(function.__code__.co_filename).stem, function.__name__, arguments))
    path = Path(folder, hashlib.sha256(key.encode()).hexdigest()[:24])
    if not path.exists():
        row = json.dumps([float(number) for number in function(*arguments)])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(row)
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())
