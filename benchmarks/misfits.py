"""Slow scores that a surrogate fits badly: the real error here, and at the first release."""

import argparse

import numpy as np

from benchmarks.quick import REAL, RELEASE, ROOT, WARNED, Version, checked_out, measured

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    print(
        f"| Problem | Calls | Error | Warned | Error at {RELEASE} | Warned |\n" + "|---" * 6 + "|"
    )
    with checked_out(RELEASE) as other, Version(ROOT.resolve()) as a, Version(other) as b:
        for section in ("2,000 calls", "10,000 calls"):
            for name, runs in measured([a, b], section, seeds).items():
                errors = np.sqrt((np.nan_to_num(runs[..., REAL], nan=1) ** 2).mean(axis=1))
                shares = zip(errors, runs[..., WARNED].mean(axis=1), strict=True)
                cells = " | ".join(f"{error:.1%} | {warned:.0%}" for error, warned in shares)
                print(f"| {name} | {section.split()[0]} | {cells} |", flush=True)
