"""Run every benchmark in turn, or with ``--quick`` the gate for a change.

Each benchmark is also a command: ``python -m benchmarks.NAME``.
"""

import subprocess
import sys
from pathlib import Path

from benchmarks import quick

if "--quick" in sys.argv:
    sys.exit(quick.main([word for word in sys.argv[1:] if word != "--quick"]))
if sys.argv[1:]:
    sys.exit(f"Usage: python -m benchmarks [--quick [--help]]\n\n{__doc__}")
for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    if '__name__ == "__main__"' in path.read_text():
        print(f"\n## {path.stem}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{path.stem}"], check=True)
