"""Times `solve_batch` beside its peers, and checks the answers. A family has a fresh process."""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import batched_peers
import checks
import common
import figure
import jax
import numpy as np
import peers
import symbolic
from families import FAMILIES, Family

import augpdg_jax as ap

OURS = "augpdg-jax"
LANES = dict.fromkeys(FAMILIES, 4096)
LANES |= {"section4": 16_384, "masses": 2048, "cart_pole": 2048, "obstacles": 2048}
SAMPLE = 64  # A peer that takes one problem at a time solves this many of the first lanes.
BATCH = 256  # A batched peer solves this many, and as many are compared with the reference.
SINGLES = 16  # This many lanes are also timed through `solve`, one at a time.
ROUNDS = 20
PATIENCE = 5.0  # A solver takes no further round once it has used this many seconds.


class Row(NamedTuple):
    seconds: float  # This is the time of one problem.
    cores: float
    tally: checks.Tally


class Report(NamedTuple):
    rows: dict[str, Row]
    latency: list[str]


def peers_of(family: Family, program: symbolic.Program) -> dict[str, peers.Run]:
    """Sets up every peer that applies to the family."""
    looped: dict[str, Any] = {"IPOPT": peers.ipopt}
    batched: dict[str, Any] = {"POUNCE": batched_peers.pounce_batch}
    if family.stages:
        looped["fatrop"] = peers.fatrop
    if family.kind == "quadratic":
        looped |= {"PIQP": peers.piqp_updated, "DAQP": peers.daqp_updated}
    if family.conic:
        looped["Clarabel"] = peers.clarabel_direct
    if family.kind == "quadratic" or family.conic:
        batched["Moreau"] = batched_peers.moreau_batch
    return {
        name: set_up(family, program, min(count, len(family.params)))
        for chosen, count in ((looped, SAMPLE), (batched, BATCH))
        for name, set_up in chosen.items()
    }


def reference(family: Family, program: symbolic.Program, count: int) -> np.ndarray:
    """Finds every lane's optimal value by a closed form, or the first lanes' by IPOPT at 1e-10."""
    if family.exact is not None:
        return checks.assess(family, family.exact)[0]
    answers = peers.ipopt(family, program, count, tol=1e-10)()
    optima = checks.assess(family, np.array([answer.x for answer in answers]))[0]
    return np.where([answer.success for answer in answers], optima, np.nan)


def race(family: Family, runs: dict[str, peers.Run]) -> dict[str, common.Timing]:
    """Finds each solver's best time a problem. They take turns, so noise falls on all alike."""
    rounds: dict[str, list[common.Timing]] = {name: [] for name in (OURS, *runs)}
    for _ in range(ROUNDS):
        if sum(past.seconds * len(family.params) for past in rounds[OURS]) < PATIENCE:
            batch = common.once(family.solve)
            rounds[OURS].append(batch._replace(seconds=batch.seconds / len(family.params)))
        for name, run in runs.items():
            if sum(past.seconds * len(past.result) for past in rounds[name]) < PATIENCE:
                loop = common.once(run)
                cores = loop.result[0].cores or loop.cores
                rounds[name].append(common.Timing(_mean_seconds(loop.result), cores, loop.result))
    return {name: min(timings, key=lambda t: t.seconds) for name, timings in rounds.items()}


def _mean_seconds(answers: list[peers.Answer]) -> float:
    return float(np.mean([answer.seconds for answer in answers]))


def single(family: Family, ipopt: list[peers.Answer]) -> list[str]:
    """Times one jitted `solve`, beside IPOPT on the same lanes."""
    solve = jax.jit(lambda x0, params: ap.solve(family.problem, x0, params))
    lanes = [(family.start(k), family.params[k]) for k in range(min(SINGLES, len(ipopt)))]
    runs = common.best(*(lambda lane=lane: solve(*lane) for lane in lanes), repeats=3)
    mine, theirs = np.mean([run.seconds for run in runs]), _mean_seconds(ipopt[: len(lanes)])
    failed = sum(not run.result.success for run in runs)
    return [f"{1e3 * mine:.2f}" + (f" ({failed} failed)" if failed else ""), f"{1e3 * theirs:.2f}"]


def gradient(family: Family, batch_seconds: float) -> str:
    """Times the gradient of `sum(x**2)` by every lane's `params`, as a multiple of the solve."""

    def loss(params: jax.Array) -> jax.Array:
        return sum((a**2).sum() for a in jax.tree.leaves(family.solve(params).x))

    repeats = int(np.clip(PATIENCE / batch_seconds / 2, 1, ROUNDS))
    plain, both = common.best(family.solve, lambda: jax.grad(loss)(family.params), repeats=repeats)
    broken = np.sum(~np.isfinite(both.result).all(axis=1))
    return f"{both.seconds / plain.seconds:.2f}" + (f" ({broken} not finite)" if broken else "")


def measure(name: str, count: int) -> Report:
    family = FAMILIES[name](count)
    print(f"{name}, {count:,} lanes", file=sys.stderr)
    first = common.once(family.solve)
    program = symbolic.translate(family)
    optima = reference(family, program, min(BATCH, count))
    timings, rows = race(family, peers_of(family, program)), {}
    for solver, (seconds, cores, result) in timings.items():
        check = checks.ours if solver == OURS else checks.theirs
        rows[solver] = Row(seconds, cores, check(family, result, optima))
    if wrong := rows[OURS].tally.wrong:
        print(f"{name}: {len(wrong)} lanes unsolved or wrong, from {wrong[:10]}", file=sys.stderr)
    online = family.stages or name == "ac_power_flow"
    latency = [
        f"{program.x.numel()}",
        f"{np.median(first.result.steps):g}",
        f"{first.seconds:.1f}",
        *(single(family, timings["IPOPT"].result) if online else ["", ""]),
        gradient(family, count * rows[OURS].seconds),
    ]
    return Report(rows, latency)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=f"of {', '.join(FAMILIES)}")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="write a figure to this file")
    parser.add_argument("--lanes", type=int, help="the size of every batch, for a quick check")
    options = parser.parse_args()
    if unknown := set(options.names) - set(FAMILIES):
        parser.error(f"no such family: {sorted(unknown)}")
    if options.lanes is not None and options.lanes < 1:
        parser.error("--lanes must be at least 1")
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"no such folder: {options.plot.parent}")

    reports = {
        name: common.isolated(measure, name, options.lanes or LANES[name])
        for name in options.names or FAMILIES
    }
    common.header()  # This comes last, since a process that has started JAX holds a GPU's memory.
    common.table(
        ["family", "solver", "µs a problem", "time over ours", "cores", "right"],
        [
            [
                f"`{name}`",
                solver,
                f"{1e6 * row.seconds:,.1f}",
                f"{row.seconds / report.rows[OURS].seconds:.2f}",
                f"{row.cores:.1f}",
                row.tally,
            ]
            for name, report in reports.items()
            for solver, row in report.rows.items()
        ],
    )
    columns = "variables", "median steps", "first call, s", "one `solve`, ms", "IPOPT, ms"
    common.table(
        ["family", *columns, "`grad` over the batch"],
        [[f"`{name}`", *report.latency] for name, report in reports.items()],
    )
    if options.plot:
        marks = {
            name: {solver: (row.seconds, row.cores) for solver, row in report.rows.items()}
            for name, report in reports.items()
        }
        figure.draw(marks, options.plot)


if __name__ == "__main__":
    main()
