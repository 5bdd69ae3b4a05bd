"""Squared error times CPU time on black boxes, beside OpenTURNS at 10,000 samples a level."""

import argparse

from scipy import stats

from benchmarks.peer import CROSS_ENTROPY, SUBSET, in_turn, ours, theirs
from benchmarks.reference import CASES, PEER


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--screening-seeds", type=int, default=2)
    given = parser.parse_args(arguments)
    print("| Problem | Error | CPU s | Peer's best | Its error | Its CPU s | Cost ratio |")
    print("|---" * 7 + "|")
    ratios = []
    for name in PEER:
        case, peers = CASES[name], {m: theirs(name, m, 10_000) for m in (SUBSET, CROSS_ENTROPY)}
        # A few seeds rule out a method that is ten times behind; the rest get them all.
        rough = in_turn([*peers.values()], case.log_truth, given.screening_seeds)
        sound = {m: own for m, own in zip(peers, rough, strict=True) if own.squared_error < 0.9}
        least = min(own.cost for own in sound.values())
        close = [method for method, own in sound.items() if own.cost < 10 * least]
        runs = [ours(case, max_evaluations=200_000), *map(peers.get, close)]
        mine, *full = in_turn(runs, case.log_truth, given.seeds)
        method, peer = min(zip(close, full, strict=True), key=lambda pair: pair[1].cost)
        ratios.append(peer.cost / mine.cost)
        print(
            f"| {name} | {mine.squared_error**0.5:.2%} | {mine.seconds:.2f} | {method} "
            f"| {peer.squared_error**0.5:.1%} | {peer.seconds:.2f} | {ratios[-1]:.1f} |",
            flush=True,
        )
    print(f"\nGeometric mean of the ratios: {stats.gmean(ratios):.0f}")


if __name__ == "__main__":
    main()
