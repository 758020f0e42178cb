"""Times `solve_batch` beside its peers on three families, and checks every answer."""

import argparse
from pathlib import Path

import common
import families
import numpy as np
import peers
from common import Timing
from families import Family
from matplotlib.figure import Figure

OURS = "augpdg-jax"
# Each slower peer, and how many of a family's instances it gets.
PEERS = {
    "jaddle": (peers.with_jaddle, 512),
    "IPOPT": (peers.with_ipopt, 128),
    "SLSQP": (peers.with_slsqp, 128),
}


def right(family: Family, answers: np.ndarray, optima: np.ndarray) -> np.ndarray:
    """Whether each is feasible to 1e-6, with an objective within 1e-6 of the reference."""
    verdicts = []
    for x, params, optimum in zip(answers, family.params, optima, strict=False):
        value, inequalities, equalities = family.algebra(x, params, np.dot)
        violation = np.hstack([family.lower - x, *inequalities, *map(np.abs, equalities)]).max()
        verdicts.append(max(violation, abs(value - optimum) / max(1, abs(optimum))) <= 1e-6)
    return np.array(verdicts)


def measure(family: Family) -> dict[str, Timing]:
    """Each solver's time a problem, with its verdicts."""
    count = len(family.params)
    family.solve()
    contenders = {
        OURS: lambda: common.once(family.solve),
        "Clarabel": lambda: peers.with_clarabel(family, 1024),
    }
    if family.name == "Section 4":
        contenders["Clarabel, CVXPY's form"] = lambda: peers.with_cvxpy(family, 256)
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(9)]
    runs = {
        name: min((r[name] for r in rounds), key=lambda run: run.seconds) for name in contenders
    }
    ours = runs[OURS]
    assert ours.result.success.all(), ours.result
    answers = families.flat(ours.result.x)
    if family.exact is not None:
        assert np.abs(answers - family.exact).max() < 1e-6
    reference = peers.with_clarabel(family, count).result if family.exact is None else family.exact
    pairs = zip(reference, family.params, strict=True)
    optima = np.array([family.algebra(x, params, np.dot)[0] for x, params in pairs])

    runs[OURS] = Timing(ours.seconds / count, ours.cores, answers)
    runs |= {name: solve(family, sample) for name, (solve, sample) in PEERS.items()}
    return {
        name: run._replace(result=right(family, run.result, optima)) for name, run in runs.items()
    }


def plot(results: dict[str, dict[str, Timing]], file: Path) -> None:
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    panels = figure.subplots(1, len(results), sharex=True, sharey=True)
    for ax, (name, runs) in zip(panels, results.items(), strict=True):
        colours = ["#D55E00" if solver == OURS else "#0072B2" for solver in runs]
        bars = ax.barh(list(runs), [1e6 * run.seconds for run in runs.values()], color=colours)
        ax.bar_label(bars, fmt="{:,.0f}", padding=2)
        ax.set(title=name, xscale="log", xlim=(3, 3e5), xlabel="microseconds a problem")
    panels[0].invert_yaxis()
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="write a figure to this file")
    options = parser.parse_args()
    common.header()
    chosen = families.section4(16_384), families.portfolio(4096), families.control(4096)
    results = {family.name: measure(family) for family in chosen}
    common.table(
        ["family", "solver", "µs a problem", "time over ours", "cores", "right"],
        [
            [
                name,
                solver,
                f"{1e6 * run.seconds:,.1f}",
                f"{run.seconds / runs[OURS].seconds:.1f}",
                f"{run.cores:.1f}",
                f"{run.result.sum()}/{len(run.result)}",
            ]
            for name, runs in results.items()
            for solver, run in runs.items()
        ],
    )
    if options.plot:
        plot(results, options.plot)
