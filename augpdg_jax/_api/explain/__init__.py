"""`explain`, for one solve or a batch."""

import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._core import settings
from ..._core.arrays import PyTree, is_traced, whole_number
from ..._core.problem import Problem
from ..._core.solution import Solution, Status
from ..._problem import inspection
from .cases import Axes, Case, Cases
from .explanation import Explanation, joined, some
from .infeasible import infeasible
from .nonfinite import nonfinite
from .solved import often_active, solved
from .unbounded import unbounded
from .unfinished import diverged, unfinished

_FINDINGS: dict[Status, Callable[[Case], Explanation]] = {
    Status.SOLVED: solved,
    Status.MAX_STEPS: unfinished,
    Status.STALLED: unfinished,
    Status.INFEASIBLE: infeasible,
    Status.UNBOUNDED: unbounded,
    Status.DIVERGED: diverged,
    Status.NONFINITE: nonfinite,
}
# A batch's summary names at most this many lanes for each status.
_LANES_SHOWN = 5


def explain(
    problem: Problem,
    solution: Solution,
    params: PyTree = None,
    *,
    in_axes: Any = None,
    lane: int | tuple[int, ...] | None = None,
    limit: int = 8,
) -> Explanation:
    """Says what a solve found, or where it failed, in the names of your own pytrees.

    For `SOLVED`, it lists the active constraints and what relaxing each is worth. For `INFEASIBLE`,
    it lists the few constraints that conflict. For `NONFINITE` it names the entry at fault, and for
    `UNBOUNDED` the variables that run away. For any other status, it says where the worst residual
    is. A batch is summarised, and the first lane of each failing status is explained.

    Args:
        problem: The `Problem` that was solved.
        solution: What `solve` or `solve_batch` returned, outside `jit`.
        params: The `params` with which the problem was solved.
        in_axes: The `in_axes` that `solve_batch` was given. It is needed only if the batched
            `params` cannot be told from the shared ones, or if their batch axis is not the first.
        lane: The index of one problem in a batch, if only that one is to be explained.
        limit: The most entries to show in a list. The rest are only counted.

    Example:
        >>> limits = lambda x: {"floor": 2 - x[0], "spare": x[1] - 9, "budget": x.sum() - 1}
        >>> problem = ap.Problem(lambda x: x @ x, limits, lower=0)
        >>> ap.explain(problem, ap.solve(problem, [1.0, 1.0])).names
        ("inequality['budget']", "inequality['floor']", 'lower bound of x[1]')
    """
    for given, kind in ((problem, Problem), (solution, Solution)):
        if not isinstance(given, kind):
            name, got = kind.__name__, type(given).__name__
            raise TypeError(f"{name.lower()} must be an augpdg_jax.{name}, got {got}")
    if is_traced((solution, params)):
        raise TypeError("explain needs values, got traced ones; call it outside jit, vmap and grad")
    # A failed solve is full of NaN, inf and zeros. They are what is being examined, so they must
    # not raise errors or warnings.
    with settings.own(), np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        cases = Cases(problem, solution, params, whole_number(limit, "limit", 1))
        if not cases.solution.status.size:
            return Explanation("The batch is empty.")
        if lane is None and cases.shape:
            return _batch(cases, cases.axes(in_axes))
        return _one(cases.case(_checked(lane, cases.shape), cases.axes(in_axes)))


def _checked(lane: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = () if lane is None else tuple(np.atleast_1d(lane).tolist())
    fits = (isinstance(i, int) and -size <= i < size for i, size in zip(index, shape, strict=False))
    if len(index) != len(shape) or not all(fits):
        raise ValueError(f"lane must index a batch of shape {shape}, got {lane}")
    return index


def _one(case: Case) -> Explanation:
    status, steps = Status(int(case.solution.status)), int(case.solution.steps)
    heading = f"{status.name} after {steps:,} step{'s' * (steps != 1)}"
    if status in (Status.SOLVED, Status.MAX_STEPS, Status.STALLED):
        heading += f", with objective {case.solution.objective:.7g}"
    return joined([f"{heading}.", _mismatch(case), _FINDINGS[status](case)])


def _mismatch(case: Case) -> str:
    """A warning if the objective at `x` has changed, as it may when given the wrong `params`."""
    now, then = inspection.values(case.model, case.x)[0], float(case.solution.objective)
    if not abs(now - then) > case.default_tol**0.5 * max(abs(now), abs(then)):
        return ""
    # Near a minimum of 0, the two values may differ only by the rounding of much larger terms.
    e = inspection.entries(case.model, case.x, np.zeros_like(case.y))
    if not abs(now - then) > case.default_tol * e.objective_scale:
        return ""
    return (
        f"But the objective at x is now {now:.7g}. What follows holds only if the problem and "
        "params are those that were solved."
    )


def _batch(cases: Cases, axes: Axes) -> Explanation:
    statuses = cases.solution.status
    counts = {s: count for s in Status if (count := np.count_nonzero(statuses == s))}
    shares = ", ".join(f"{count:,} {status.name}" for status, count in counts.items())
    parts: list[Explanation | str] = [f"A batch of {statuses.size:,}: {shares}."]
    for status in counts:
        lanes = [
            tuple(lane) for lane in np.argwhere(statuses == status)[: _LANES_SHOWN + 1].tolist()
        ]
        case, labels = cases.case(lanes[0], axes), [i if len(i) > 1 else i[0] for i in lanes]
        if status == Status.SOLVED:
            parts.append(often_active(cases.solution, case))
            continue
        found = _FINDINGS[status](case)
        heading = f"{status.name} in lane {labels[0]}"
        heading += f" (and in {some(labels[1:], _LANES_SHOWN - 1)}):" if labels[1:] else ":"
        parts += [heading, Explanation(textwrap.indent(found.text, "  "), found.names)]
    return joined(parts)
