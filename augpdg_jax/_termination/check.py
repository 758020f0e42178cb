"""Decides, at each check of a point, whether a solve ends, goes on or restarts.

This file only combines the findings of the others in this folder. If several apply, a solution
comes first, then a proof of unboundedness, a restart, a failure, and last the step limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import first, largest
from .._core.solution import RUNNING, Status
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from . import degeneracy, evidence, kkt, progress, restarts, second_order
from .progress import Progress
from .restarts import Reasons, Restarts, Starts
from .second_order import Descent


class Traits(Protocol):
    """What termination needs to know of a method."""

    safeguarded: ClassVar[bool]
    polish: ClassVar[float]
    patience: ClassVar[int]


class Goal(NamedTuple):
    tol: Array
    # Whether a KKT point is also tested for negative curvature.
    second_order: bool
    # The objective at a KKT point that an earlier stage refused as a saddle, or inf if there is
    # none.
    saddle_level: Array


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The point to check, and where the solve stands."""

    local: LocalScaling
    errors: kkt.Errors
    failure: Array  # The status with which the method asks to stop, or `RUNNING`.
    best_objective: Array  # The objective at the point that would be returned now.
    best_is_feasible: Array
    at_stage_start: Array
    at_stage_limit: Array
    at_solve_start: Array
    at_solve_limit: Array


class Seen(NamedTuple):
    """What earlier points have shown of the problem."""

    first_objective: Array
    # A KKT point whose objective is above this is worse than the start, which was feasible.
    cutoff: Array
    worse: Array  # Whether an earlier run ended at a KKT point above the cutoff.
    infeasible: Array  # Whether an earlier run ended at a stationary point of the violation.
    feasible: Array  # Whether any point has been feasible.
    multipliers: Array  # The multipliers at the last check.


class History(NamedTuple):
    progress: Progress
    restarts: Restarts
    seen: Seen

    @classmethod
    def empty(cls, x: Array, multipliers: Array, feasible: Array | bool = False) -> "History":
        """`feasible` says whether a feasible point is known already."""
        inf, no = jnp.full((), jnp.inf, x.dtype), jnp.bool(False)
        seen = Seen(inf, inf, no, no, jnp.asarray(feasible), multipliers)
        return cls(Progress.empty(x.dtype), Restarts.empty(x), seen)


class Decision(NamedTuple):
    status: Array
    keep: Array  # Whether this point is the best so far, and so the one to return.
    restart: Array
    new_start: Array
    excess: Array  # The error, as a multiple of the error that the method aims for.


def check(
    model: Model, method: Traits, starts: Starts, goal: Goal, at: Snapshot, old: History
) -> tuple[Decision, History]:
    local, errors, tol, restoring = at.local, at.errors, goal.tol, old.restarts.restoring
    feasible, is_kkt = errors.residuals.feasibility <= tol, errors.worst <= tol
    is_first = ~jnp.isfinite(old.seen.first_objective)
    first_objective = jnp.where(is_first, local.objective, old.seen.first_objective)

    # Is there a certificate, or a reason to restart?
    infeasible = _is_infeasible(model, at, feasible, old)
    above = is_kkt & (local.objective > old.seen.cutoff) & ~restoring
    worse = above & ~old.seen.worse & ~at.at_stage_limit
    candidate = is_kkt & ~restoring & ~worse & ~old.progress.solved
    degenerate, descent = _is_no_minimum(model, goal, at, candidate)
    degenerate |= candidate & above & _is_plateau(local) & ~descent.found
    # A method with no safeguard never restarts, and so never tries a ray. None of that is compiled.
    unbounded = diverging = wanted = jnp.bool(False)
    new_start, planned = local.x, old.restarts
    if method.safeguarded:
        unbounded = _is_unbounded(model, local, feasible, old.restarts)
        far, ray = restarts.diverging(
            model, local, errors.residuals.feasibility, starts, first_objective, old.restarts.ray
        )
        diverging = far & ~restoring
        why = Reasons(
            infeasible=infeasible & (~old.seen.infeasible | evidence.may_be_local(model, local)),
            nonfinite=~errors.finite,
            degenerate=degenerate,
            saddle=descent.found,
            worse_than_start=worse,
            diverging=diverging,
            restored=restoring & feasible,
        )
        wanted, new_start, planned = restarts.plan(
            model, why, local.x, descent.x, ray, starts, old.restarts
        )
    restart, refused = wanted & ~at.at_stage_limit, degenerate | descent.found

    # Has it converged?
    solved = is_kkt & ~worse & ~refused
    raw = largest(model.violations(local.rows)) * method.safeguarded
    excess = progress.excess(errors.worst, raw, method.polish, tol)
    score = jnp.where(solved, progress.solved_score(excess), errors.score)
    score = jnp.where(restoring | worse | refused | (diverging & ~solved), jnp.inf, score)
    now = old.progress.after(score)

    failure = first(
        (infeasible, jnp.where(old.seen.feasible, Status.STALLED, Status.INFEASIBLE)),
        (at.failure != RUNNING, at.failure),
        (~errors.finite, Status.NONFINITE),
        (refused | now.stalled(method.patience), Status.STALLED),
    )
    finished = (solved & ((excess <= 1) | at.at_solve_start)) | now.polished | at.at_solve_limit
    out_of_steps = first((errors.finite | ~at.at_stage_start, Status.MAX_STEPS), (True, failure))
    status = first(
        (now.solved & (finished | restart | (failure != RUNNING)), Status.SOLVED),
        (unbounded, Status.UNBOUNDED),
        (restart, RUNNING),
        ((failure != RUNNING) & ~wanted, failure),
        (at.at_stage_limit, out_of_steps),
    )

    # Is this the point to return?
    certified = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    # Where the score cannot tell points apart, as at a kink, a lower feasible one is better.
    lower = feasible & (local.objective < at.best_objective) & (now.score > 0) & jnp.isfinite(score)
    # Of two points that are not solved, a feasible one is better.
    better = jnp.where(feasible == at.best_is_feasible, score < old.progress.score, feasible)
    keep = (better & jnp.isfinite(score)) | lower | certified | refused
    keep |= at.at_stage_start & (old.restarts.perturbations == 0)
    keep |= (status == Status.MAX_STEPS) & at.at_solve_limit & errors.finite & ~restoring

    feasible_start = feasible & is_first & method.safeguarded
    seen = Seen(
        first_objective=first_objective,
        cutoff=jnp.where(feasible_start, local.objective + _margin(local, tol), old.seen.cutoff),
        worse=old.seen.worse | worse,
        infeasible=old.seen.infeasible | infeasible,
        feasible=old.seen.feasible | (feasible & errors.finite & ~diverging),
        multipliers=local.y,
    )
    now = now._replace(score=jnp.where(worse | refused, jnp.inf, now.score))
    return Decision(status, keep, restart, new_start, excess), History(now, planned, seen)


def _is_infeasible(model: Model, at: Snapshot, feasible: Array, old: History) -> Array:
    """The proof costs derivative products, so it is tried only when the solve makes no progress."""
    return _if_constrained(
        model,
        ~feasible & ((old.progress.fruitless > 0) | (at.failure != RUNNING)),
        lambda: evidence.infeasible(model, at.local, old.seen.multipliers),
    )


def _is_unbounded(model: Model, local: LocalScaling, feasible: Array, old: Restarts) -> Array:
    """The ray of iterates that have diverged is tried once a feasible point has been found."""
    return jax.lax.cond(
        old.restoring & feasible,
        lambda: evidence.unbounded(model, local, old.ray.direction, old.ray.level),
        lambda: jnp.bool(False),
    )


def _is_no_minimum(
    model: Model, goal: Goal, at: Snapshot, candidate: Array
) -> tuple[Array, Descent]:
    """Whether a KKT point is refused though no lower point was found, and the search's result."""
    local, tol = at.local, goal.tol
    none = Descent(jnp.bool(False), local.x)
    degenerate = _if_constrained(
        model, candidate, lambda: degeneracy.has_unbounded_multiplier(model, local, tol)
    )
    if not goal.second_order:
        return degenerate, none
    descent = jax.lax.cond(
        candidate & ~degenerate,
        lambda: second_order.descend(model, local, at.errors, tol),
        lambda: none,
    )
    highest = local.objective + _margin(local, tol) + tol * largest(local.curvature)
    refused_before = highest >= goal.saddle_level
    return candidate & (degenerate | refused_before) & ~descent.found, descent


def _if_constrained(model: Model, due: Array, test: Callable[[], Array]) -> Array:
    """Runs a test of the constraints if it is due. Without constraints, it is not compiled."""
    no = jnp.bool(False)
    return jax.lax.cond(due, test, lambda: no) if model.program.rows.size else no


def _is_plateau(local: LocalScaling) -> Array:
    return (largest(local.gradient) == 0) & (largest(local.curvature) == 0)


def _margin(local: LocalScaling, tol: Array) -> Array:
    """A change in the objective that neither rounding nor a violation of `tol` could cause."""
    return jnp.sqrt(tol) * jnp.sum(jnp.abs(local.gradient)) + tol * jnp.abs(local.objective)
