"""Counts right and false statuses on planted convex problems in mixed units."""

import argparse
import functools

import common
import numpy as np
import planted

from augpdg_jax._plan import placement

KINDS = {
    "feasible": functools.partial(planted.draw, feasible=True),
    "infeasible": functools.partial(planted.draw, feasible=False),
    "narrow gap": planted.facing,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=planted.WITHIN, default="float64")
    parser.add_argument(
        "--as-accelerator", action="store_true", help="give a CPU the plan of an accelerator"
    )
    options = parser.parse_args()
    if options.as_accelerator:
        placement.is_accelerator = lambda device: True
    common.header()
    rows = []
    for name, draw in KINDS.items():
        for curved in (False, True):
            sample = draw(options.count // 2, options.seed, curved).in_dtype(options.dtype)
            solution = sample.solve()
            right, false = planted.verdicts(sample, solution)
            kind = name, "balls too" if curved else "planes"
            counts = len(right), right.sum(), np.sum(~right & ~false), false.sum()
            rows.append([*kind, *(f"{n:,}" for n in counts), f"{np.median(solution.steps):g}"])
    common.table(
        ["kind", "constraints", "problems", "right", "failed", "false", "median steps"], rows
    )
