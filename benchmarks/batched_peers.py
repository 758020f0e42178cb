"""Runs the solvers that take a whole batch in one call, each in its best form.

The data are prepared beforehand, and the time leaves Python out. Where a solver has several methods
that apply, each is tried and the quickest is kept.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import moreau
import numpy as np
import peers
import pounce
import pounce_models
import scipy.sparse
from families import Conic, Family
from peers import Answer, Quadratic, Run
from symbolic import Program

_TOLERANCE = 1e-8  # POUNCE is given this tolerance, which is also Moreau's default.
_POUNCE_CONES = {"Nonnegative": "nonneg", "SecondOrder": "soc"}


def _timed(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """Returns the elapsed seconds, the processor's seconds and the result."""
    wall, processor = time.perf_counter(), time.process_time()
    result = call()
    return time.perf_counter() - wall, time.process_time() - processor, result


def _answers(seconds: float, processor: float, lanes: list[tuple[Any, bool]]) -> list[Answer]:
    """Shares the batch's time equally among its lanes."""
    return [Answer(seconds / len(lanes), x, ok, cores=processor / seconds) for x, ok in lanes]


def moreau_batch(family: Family, program: Program, count: int) -> Run:
    """Moreau has an interior-point method, and for quadratic programs an active-set one too."""
    if family.conic:
        return _moreau([family.conic(params) for params in family.params[:count]], "ipm")
    forms = list(map(_conic, peers.quadratics(family, program, count)))
    return peers.quickest(_moreau(forms, "ipm"), _moreau(forms, "active_set"))


def _conic(q: Quadratic) -> Conic:
    """Moreau takes no bounds, so the finite ones become rows."""
    identity = scipy.sparse.identity(len(q.c), format="csr")
    below, above = np.isfinite(q.x_l), np.isfinite(q.x_u)
    rows = scipy.sparse.vstack([q.A, q.G, -identity[below], identity[above]])
    sides = np.hstack([q.b, q.h_u, -q.x_l[below], q.x_u[above]])
    return q.P, q.c, rows, sides, [("Zero", len(q.b)), ("Nonnegative", len(sides) - len(q.b))]


def _on_one_pattern(matrices: tuple[Any, ...]) -> tuple[Any, np.ndarray]:
    """Returns a CSR pattern and each lane's values, or one vector if all the lanes share it."""
    matrices = tuple(map(scipy.sparse.csr_array, matrices))
    pattern = sum(abs(matrix) for matrix in matrices).sorted_indices()
    pattern.eliminate_zeros()
    values = np.array([matrix.toarray()[pattern.nonzero()] for matrix in matrices])
    return pattern, values[0] if (values == values[0]).all() else values


def _moreau(forms: list[Conic], method: str) -> Run:
    """Each form must list its cones in Moreau's order: zero, nonnegative, second-order."""
    hessians, linear, rows, sides, (cones, *_) = zip(*forms, strict=True)
    (p, p_values), (a, a_values) = _on_one_pattern(hessians), _on_one_pattern(rows)
    linear, sides = np.array(linear), np.array(sides)

    def sizes(wanted: str) -> list[int]:
        return [size for kind, size in cones if kind == wanted]

    solver = moreau.CompiledSolver(
        *reversed(a.shape),
        *(p.indptr, p.indices, a.indptr, a.indices),
        moreau.Cones(
            num_zero_cones=sum(sizes("Zero")),
            num_nonneg_cones=sum(sizes("Nonnegative")),
            so_cone_dims=sizes("SecondOrder"),
        ),
        moreau.Settings(solver=method, device="cpu", batch_size=len(forms)),
    )
    solver.setup(p_values, a_values)
    shared = p_values.ndim == a_values.ndim == 1

    def solve() -> Any:
        if not shared:
            solver.setup(p_values, a_values)
        return solver.solve(linear, sides)

    def run() -> list[Answer]:
        elapsed, processor, found = _timed(solve)
        info = solver.info
        seconds = info.solve_time + (0 if shared else info.setup_time)
        solved = [status == moreau.SolverStatus.Solved for status in info.status]
        # The part of the call that Moreau's timer leaves out runs on one core.
        processor -= elapsed - seconds
        return _answers(seconds, processor, list(zip(found.x, solved, strict=True)))

    return run


def pounce_batch(family: Family, program: Program, count: int) -> Run:
    """POUNCE has interior-point methods for nonlinear, quadratic and conic programs."""
    runs = [_pounce_nonlinear(family, program, count)]
    if family.kind == "quadratic":
        runs.append(_pounce_quadratic(peers.quadratics(family, program, count)))
    if family.conic:
        runs.append(_pounce_conic([family.conic(params) for params in family.params[:count]]))
    return peers.quickest(*runs)


def _pounce_nonlinear(family: Family, program: Program, count: int) -> Run:
    models = pounce_models.build(family, program, count)
    # The bounds are not relaxed, for the same reason as IPOPT's.
    options = {"tol": _TOLERANCE, "bound_relax_factor": 0.0}

    def run() -> list[Answer]:
        *times, found = _timed(
            lambda: pounce.solve_nlp_batch(models, options=options, share_structure=True)
        )
        # As with IPOPT in CasADi, a solve to the acceptable level counts as a claim of success.
        return _answers(*times, [(x, info["status"] in (0, 1)) for x, info in found])

    return run


def _pounce_quadratic(programs: list[Quadratic]) -> Run:
    # The public `solve_qp_batch` converts every lane in Python on each call. Its two halves are
    # called apart here, so that only the native half is timed.
    models = [pounce.qp._build(*program) for program in programs]

    def run() -> list[Answer]:
        *times, found = _timed(lambda: pounce._pounce.solve_qp_batch(models, tol=_TOLERANCE))
        return _answers(*times, [(lane["x"], lane["status"] == "optimal") for lane in found])

    return run


def _pounce_conic(forms: list[Conic]) -> Run:
    """POUNCE has no batched call for conic programs, so a thread on each core takes the lanes."""
    equalities = sum(size for kind, size in forms[0][-1] if kind == "Zero")
    cones = [(_POUNCE_CONES[kind], float(size)) for kind, size in forms[0][-1] if kind != "Zero"]
    head, tail = slice(equalities), slice(equalities, None)
    models = [
        pounce.qp._build(hessian, linear, rows[head], b[head], rows[tail], b[tail], None, None)
        for hessian, linear, rows, b, _ in forms
    ]

    def solve(model: Any) -> tuple[np.ndarray, bool]:
        found = pounce._pounce.solve_socp(model, cones, tol=_TOLERANCE)
        return found["x"], found["status"] == "optimal"

    def run() -> list[Answer]:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return _answers(*_timed(lambda: list(pool.map(solve, models))))

    return run
