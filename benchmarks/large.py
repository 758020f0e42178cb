"""Times single large sparse problems, with default settings, beside PIQP, Clarabel and IPOPT."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import checks
import common
import jax
import numpy as np
import peers
import problem_sets
import symbolic
from families import Family
from families.control import masses
from families.heating import heating
from families.power import ac_power_flow
from problem_sets import Entry
from reliability import as_answer, judge

import augpdg_jax as ap

# A problem is given by its family and the argument that sets its size.
PROBLEMS: dict[str, list[tuple[Callable[..., Family], Any]]] = {
    "power": [(ac_power_flow, "case118"), (ac_power_flow, "case300")],
    "horizon": [(masses, 500), (masses, 5000)],
    "stencil": [(heating, 224)],
}
PARTS = "qp", *PROBLEMS
SOLVERS = "augpdg-jax, first call", "augpdg-jax, second call", "PIQP", "Clarabel"


def quadratic_program(entry: Entry) -> list[tuple[float, str]]:
    """Returns the seconds and the verdict of each of `SOLVERS`."""
    calls = [common.once(lambda: ap.solve(entry.problem, entry.x0)) for _ in range(2)]
    answers = [as_answer(call.result, call.seconds) for call in calls]
    answers += [peers.piqp_once(entry.quadratic), peers.clarabel_once(entry.conic, max_threads=1)]
    verdicts = [judge(entry, answer).verdict for answer in answers]
    jax.clear_caches()
    return [(answer.seconds, word) for answer, word in zip(answers, verdicts, strict=True)]


def quadratic_programs(entries: list[Entry], each: bool) -> None:
    results = [quadratic_program(entry) for entry in entries]
    if each:
        rows = [
            [entry.name, f"{entry.x0.size:,}", *(f"{t:.3f} s, {word}" for t, word in result)]
            for entry, result in zip(entries, results, strict=True)
        ]
        common.table(["problem", "variables", *SOLVERS], rows)
    kinds, rows = ("solved", "other", "failed", "false"), []
    for solver, column in zip(SOLVERS, zip(*results, strict=True), strict=True):
        seconds, words = zip(*column, strict=True)
        times = f"{sum(seconds):.2f}", f"{max(seconds):.2f}"
        rows.append([solver, *times, len(entries), *map(words.count, kinds)])
    common.table(["solver", "summed, s", "slowest, s", "problems", *kinds], rows)


def one_problem(build: Callable[..., Family], size: Any) -> list[str]:
    """Our answer is right if it passes `checks.ours`, against the peer's objective."""
    family = build(1, size)
    x0, params = family.start(0), family.params[0]
    first, second = (common.once(lambda: ap.solve(family.problem, x0, params)) for _ in range(2))
    memory = common.peak_gigabytes()  # The memory is read before the peer adds to it.

    quadratic = family.kind == "quadratic"
    name, set_up = ("PIQP", peers.piqp_single) if quadratic else ("IPOPT", peers.ipopt)
    run = set_up(family, symbolic.translate(family), 1)
    peer = min((run()[0] for _ in range(1 if quadratic else 2)), key=lambda a: a.seconds)
    optima = checks.assess(family, peer.x[None])[0] if peer.success else np.zeros(0)
    tally = checks.ours(family, jax.tree.map(lambda a: a[None], second.result), optima)
    return [
        f"`{build.__name__}`, {size}",
        f"{x0.size:,}",
        f"{int(second.result.steps)}",
        f"{first.seconds:.1f}",
        f"{second.seconds:.3f}",
        f"{memory:.2f}",
        "yes" if tally.right else "no" if tally.wrong else "another minimum",
        f"{name} {peer.seconds:.3f}" + ("" if peer.success else ", failed"),
        f"{second.seconds / peer.seconds:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--qp", type=Path, metavar="FOLDER", help="Maros and Meszaros's .mat files")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only these of those files")
    parser.add_argument("--each", action="store_true", help="print a row for each of those files")
    options = parser.parse_args()
    parts = options.parts or (PARTS if options.qp else list(PROBLEMS))
    names = list(problem_sets.references("maros_meszaros_sparse"))
    if unknown := (set(parts) - set(PARTS)) | (set(options.only or ()) - set(names)):
        parser.error(f"no such part or problem: {sorted(unknown)}")
    entries = []
    if "qp" in parts:
        if not options.qp:
            parser.error("the part qp needs --qp FOLDER")
        try:
            entries = problem_sets.maros_meszaros(options.qp, options.only or names, sparse=True)
        except ValueError as error:
            parser.error(str(error))

    chosen = [problem for part in parts for problem in PROBLEMS.get(part, ())]
    rows = [common.isolated(one_problem, *problem) for problem in chosen]
    common.header()
    if rows:
        ours = "steps", "first call, s", "second call, s", "peak GB", "right"
        common.table(["problem", "variables", *ours, "peer, s", "second call over peer"], rows)
    if entries:
        quadratic_programs(entries, options.each)


if __name__ == "__main__":
    main()
