"""Runs each tutorial's code, and keeps the pictures that it saves."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

if __name__ == "__main__":
    for page in sorted((Path(__file__).resolve().parent / "tutorials").glob("*.md")):
        code = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(code), {"__name__": "__main__"})
            for picture in Path().glob("*.png"):
                shutil.copy(picture, page.parent)
