"""Other solvers on a family's first instances. Each gives (seconds a problem, cores, answers)."""

from collections.abc import Callable
from typing import Any

import casadi
import clarabel
import common
import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from common import Timing
from families import Conic, Family, flat
from jaddle import jaddle_convex


def solve_conic(conic: Conic, **options: Any) -> Any:
    hessian, linear, rows, sides, cones = conic
    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False} | options).items():
        setattr(settings, name, value)
    kinds = [getattr(clarabel, f"{kind}ConeT")(size) for kind, size in cones]
    hessian, rows = scipy.sparse.triu(hessian, format="csc"), scipy.sparse.csc_matrix(rows)
    return clarabel.DefaultSolver(hessian, linear, rows, sides, kinds, settings).solve()


def with_clarabel(family: Family, count: int) -> Timing:
    """The mean of its own `solve_time`, which leaves out Python and the building of matrices."""
    run = common.once(lambda: [solve_conic(family.conic(p)) for p in family.params[:count]])
    seconds = np.mean([solution.solve_time for solution in run.result])
    return Timing(seconds, run.cores, np.array([solution.x for solution in run.result]))


def with_cvxpy(family: Family, count: int) -> Timing:
    """Clarabel's `solve_time` again, on the larger form that CVXPY makes of Section 4."""
    p, q, s = cvxpy.Variable(10), cvxpy.Variable(10), cvxpy.Parameter(10)
    cost = cvxpy.sum_squares(p - 4 * s) + cvxpy.sum_squares(q)
    problem = cvxpy.Problem(cvxpy.Minimize(cost), [p**2 + q**2 <= s, p >= 0, p <= 4 * s])

    def solve(capacities: np.ndarray) -> np.ndarray:
        s.value = capacities
        problem.solve(solver="CLARABEL", warm_start=False)
        return np.hstack([problem.solver_stats.solve_time, p.value, q.value])

    run = common.once(lambda: np.array([solve(capacities) for capacities in family.params[:count]]))
    return Timing(run.result[:, 0].mean(), run.cores, run.result[:, 1:])


def _loop(solve: Callable[[np.ndarray, np.ndarray], Any], family: Family, count: int) -> Timing:
    pairs = list(zip(flat(family.x0)[:count], family.params[:count], strict=True))
    solve(*pairs[0])
    run = common.once(lambda: np.array([np.ravel(solve(*pair)) for pair in pairs]))
    return run._replace(seconds=run.seconds / count)


def with_ipopt(family: Family, count: int) -> Timing:
    x = casadi.SX.sym("x", flat(family.x0).shape[1])
    params = casadi.SX.sym("params", family.params.shape[1])
    objective, inequalities, equalities = family.algebra(x, params, casadi.dot)
    rows = casadi.vertcat(*inequalities, *equalities)
    floor = np.where(np.arange(rows.numel()) < sum(g.numel() for g in inequalities), -np.inf, 0)
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "p": params, "f": objective, "g": rows}, quiet)
    return _loop(
        lambda x0, p: solver(x0=x0, p=p, lbx=family.lower, lbg=floor, ubg=0)["x"].full(),
        family,
        count,
    )


def _flat_functions(family: Family) -> list[Callable[..., jax.Array]]:
    def rows(x: jax.Array, p: jax.Array, kind: int) -> jax.Array:
        return jnp.hstack([jnp.zeros(0), *family.algebra(x, p, jnp.dot)[kind]])

    return [
        lambda x, p: family.algebra(x, p, jnp.dot)[0],
        lambda x, p: rows(x, p, 1),
        lambda x, p: rows(x, p, 2),
    ]


def slsqp(
    objective: Any, inequality: Any, equality: Any, lower: Any, upper: Any
) -> Callable[..., Any]:
    """SciPy's SLSQP with compiled exact derivatives, as a function of `(x0, *params)`."""
    value = jax.jit(jax.value_and_grad(objective))
    negated = inequality and (lambda *a: -inequality(*a))
    kinds = [
        (k, jax.jit(f), jax.jit(jax.jacrev(f)))
        for k, f in (("ineq", negated), ("eq", equality))
        if f
    ]

    def solve(x0: np.ndarray, *params: np.ndarray) -> Any:
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.array, value(x, *params))),
            x0,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lower, upper),
            constraints=[{"type": k, "fun": f, "jac": j, "args": params} for k, f, j in kinds],
            options={"ftol": 1e-10, "maxiter": 1000},
        )

    return solve


def with_slsqp(family: Family, count: int) -> Timing:
    solve = slsqp(*_flat_functions(family), family.lower, np.inf)
    return _loop(lambda x0, p: solve(x0, p).x, family, count)


def with_jaddle(family: Family, count: int) -> Timing:
    """Under `vmap`, from the same points, to tolerances of 1e-6."""
    objective, inequality, equality = _flat_functions(family)
    x0, params = flat(family.x0)[:count], family.params[:count]
    free = jnp.full(x0.shape[1], jnp.inf)

    def build(p: jax.Array) -> Any:
        functions = (lambda x, f=f: f(x, p) for f in (objective, equality, inequality))
        return jaddle_convex.JaddleCP(
            len(free), *functions, jnp.full_like(free, family.lower), free
        )

    solver = jaddle_convex.make_solver(
        build,
        max_epochs=300,
        iterations_per_epoch=64,
        primal_grad_norm_tolerance=1e-6,
        primal_feasibility_tolerance=1e-6,
        complementarity_slack_tolerance=1e-6,
    )

    @jax.jit
    @jax.vmap
    def solve(x: jax.Array, p: jax.Array) -> jax.Array:
        start = jaddle_convex.SaddleState(x, 0 * inequality(x, p), 0 * equality(x, p))
        return solver(p, start).solution.primal

    (run,) = common.best(lambda: solve(x0, params), repeats=2)
    return Timing(run.seconds / count, run.cores, np.asarray(run.result))
