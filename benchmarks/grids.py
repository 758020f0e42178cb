"""Times one optimal power flow on each of some real networks, beside IPOPT."""

import argparse
from pathlib import Path

import checks
import common
import numpy as np
import peers
import symbolic
from families import grid

import augpdg_jax as ap


def one_network(tables: dict[str, np.ndarray]) -> list[str]:
    family = grid.grid(tables)
    x0, demand = family.x0[0], family.params[0]
    first = common.once(lambda: ap.solve(family.problem, x0, demand))
    ipopt = peers.ipopt_solver(family, symbolic.translate(family))
    later, timed = common.best(
        lambda: ap.solve(family.problem, x0, demand), lambda: ipopt(x0, demand), repeats=2
    )
    found, peer = later.result, timed.result
    (ours,), (violation,) = checks.assess(family, np.asarray(found.x)[None])
    (theirs,), _ = checks.assess(family, peer.x[None])
    right = found.success and violation <= checks.WITHIN
    right = right and (not peer.success or ours <= theirs + checks.WITHIN * abs(theirs))
    return [
        f"{x0.size:,}",
        "yes" if right else "no",
        f"{int(found.steps)}",
        f"{peer.steps}" + ("" if peer.success else ", failed"),
        f"{first.seconds:.1f}",
        f"{later.seconds:.3f}",
        f"{peer.seconds:.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="PGLib-OPF's .m files")
    try:
        cases = [(file.stem, grid.read(file)) for file in parser.parse_args().files]
    except ValueError as error:
        parser.error(str(error))
    cases.sort(key=lambda case: len(case[1]["bus"]))
    rows = [
        [f"`{name.removeprefix('pglib_opf_')}`", *common.isolated(one_network, tables)]
        for name, tables in cases
    ]
    common.header()
    times = "first call, s", "later call, s", "IPOPT, s"
    common.table(["network", "variables", "right", "steps", "IPOPT's", *times], rows)


if __name__ == "__main__":
    main()
