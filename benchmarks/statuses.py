"""Counts right and false statuses on planted convex problems in mixed units."""

import argparse
import functools

import common
import numpy as np
import planted

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    common.header()
    rows = []
    kinds = {
        "feasible": functools.partial(planted.draw, feasible=True),
        "infeasible": functools.partial(planted.draw, feasible=False),
        "narrow gap": planted.facing,
    }
    for name, draw in kinds.items():
        for curved in (False, True):
            sample = draw(options.count // 2, options.seed, curved)
            solution = sample.solve()
            right, false = planted.verdicts(sample, solution)
            kind = name, "balls too" if curved else "planes"
            counts = len(right), right.sum(), np.sum(~right & ~false), false.sum()
            rows.append([*kind, *(f"{n:,}" for n in counts), f"{np.median(solution.steps):g}"])
    common.table(
        ["kind", "constraints", "problems", "right", "failed", "false", "median steps"], rows
    )
