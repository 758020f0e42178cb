"""Times the wait for one answer to problems made of whole arrays, beside SciPy or PIQP.

Each solver has a fresh process, so a first call includes all its tracing and compiling. Our cache
on disk is a new folder, which two other problems fill beforehand.
"""

import argparse
import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from array_problems import PROBLEMS, Case

import augpdg_jax as ap


class Result(NamedTuple):
    first: float
    later: float
    objective: float  # The objective is NaN if the answer is not feasible.


def ours(case: Case) -> Callable[[], Any]:
    def solve() -> Any:
        solution = ap.solve(case.problem, case.x0)
        return np.where(solution.success, solution.x, np.nan)

    return solve


def scipy_with_jax(case: Case) -> Callable[[], Any]:
    problem, constraints = case.problem, []
    if problem.inequality:
        slack = jax.jit(lambda x: -jnp.ravel(problem.inequality(x)))
        constraints = [{"type": "ineq", "fun": slack, "jac": jax.jit(jax.jacfwd(slack))}]
    value_and_gradient = jax.jit(
        (lambda x: (problem.objective(x), jax.jacfwd(problem.objective)(x)))
        if case.forward
        else jax.value_and_grad(case.as_arrays or problem.objective)
    )
    return lambda: (
        scipy.optimize.minimize(
            lambda x: jax.device_get(value_and_gradient(x)),
            case.x0,
            method=case.peer,
            jac=True,
            bounds=scipy.optimize.Bounds(*case.bounds),
            constraints=constraints,
            tol=1e-12,
        ).x
    )


def piqp_dense(case: Case) -> Callable[[], Any]:
    import piqp

    assert case.matrices is not None
    hessian, gradient, rows, values = map(np.asfortranarray, case.matrices)
    lower, upper = case.bounds

    def solve() -> Any:
        solver = piqp.DenseSolver()
        solver.setup(hessian, gradient, rows, values, x_l=lower, x_u=upper)
        solver.solve()
        return solver.result.x

    return solve


def measure(name: str, is_ours: bool) -> Result:
    case = PROBLEMS[name]()
    solve = (ours if is_ours else piqp_dense if case.peer == "PIQP" else scipy_with_jax)(case)
    jnp.zeros(()).block_until_ready()  # JAX is started first, so that no solver is charged for it.
    first, (later,) = common.once(solve), common.best(solve, repeats=3)
    x, problem, (lower, upper) = first.result, case.problem, case.bounds
    violations = [lower - x, x - upper]
    violations += [problem.inequality(x)] if problem.inequality else []
    violations += [abs(problem.equality(x))] if problem.equality else []
    feasible = all(np.all(violation <= 1e-6) for violation in violations)
    return Result(first.seconds, later.seconds, float(problem.objective(x)) if feasible else np.nan)


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """As `common.isolated`, but every solver's BLAS may use all cores."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(name: str, label: str) -> list[str]:
    case = PROBLEMS[name]()
    mine, theirs = (in_a_new_process(measure, name, is_ours) for is_ours in (True, False))
    right = mine.objective <= theirs.objective + 1e-6 * max(1, abs(theirs.objective))
    firsts = (f"{result.first:.2f}" for result in (mine, theirs))
    laters = (f"{1e3 * result.later:.0f}" for result in (mine, theirs))
    return [label, f"{case.x0.size:,}", case.peer, *firsts, *laters, "yes" if right else "no"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these problems")
    names = parser.parse_args().names or list(PROBLEMS)
    with tempfile.TemporaryDirectory() as folder:
        rows = [row("disc", "`disc`, with no cache")]
        os.environ["AUGPDG_JAX_CACHE"] = folder
        in_a_new_process(common.compile_the_method)
        rows += [row(name, f"`{name}`") for name in names]
    common.header()
    times = ["first call, s", "the peer's", "later call, ms", "the peer's"]
    common.table(["problem", "variables", "peer", *times, "right"], rows)
