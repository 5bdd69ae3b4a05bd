"""Squared error times CPU time on black boxes, beside OpenTURNS at 10,000 samples a level."""

import argparse

from scipy import stats

from benchmarks.peer import CROSS_ENTROPY, SUBSET, ours, theirs
from benchmarks.reference import CASES, PEER


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--peer-seeds", type=int, default=100)
    parser.add_argument("--screening-seeds", type=int, default=5)
    given = parser.parse_args(arguments)
    print("| Problem | Error | CPU s | Peer's best | Its error | Its CPU s | Cost ratio |")
    print("|---" * 7 + "|")
    ratios = []
    for name in PEER:
        mine = ours(CASES[name], given.seeds, max_evaluations=200_000)
        # A few seeds rule out a method that is ten times behind; the rest get them all.
        rough = {m: theirs(name, m, 10_000, given.screening_seeds) for m in (SUBSET, CROSS_ENTROPY)}
        sound = {m: result for m, result in rough.items() if result.squared_error < 0.9}
        least = min(result.cost for result in sound.values())
        close = [method for method, result in sound.items() if result.cost < 10 * least]
        full = {method: theirs(name, method, 10_000, given.peer_seeds) for method in close}
        method, peer = min(full.items(), key=lambda item: item[1].cost)
        ratios.append(peer.cost / mine.cost)
        print(
            f"| {name} | {mine.squared_error**0.5:.2%} | {mine.seconds:.2f} | {method} "
            f"| {peer.squared_error**0.5:.1%} | {peer.seconds:.2f} | {ratios[-1]:.1f} |",
            flush=True,
        )
    print(f"\nGeometric mean of the ratios: {stats.gmean(ratios):.0f}")


if __name__ == "__main__":
    main()
