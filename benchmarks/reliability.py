"""Counts the problems that default settings solve, beside IPOPT (CUTEst) or Clarabel (QPs)."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import casadi
import common
import jax
import numpy as np
import peers
import problem_sets
import symbolic
import workers
from problem_sets import Entry

import augpdg_jax as ap

OURS, MULTISTART = "augpdg-jax", "augpdg-jax, `multistart`"
QUADRATIC, CONVEX, NONCONVEX = "Maros-Meszaros", "convex CUTEst", "nonconvex CUTEst"
WIDER, REST = "wider CUTEst", "other small CUTEst"
# Each collection is given to these solvers. The last of them is the peer.
SOLVERS = {
    QUADRATIC: (OURS, "Clarabel"),
    CONVEX: (OURS, "IPOPT"),
    NONCONVEX: (OURS, MULTISTART, "IPOPT"),
    WIDER: (OURS, "IPOPT"),
    REST: (OURS, "IPOPT"),
}
VERDICTS = "solved", "other", "failed", "false"


class Case(NamedTuple):
    """A case holds what a worker needs to build a problem."""

    collection: str
    name: str
    variables: int
    source: dict[str, str] | Path  # This is a row of the references, or the folder of .mat files.

    @property
    def key(self) -> tuple[str, str]:
        """A name alone would not do, since some occur in two collections."""
        return self.collection, self.name


class Outcome(NamedTuple):
    verdict: str
    status: str
    steps: int | None = None
    excess: float = np.nan  # This is how far the objective is above the reference, relatively.
    violation: float = np.nan


# The outcomes are indexed by `Case.key`, and then by the solver's name.
Outcomes = dict[tuple[str, str], dict[str, Outcome]]


def _errors(entry: Entry, x: np.ndarray) -> tuple[float, float]:
    """Returns the objective's relative excess over the reference, and the largest violation."""
    (f,), g, h = map(np.asarray, jax.jit(entry.evaluate)(x))
    rows = np.hstack([g, np.abs(h)]) / entry.row_units
    violation = np.hstack([0, rows, entry.problem.lower - x, x - entry.problem.upper]).max()
    return float(f - entry.optimum) / max(1, abs(entry.optimum)), float(violation)


def judge(entry: Entry, answer: peers.Answer) -> Outcome:
    """A problem is solved if the solver says so and the answer is right to 1e-6.

    A feasible point below the reference is right unless the problem is convex. A success is false
    if it is violated, or on a convex problem suboptimal, by over 1e-4.
    """
    excess, violation = _errors(entry, answer.x)
    error = abs(excess) if entry.convex else excess
    if not answer.success:
        word = "false" if answer.infeasible and entry.convex else "failed"
    elif not np.isfinite([excess, violation]).all():
        word = "false"
    elif max(error, violation) <= 1e-6:
        word = "solved"
    else:
        word = "other" if max(error if entry.convex else 0, violation) <= 1e-4 else "false"
    return Outcome(word, answer.status, answer.steps, excess, violation)


def as_answer(solution: ap.Solution, seconds: float = np.nan) -> peers.Answer:
    """A claim that the problem is unbounded is counted with the claims that it is infeasible."""
    status = ap.Status(int(solution.status))
    return peers.Answer(
        seconds,
        np.asarray(solution.x),
        bool(solution.success),
        int(solution.steps),
        infeasible=status in (ap.Status.INFEASIBLE, ap.Status.UNBOUNDED),
        status=status.name,
    )


def _ipopt(entry: Entry) -> peers.Answer:
    program = symbolic.translate_function(entry.evaluate, entry.x0.size, 0)
    # A faulty translation must show as an error of this script, and not as IPOPT's wrong answer.
    translated = casadi.Function("translated", [program.x], list(program[2:]))(entry.x0)
    for theirs, original in zip(translated, jax.jit(entry.evaluate)(entry.x0), strict=True):
        if not np.allclose(theirs.full().ravel(), original, 1e-8, 1e-8, equal_nan=True):
            raise ValueError("the translation to CasADi differs from the problem at its start")
    bounds = np.asarray(entry.problem.lower), np.asarray(entry.problem.upper)
    return peers.ipopt_within(bounds, program)(entry.x0, np.zeros(0))


def attempt(job: tuple[Case, str]) -> Outcome:
    """Gives one problem to one solver. This runs in a worker."""
    case, solver = job
    if isinstance(case.source, Path):
        (entry,) = problem_sets.maros_meszaros(case.source, [case.name])
    else:
        entry = problem_sets.cutest(case.source)
    if solver == OURS:
        answer = as_answer(ap.solve(entry.problem, entry.x0))
    elif solver == MULTISTART:
        answer = as_answer(ap.multistart(entry.problem, entry.x0, key=jax.random.key(0)).best)
    elif solver == "IPOPT":
        answer = _ipopt(entry)
    else:
        answer = peers.clarabel_once(entry.conic, max_threads=1)
    return judge(entry, answer)


def run(cases: list[Case], processes: int, limit: float) -> Outcomes:
    # The largest problems go first, so that no worker is left with a long one at the end.
    ordered = sorted(cases, key=lambda case: -case.variables)
    jobs = [(case, solver) for case in ordered for solver in SOLVERS[case.collection]]
    outcomes: Outcomes = {case.key: {} for case in cases}
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(AUGPDG_JAX_CACHE=cache, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        results = workers.run(attempt, jobs, processes, limit)
        for done, ((case, solver), result) in enumerate(results, 1):
            lost = isinstance(result, workers.Lost)
            outcome = Outcome("failed", result.reason) if lost else result
            outcomes[case.key][solver] = outcome
            progress = f"{done}/{len(jobs)} {case.name}, {solver}"
            print(f"{progress}: {outcome.verdict} ({outcome.status})", file=sys.stderr, flush=True)
    return outcomes


def report_counts(cases: list[Case], outcomes: Outcomes) -> None:
    """Steps are compared only on the problems that both `solve` and the peer solve."""
    counts, sizes = [], []
    for collection, solvers in SOLVERS.items():
        members = [case for case in cases if case.collection == collection]
        if not members:
            continue
        results, pair = [outcomes[case.key] for case in members], (OURS, solvers[-1])
        both = [row for row in results if all(row[name].verdict == "solved" for name in pair)]
        for solver in solvers:
            words = [row[solver].verdict for row in results]
            steps = [row[solver].steps for row in both if solver in pair]
            effort = [f"{np.median(steps):g}", f"{sum(steps):,}"] if steps else ["", ""]
            counts.append([collection, solver, len(words), *map(words.count, VERDICTS), *effort])
        variables = [case.variables for case in members]
        sizes.append([collection, f"{np.median(variables):g}", f"{max(variables):,}", len(both)])
    columns = "collection", "solver", "problems", *VERDICTS, "median steps", "summed steps"
    common.table(columns, counts)
    common.table(["collection", "median variables", "most variables", "solved by both"], sizes)


def report_misses(cases: list[Case], outcomes: Outcomes) -> None:
    rows = []
    for case in cases:
        for solver in SOLVERS[case.collection]:
            word, status, steps, *errors = outcomes[case.key][solver]
            if word != "solved":
                figures = ["", "", ""] if steps is None else [steps, *(f"{e:.1e}" for e in errors)]
                rows.append([case.collection, case.name, solver, word, status, *figures])
    columns = "verdict", "status", "steps", "over the reference", "violation"
    if rows:
        common.table(["collection", "problem", "solver", *columns], rows)


def chosen_cases(options: argparse.Namespace) -> list[Case]:
    def rows(table: str, wanted: object) -> dict[str, dict[str, str]]:
        listed = problem_sets.references(table) if wanted else {}
        return {name: row for name, row in listed.items() if name in (options.only or listed)}

    entries = problem_sets.maros_meszaros(options.qp, list(rows("maros_meszaros", options.qp)))
    cases = [Case(QUADRATIC, entry.name, entry.x0.size, options.qp) for entry in entries]
    for name, row in rows("cutest", options.cutest).items():
        collection = CONVEX if row["convex"] == "true" else NONCONVEX
        cases.append(Case(collection, name, int(row["n"]), row))
    for collection, table in (WIDER, "cutest_wider"), (REST, "cutest_rest"):
        listed = rows(table, options.wider).items()
        cases += [Case(collection, name, int(row["n"]), row) for name, row in listed]
    if unknown := set(options.only or ()) - {case.name for case in cases}:
        raise ValueError(f"no such problem in the chosen collections: {sorted(unknown)}")
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cutest", action="store_true", help="run the CUTEst sample")
    parser.add_argument("--wider", action="store_true", help="run the two wider CUTEst lists")
    parser.add_argument("--qp", type=Path, metavar="FOLDER", help="run the .mat files in FOLDER")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these problems")
    parser.add_argument("--workers", type=int, default=2, help="the number of processes")
    parser.add_argument(
        "--limit", type=float, default=180, help="the seconds that one solver has for one problem"
    )
    options = parser.parse_args()
    if not (options.cutest or options.wider or options.qp):
        parser.error("give at least one of --cutest, --wider and --qp")
    if options.workers < 1 or not 0 < options.limit < 1e6:
        parser.error("--workers must be at least 1, and --limit between 0 and a million")
    try:
        cases = chosen_cases(options)
    except ValueError as error:
        parser.error(str(error))

    outcomes = run(cases, options.workers, options.limit)
    common.header()
    report_counts(cases, outcomes)
    report_misses(cases, outcomes)


if __name__ == "__main__":
    main()
