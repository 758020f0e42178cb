"""Runs the solvers that take one problem at a time, each in its best form.

Each is timed by its own timer, which leaves Python out. Setting a peer up on a family's first lanes
gives a function that solves them all. `batched_peers.py` has the solvers that take a whole batch.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import clarabel
import daqp
import numpy as np
import piqp
import scipy.sparse
from families import Conic, Family, flat
from symbolic import Program

_DAQP_EQUALITY = 5


class Answer(NamedTuple):
    seconds: float
    x: np.ndarray
    success: bool
    steps: int = 0
    multipliers: tuple[np.ndarray, ...] = ()  # These are the bounds', and then the other rows'.
    infeasible: bool = False
    status: str = ""  # This is the solver's own word for how it ended.
    cores: float | None = None  # A batched call states how many cores were busy while it was timed.


Run = Callable[[], list[Answer]]
Solver = Callable[..., Answer]  # It takes a start, the params, and perhaps an answer's multipliers.


class Quadratic(NamedTuple):
    """Minimise `x'Px/2 + c'x` with `Ax = b`, `Gx <= h_u` and bounds. The names are PIQP's."""

    P: Any
    c: np.ndarray
    A: Any
    b: np.ndarray
    G: Any
    h_u: np.ndarray
    x_l: np.ndarray
    x_u: np.ndarray


def _on_first_lanes(solver: Solver, family: Family, count: int) -> Run:
    return lambda: list(map(solver, flat(family.x0)[:count], family.params))


def ipopt(family: Family, program: Program, count: int, **options: Any) -> Run:
    return _on_first_lanes(ipopt_solver(family, program, **options), family, count)


def fatrop(family: Family, program: Program, count: int) -> Run:
    return _on_first_lanes(fatrop_solver(family, program), family, count)


def ipopt_solver(family: Family, program: Program, **options: Any) -> Solver:
    if family.kind == "quadratic":
        options |= {f"{part}_constant": "yes" for part in ("hessian", "jac_c", "jac_d")}
    return ipopt_within(family.bounds(), program, **options)


def ipopt_within(bounds: tuple[Any, Any], program: Program, **options: Any) -> Solver:
    rows = casadi.vertcat(program.equality, program.inequality)
    floor = np.repeat([0, -np.inf], [program.equality.numel(), program.inequality.numel()])
    # Relaxed bounds would let IPOPT take the logarithm of a negative number.
    options |= {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    nlp = {"x": program.x, "p": program.params, "f": program.objective, "g": rows}
    return _nlpsol("ipopt", nlp, {"ipopt": options, "show_eval_warnings": False}, bounds, floor)


def fatrop_solver(family: Family, program: Program, **settings: Any) -> Solver:
    """fatrop's Riccati recursion needs the first state as a variable, and the rows by stage."""
    states, _, horizon = family.stages
    first, given = casadi.SX.sym("first", states), program.params[:states]
    defects = casadi.substitute(program.equality, given, first)
    width = program.inequality.numel() // horizon
    path = [(program.inequality[k * width : (k + 1) * width, 0], -np.inf) for k in range(horizon)]
    own, blocks = [(first - given, 0), *path], []
    for k in range(horizon):
        blocks += [(defects[k * states : (k + 1) * states], 0), own[k]]
    blocks.append(own[-1])
    floor = np.hstack([np.full(block.numel(), low, float) for block, low in blocks])
    nlp = {
        "x": casadi.vertcat(first, program.x),
        "p": program.params,
        "f": program.objective,
        "g": casadi.vertcat(*(block for block, _ in blocks)),
    }
    options = {
        "structure_detection": "auto",
        "equality": (floor == 0).tolist(),
        # The tolerance and the first barrier parameter are IPOPT's defaults.
        "fatrop": {"print_level": 0, "tol": 1e-8, "mu_init": 0.1} | settings,
    }
    (lower, upper), free = family.bounds(), np.full(states, np.inf)
    bounds = np.hstack([-free, lower]), np.hstack([free, upper])
    solver = _nlpsol("fatrop", nlp, options, bounds, floor)

    def solve(x0: np.ndarray, p: np.ndarray) -> Answer:
        answer = solver(np.hstack([p[:states], x0]), p)
        return answer._replace(x=answer.x[states:])

    return solve


def _nlpsol(plugin: str, nlp: Any, options: Any, bounds: Any, floor: Any) -> Solver:
    common = {"print_time": False, "record_time": True, "oracle_options": {"cse": True}}
    solver = casadi.nlpsol(plugin, plugin, nlp, options | common | {"calc_lam_p": False})

    def solve(x0: np.ndarray, p: np.ndarray, multipliers: tuple[Any, ...] = (0, 0)) -> Answer:
        given = dict(zip(("lam_x0", "lam_g0"), multipliers, strict=True))
        found = solver(x0=x0, p=p, lbx=bounds[0], ubx=bounds[1], lbg=floor, ubg=0, **given)
        x, *prices = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        report = solver.stats()
        seconds, steps = report["t_wall_total"], report["iter_count"]
        status = str(report["return_status"])
        infeasible = "Infeasible" in status
        return Answer(seconds, x, report["success"], steps, tuple(prices), infeasible, status)

    return solve


def quadratics(family: Family, program: Program, count: int) -> list[Quadratic]:
    x, parts = program.x, list(casadi.hessian(program.objective, program.x))
    for rows in (program.equality, program.inequality):
        parts += [casadi.jacobian(rows, x), -rows]
    expand, programs = casadi.Function("expand", [x, program.params], parts), []
    for params in family.params[:count]:
        data = expand(0, params)
        data = [a.full().ravel() if k % 2 else a.sparse() for k, a in enumerate(data)]
        programs.append(Quadratic(*data, *family.bounds()))
    return programs


def _varying(programs: list[Quadratic]) -> set[str]:
    """Names the data that differ from lane to lane, and so need updating."""
    return {
        name
        for name, first, *rest in zip(Quadratic._fields, *programs, strict=True)
        if any((first != other).sum() for other in rest)
    }


def _dense(program: Quadratic, order: str) -> Quadratic:
    return Quadratic(*(a.toarray(order=order) if scipy.sparse.issparse(a) else a for a in program))


def piqp_once(program: Quadratic, **settings: Any) -> Answer:
    """Solves one problem with PIQP's sparse back end. The time includes the set-up."""
    solver = piqp.SparseSolver()
    for name, value in (settings | {"compute_timings": True}).items():
        setattr(solver.settings, name, value)
    solver.setup(**program._asdict())
    solved = solver.solve() == piqp.PIQP_SOLVED
    return Answer(solver.result.info.run_time, solver.result.x.copy(), solved)


def piqp_single(family: Family, program: Program, count: int) -> Run:
    programs = quadratics(family, program, count)
    return lambda: list(map(piqp_once, programs))


def piqp_updated(family: Family, program: Program, count: int) -> Run:
    """Sets up the quicker of PIQP's back ends once, and gives it only the data that change."""
    programs = quadratics(family, program, count)
    varying = _varying(programs)

    def prepare(solver: Any, lanes: list[Quadratic]) -> Run:
        def solve(lane: Quadratic) -> Answer:
            solver.update(**{name: getattr(lane, name) for name in varying})
            solved, info = solver.solve() == piqp.PIQP_SOLVED, solver.result.info
            return Answer(info.update_time + info.solve_time, solver.result.x.copy(), solved)

        solver.settings.compute_timings = True
        solver.setup(**lanes[0]._asdict())
        return lambda: list(map(solve, lanes))

    dense = [_dense(lane, "F") for lane in programs]
    return quickest(prepare(piqp.SparseSolver(), programs), prepare(piqp.DenseSolver(), dense))


def daqp_updated(family: Family, program: Program, count: int) -> Run:
    """DAQP solves each lane afresh, or updates one model if that is possible and quicker."""
    programs, lanes = quadratics(family, program, count), []
    for q in (_dense(lane, "C") for lane in programs):
        boxed = slice(None if np.isfinite([q.x_l, q.x_u]).any() else 0)
        upper = np.hstack([q.x_u[boxed], q.b, q.h_u])
        lower = np.hstack([q.x_l[boxed], q.b, np.full(len(q.h_u), -np.inf)])
        sense = np.where(lower == upper, _DAQP_EQUALITY, 0).astype(np.intc)
        lanes.append((q.P, q.c, np.vstack([q.A, q.G]), upper, lower, sense))

    def afresh(lane: tuple[np.ndarray, ...]) -> Answer:
        x, _, flag, info = daqp.solve(*lane[:-1], lane[-1].copy())
        return Answer(info["setup_time"] + info["solve_time"], np.array(x), flag > 0)

    if _varying(programs) & {"P", "A", "G"}:
        return lambda: list(map(afresh, lanes))
    model = daqp.Model()
    model.setup(*lanes[0][:-1], lanes[0][-1].copy())

    def updated(lane: tuple[np.ndarray, ...]) -> Answer:
        began = time.perf_counter()  # DAQP has no timer for an update.
        model.update(bupper=lane[3], blower=lane[4], f=lane[1])
        updating = time.perf_counter() - began
        x, _, flag, info = model.solve()
        return Answer(updating + info["solve_time"], np.array(x), flag > 0)

    return quickest(lambda: list(map(afresh, lanes)), lambda: list(map(updated, lanes)))


def quickest(*runs: Run) -> Run:
    """Returns the quickest of the runs that fail on the fewest lanes."""

    def rank(run: Run) -> tuple[int, float]:
        answers = run()
        return sum(not a.success for a in answers), np.median([a.seconds for a in answers])

    return min(runs, key=rank)


def solve_conic(conic: Conic, **options: Any) -> Any:
    hessian, linear, rows, sides, cones = conic
    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False} | options).items():
        setattr(settings, name, value)
    kinds = [getattr(clarabel, f"{kind}ConeT")(size) for kind, size in cones]
    hessian, rows = scipy.sparse.triu(hessian, format="csc"), scipy.sparse.csc_matrix(rows)
    return clarabel.DefaultSolver(hessian, linear, rows, sides, kinds, settings).solve()


def clarabel_once(conic: Conic, **options: Any) -> Answer:
    found = solve_conic(conic, **options)
    x, status = np.array(found.x), str(found.status)
    return Answer(found.solve_time, x, status == "Solved", found.iterations, status=status)


def clarabel_direct(family: Family, program: Program, count: int) -> Run:
    forms = [family.conic(params) for params in family.params[:count]]
    return lambda: list(map(clarabel_once, forms))
